"""`calibrate`: fit the model to measurements."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.errors import InputError, list_some
from scheduler_service.cli import control, options
from scheduler_service.cli.terminal import aligned, show

if TYPE_CHECKING:
    from scheduler_service.calibration.result import Calibration
    from scheduler_service.site.model import Site

_WRITING_S = 0.5


def calibrate(
    site_path: options.SitePath,
    measurements: Annotated[
        Path | None,
        typer.Argument(
            metavar="[MEASUREMENTS]",
            help="A CSV or xlsx file. Without one, the running daemon calibrates.",
        ),
    ] = None,
    output: Annotated[Path | None, options.file("--output", "Write the calibrated model.")] = None,
    json_path: Annotated[
        Path | None, options.file("--json", "Write the result; - is standard output.")
    ] = None,
    report: options.Report = None,
    algorithm: Annotated[
        str,
        typer.Option(metavar="NAME", help="auto, gwo, iwo, ga, ica or sa; gwo-paper and so on."),
    ] = "auto",
    date_order: options.DateOrder = None,
    time_limit: options.TimeLimit = None,
    max_evaluations: options.MaxEvaluations = None,
    seed: options.Seed = 0,
    worker_count: Annotated[
        int,
        typer.Option(
            "--workers", min=1, metavar="N", help="The most processes to use; a fit needs one."
        ),
    ] = 1,
) -> None:
    """Fit pipes, pumps, tanks, valves and demand to measurements, and report pump health."""
    outputs = [output, json_path, report]
    if measurements is None:
        if any([*outputs, algorithm != "auto", time_limit, max_evaluations, seed]):
            raise InputError("These options need a MEASUREMENTS file. `history` writes one.")
        control.calibrate_in_daemon(site_path)
        return
    with options.stop_on_signals() as stop:
        from scheduler_service.calibration import calibrator
        from scheduler_service.calibration.fitting.fitter import FitOptions
        from scheduler_service.calibration.readings.measurements import (
            TooLittleData,
            read_measurements,
        )
        from scheduler_service.site.load import load_site
        from scheduler_service.web.calibration_report import calibration_report

        algorithm, site = calibrator.check_algorithm(algorithm), load_site(site_path)
        options.check_outputs(outputs, [*site.files, measurements])
        site = replace(site, date_order=options.date_order(date_order) or site.date_order)
        measured = read_measurements(site, measurements)
        fit_options = FitOptions(
            algorithm=algorithm,
            time_limit_s=options.seconds_left(
                (time_limit or site.calibration.time_limit_s) - _WRITING_S
            ),
            max_evaluations=max_evaluations,
            seed=seed,
            should_stop=stop.is_set,
        )
        try:
            calibrated = calibrator.calibrate(site, measured, fit_options)
        except TooLittleData as error:
            raise InputError(f"{measurements}: {error}") from None
        options.write_output(output, calibrated.model.inp.text, site.network.inp.code_page)
        options.write_output(json_path, calibrated.result.to_json(indent=2) + "\n")
        options.write_output(report, calibration_report(site, calibrated) if report else "")
    out = sys.stderr if Path("-") in outputs else sys.stdout
    show([*_summary(site, calibrated.result), *(f"Note: {n}" for n in measured.notes)], out)


def _summary(site: "Site", result: "Calibration") -> Iterator[str]:
    from scheduler_service.calibration import wording

    fit = wording.sensor_rows, wording.error_rows, wording.level_rows
    for table in (*fit, wording.tank_rows, wording.valve_rows):
        if rows := table(site, result):
            yield from (*aligned(rows), "")
    if rows := wording.pump_rows(site, result):
        yield from (*aligned(rows), *wording.pump_notes(result), "")
    yield wording.verdict(result)
    yield from (f"Doubt: {doubt}" for doubt in result.doubts)
    hours = {
        f"{zone} {n:02}:00": e
        for zone, each in result.multipliers.items()
        for n, e in enumerate(each)
    }
    for noun, estimates in (("roughness groups", result.roughness), ("demand multipliers", hours)):
        determined = sum(estimate.determined for estimate in estimates.values())
        bounded = list_some(name for name, estimate in estimates.items() if estimate.on_bound)
        yield f"The data determine {determined} of {len(estimates)} {noun}." + (
            bounded and f" On a bound: {bounded}."
        )
    yield f"Search: {result.algorithm}, {result.evaluations:,} evaluations in {result.elapsed_s:.1f} s."
    yield from (f"Note: {finding.message}" for finding in result.findings)
