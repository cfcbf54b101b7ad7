"""`design`: least-cost pipe sizing."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from connectors.text import parse_code_page
from scheduler_service.cli import options
from scheduler_service.cli.terminal import aligned, show

if TYPE_CHECKING:
    from scheduler_service.hydraulics.model.network import Network
    from scheduler_service.sizing.result import Design

_TIME_LIMIT_S, _WRITING_S = 60.0, 0.1
_LISTED = 10


def _amount(text: str) -> Any:
    return typer.Option(metavar="AMOUNT", help=text)


def design(
    model: Annotated[Path, typer.Argument(metavar="MODEL.inp", help="An EPANET model.")],
    catalogue: Annotated[Path, options.file("--catalogue", "Diameters and their costs.")],
    limits: Annotated[Path | None, options.file("--limits", "Pressures or heads, by node.")] = None,
    pipes: Annotated[
        str | None, typer.Option(metavar="ID,ID", help="The pipes to size. Default: all.")
    ] = None,
    min_pressure: Annotated[
        str | None, _amount("At junctions with a demand, in the model's unit or like 2bar.")
    ] = None,
    max_pressure: Annotated[str | None, _amount("Likewise.")] = None,
    min_velocity: Annotated[
        str | None, _amount("In the sized pipes, in the model's unit or like 0.5m/s.")
    ] = None,
    max_velocity: Annotated[str | None, _amount("Likewise.")] = None,
    surge: Annotated[
        str | None, _amount("Pressure that a pipe's rating must have to spare.")
    ] = None,
    telescopic: Annotated[
        bool, typer.Option("--telescopic", help="Diameters never grow downstream.")
    ] = False,
    output: Annotated[Path | None, options.file("--output", "Write the sized model.")] = None,
    json_path: Annotated[
        Path | None, options.file("--json", "Write the result; - is standard output.")
    ] = None,
    csv_path: Annotated[Path | None, options.file("--csv", "Write a row for each pipe.")] = None,
    report: options.Report = None,
    algorithm: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="auto, krill, abc, improved-abc or hbmo. krill-paper, abc-paper and "
            "improved-abc-paper have their papers' own settings.",
        ),
    ] = "auto",
    encoding: options.Encoding = None,
    time_limit: Annotated[float | None, options.seconds(f"Default: {_TIME_LIMIT_S:g}.")] = None,
    max_evaluations: options.MaxEvaluations = None,
    seed: options.Seed = 0,
    worker_count: options.WorkerCount = None,
) -> None:
    """Choose the cheapest diameters that keep every limit. Ctrl-C returns the best so far."""
    with options.stop_on_signals() as stop:
        from connectors.tables.export import format_csv
        from scheduler_service.cli.progress import showing_progress
        from scheduler_service.hydraulics.model.reader import read_network
        from scheduler_service.sizing import designer
        from scheduler_service.sizing.brief import Brief, pose
        from scheduler_service.sizing.optimiser.search import SizingOptions, parse_algorithm
        from scheduler_service.sizing.wording import pipe_rows

        outputs = [output, json_path, csv_path, report]
        options.check_outputs(outputs, [model, catalogue, *filter(None, [limits])])
        sizing_options = SizingOptions(
            algorithm=options.parsed("--algorithm", parse_algorithm, algorithm) or "auto",
            max_evaluations=max_evaluations,
            seed=seed,
            workers=worker_count,
            should_stop=stop.is_set,
        )
        network = read_network(model, options.parsed("--encoding", parse_code_page, encoding))
        units = network.units
        least_m, most_m, surge_m = (
            options.parsed(flag, units.parse_pressure_m, text)
            for flag, text in (
                ("--min-pressure", min_pressure),
                ("--max-pressure", max_pressure),
                ("--surge", surge),
            )
        )
        slowest, fastest = (
            options.parsed(flag, units.parse_speed_m_s, text)
            for flag, text in (("--min-velocity", min_velocity), ("--max-velocity", max_velocity))
        )
        brief = Brief(
            catalogue=catalogue,
            limits=limits,
            pipes=None if pipes is None else [*filter(None, map(str.strip, pipes.split(",")))],
            min_pressure_m=least_m,
            max_pressure_m=most_m,
            min_velocity_m_s=slowest,
            max_velocity_m_s=fastest,
            surge_m=surge_m,
            telescopic=telescopic,
        )
        problem, notes = pose(network, brief, _flag)
        limit_s = time_limit or _TIME_LIMIT_S
        with showing_progress(f"Sizing {model.stem}", limit_s) as on_progress:
            left_s = options.seconds_left(limit_s - _WRITING_S)
            done = designer.design(
                problem, replace(sizing_options, time_limit_s=left_s, on_progress=on_progress)
            )
        options.write_output(output, done.model.text, done.model.code_page)
        options.write_output(json_path, done.design.to_json() + "\n")
        options.write_output(csv_path, format_csv(pipe_rows(done.design, units)))
        if report is not None:
            from scheduler_service.web.design_report import design_report

            options.write_output(report, design_report(network, done.design))
    lines = [*_summary(network, done.design), *(f"Note: {n}" for n in notes)]
    show(lines, sys.stderr if Path("-") in outputs else sys.stdout)
    if not done.design.feasible:
        raise typer.Exit(options.NO_VALID_RESULT)


def _flag(field: str) -> str:
    return "--" + field.removesuffix("_m_s").removesuffix("_m").replace("_", "-")


def _summary(network: "Network", design: "Design") -> Iterator[str]:
    from scheduler_service.sizing.wording import quantity_rows, search_words, verdict

    yield from aligned(quantity_rows(design, network.units))
    yield f"\n{verdict(design)}"
    yield from (f"- {each.message}" for each in design.violations[:_LISTED])
    yield from design.diagnosis
    if design.feasible:
        yield "Tightest:"
        yield from (f"- {each.message}" for each in design.tightest[:_LISTED])
    if driven := network.pressure_driven:
        yield (
            "The model's demand is pressure-driven, so no minimum is below its required pressure "
            f"of {network.units.show_pressure(driven.full_supply_m)}."
        )
    yield search_words(design)
