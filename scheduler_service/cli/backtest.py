"""`backtest`: what the service would have saved, and whether it would have been safe."""

import logging
import math
import sys
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from connectors.errors import InputError
from scheduler_service.cli import options
from scheduler_service.cli.terminal import aligned, show
from scheduler_service.simulation.backtest.extent import (
    FEWEST_DAYS,
    MOST_DAYS,
    MOST_SHARE,
    SECONDS_A_DAY,
    choose_span,
    usual_time_limit_s,
)


def _parse_share(text: str, least: float = 0.0) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not least <= share <= MOST_SHARE:
        raise typer.BadParameter(
            f"{text!r} is not a percentage from {100 * least:g} to {100 * MOST_SHARE:g}. "
            "Write it like 10%."
        )
    return share


def _share(text: str, default: str = "10%", least: float = 0.0) -> typer.models.OptionInfo:
    return typer.Option(
        parser=lambda given: _parse_share(given, least),
        metavar="PERCENT",
        help=f"{text} Default: {default}.",
    )


def backtest(
    site_path: options.SitePath,
    days: Annotated[
        float, typer.Option(min=FEWEST_DAYS, max=MOST_DAYS, metavar="N", help="Days to simulate.")
    ] = 7,
    start: options.Start = None,
    json_path: Annotated[
        Path | None, options.file("--json", "Write the result; - is standard output.")
    ] = None,
    report: options.Report = None,
    tariff: options.TariffPath = None,
    demand: Annotated[
        Path | None, options.file("--demand", "Recorded demand, in place of a random error.")
    ] = None,
    demand_error: Annotated[float | None, _share("How far the plant's demand strays.")] = None,
    roughness_error: Annotated[float | None, _share("How far its roughness does.")] = None,
    demand_bias: Annotated[
        float | None, _share("How much more it draws throughout.", "3%", least=-MOST_SHARE)
    ] = None,
    pump_wear: Annotated[float | None, _share("How much speed its pumps have lost.", "2%")] = None,
    tank_area_error: Annotated[
        float | None, _share("How much larger or smaller each tank is.", "5%")
    ] = None,
    gauge_fault: Annotated[
        Literal["stuck", "full-scale", "dead", "offset", "none"],
        typer.Option(
            metavar="KIND",
            help="How one level gauge fails: stuck, full-scale, dead, offset or none.",
        ),
    ] = "stuck",
    gauge_fault_hours: Annotated[
        float, typer.Option(min=0, max=8784, metavar="N", help="How long it fails for.")
    ] = 3,
    noise: Annotated[bool, typer.Option(help="Sensors are noisy, and drop out.")] = True,
    trip: Annotated[bool, typer.Option(help="The largest pump trips for six hours.")] = True,
    burst: Annotated[bool, typer.Option(help="A main bursts for six hours.")] = True,
    backstop: Annotated[
        bool, typer.Option(help="The PLCs overrule the advice near a tank's limits.")
    ] = True,
    mapped_meters: Annotated[
        bool,
        typer.Option(
            "--mapped-meters", help="Report only levels, and the sensors that the site maps."
        ),
    ] = False,
    calibration: Annotated[bool, typer.Option(help="The service recalibrates.")] = True,
    foresight: Annotated[
        bool, typer.Option("--foresight", help="Also run a service that knows the plant exactly.")
    ] = False,
    algorithm: options.Algorithm = None,
    time_limit: Annotated[
        float | None, options.seconds(f"Default: about {SECONDS_A_DAY} a day.")
    ] = None,
    max_evaluations: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="For each plan; the result is then repeatable."),
    ] = None,
    seed: options.Seed = 0,
    worker_count: Annotated[
        int, typer.Option("--workers", min=1, metavar="N", help="Search processes.")
    ] = 1,
) -> None:
    """Run the service against a simulated plant, beside that plant on its own controls."""
    with options.stop_on_signals() as stop:
        from scheduler_service.cli.progress import showing_share
        from scheduler_service.planning.optimiser import WORKER_MODULE
        from scheduler_service.search.workers import inline_or_local
        from scheduler_service.simulation.backtest import wording
        from scheduler_service.simulation.backtest.recorded import read_recorded_demand
        from scheduler_service.simulation.backtest.report import backtest_report
        from scheduler_service.simulation.backtest.run import BacktestOptions, run_backtest
        from scheduler_service.simulation.plant.truth import Mismatch
        from scheduler_service.site.load import load_site
        from scheduler_service.site.model import Window

        options.start_logging(logging.ERROR)
        site = load_site(site_path, tariff=tariff)
        options.check_outputs([json_path, report], [*site.files, *filter(None, [demand])])
        notes: list[str] = []
        recorded = read_recorded_demand(site, demand, notes.append) if demand else []
        usual = options.start_of(site, start, datetime.now(UTC))
        try:
            span = Window(*choose_span(usual, start is not None, days, recorded))
        except ValueError as error:
            raise InputError(f"{demand}: {error}. Choose --start and --days within that.") from None
        errors = {
            "demand_error": demand_error,
            "roughness_error": roughness_error,
            "demand_bias": demand_bias,
            "pump_wear": pump_wear,
            "tank_area_error": tank_area_error,
        }
        stated = {name: share for name, share in errors.items() if share is not None}
        mismatch = Mismatch(
            noise=float(noise),
            drop_outs=noise,
            trip=trip,
            burst=burst,
            gauge_failure=None if gauge_fault == "none" else gauge_fault,
            gauge_fault_h=gauge_fault_hours,
            **stated,
        )
        limit_s = time_limit or usual_time_limit_s(days, max_evaluations, foresight)
        search_options = options.search_options(
            algorithm, options.seconds_left(limit_s), max_evaluations, seed
        )
        pool = inline_or_local(worker_count, WORKER_MODULE)
        with closing(pool), showing_share(site.name) as on_progress:
            trial = BacktestOptions(
                span=span,
                mismatch=mismatch,
                search_options=replace(search_options, should_stop=stop.is_set),
                recorded=recorded,
                is_strict=time_limit is not None,
                calibrates=calibration,
                with_foresight=foresight,
                has_backstop=backstop,
                mapped_meters_only=mapped_meters,
                on_progress=on_progress,
            )
            done = run_backtest(site, trial, pool)
        result = done.result
        options.write_output(json_path, result.to_json() + "\n")
        options.write_output(report, backtest_report(site, done) if report else "")
    lines = [
        *aligned(wording.account_rows(site, result)),
        "",
        *aligned(wording.control_rows(result)),
        "",
    ]
    lines += [*wording.verdict(result), *wording.breach_lines(result)]
    lines += [f"Plant: {line}" for line in result.plant]
    lines += [f"Note: {warning}" for warning in (*notes, *result.warnings)]
    show(lines, sys.stderr if Path("-") in (json_path, report) else sys.stdout)
    if not result.safe:
        raise typer.Exit(options.NO_VALID_RESULT)
