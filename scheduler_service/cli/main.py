"""The `pump-scheduler` command."""

import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from connectors.errors import InputError
from scheduler_service.cli import (
    backtest,
    calibrate,
    check,
    control,
    demo,
    design,
    forecast,
    history,
    init,
    listen,
    override,
    plan,
    run,
    savings,
    tariff,
)
from scheduler_service.cli.options import BAD_INPUT

app = typer.Typer(
    name="pump-scheduler",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: tuple[Callable[..., None], ...] = (
    demo.demo, init.init, check.check, tariff.tariff, plan.plan, backtest.backtest,
    forecast.forecast, calibrate.calibrate, design.design, run.run, listen.listen,
    control.status, control.replan, control.outage, control.rollback, override.override,
    override.what_if, override.approve, override.acknowledge, override.log, history.history, savings.savings,
)  # fmt: skip
for command in _COMMANDS:
    # By itself, the list of commands would cut a long summary off.
    app.command(short_help=(command.__doc__ or "").partition(". ")[0].rstrip(".") + ".")(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"pump-scheduler {version('pump-scheduler')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Safe, least-cost pump schedules for water networks.

    Exit status: 0 done, 2 bad input, 3 no valid result, 1 anything else.
    """


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers need every core
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="pump-scheduler")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
