"""`init`: write a site file for a model."""

import os
from pathlib import Path
from typing import Annotated

import typer

from connectors.errors import InputError, counted
from connectors.text import parse_code_page, write_text
from scheduler_service.cli.options import Encoding, check_outputs, parsed


def init(
    model: Annotated[Path, typer.Argument(metavar="MODEL.inp", help="An EPANET model.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Default: the model's name, with .toml."
        ),
    ] = None,
    encoding: Encoding = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing site file.")] = False,
) -> None:
    """Write a commented site file that lists the model's pumps and tanks."""
    from scheduler_service.cli.terminal import as_typed, printable
    from scheduler_service.hydraulics.model.reader import read_network
    from scheduler_service.site.template import draft_site

    network = read_network(model, parsed("--encoding", parse_code_page, encoding))
    output = output or Path(model.name).with_suffix(".toml")
    check_outputs([output], [model])
    if output.exists() and not force:
        raise InputError(f"{output}: already exists. Choose another --output, or add --force.")
    try:
        relative = Path(os.path.relpath(model.resolve(), output.resolve().parent))
    except ValueError:  # on another Windows drive
        relative = model.resolve()
    draft = draft_site(network, relative.as_posix())
    write_text(output, draft.text)
    pumps, tanks = counted(len(network.pumps), "pump"), counted(len(network.tanks), "tank")
    print(f"Wrote {output}, with {pumps} and {tanks}.")
    for note in draft.notes:
        print(printable(f"Note: {note}"))
    check = f"pump-scheduler check {as_typed(output)}"
    print(f"Next: set its time zone, tariff and limits, then run: {check}")
