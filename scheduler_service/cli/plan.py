"""`plan`: make one plan."""

import sys
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.errors import InputError
from connectors.text import read_text
from scheduler_service.cli import options
from scheduler_service.planning.optimiser import WORKER_MODULE
from scheduler_service.search.workers import WorkerChoice

if TYPE_CHECKING:
    from scheduler_service.planning.plan import Plan
    from scheduler_service.planning.planner import Planned
    from scheduler_service.site.model import Site


def plan(
    site_path: options.SitePath,
    json_path: Annotated[
        Path | None, options.file("--json", "Write the plan; - is standard output.")
    ] = None,
    csv_path: Annotated[
        Path | None, options.file("--csv", "Write a table with a row for each step.")
    ] = None,
    local: options.Local = False,
    inp_path: Annotated[
        Path | None, options.file("--inp", "Write the model with the schedule as controls.")
    ] = None,
    report: options.Report = None,
    why: Annotated[bool, typer.Option("--why", help="Say why each run is planned.")] = False,
    cross_check: Annotated[
        bool,
        typer.Option("--cross-check", help="Replay the plan in wntr's solver, and compare."),
    ] = False,
    cross_check_limit: Annotated[
        float | None, options.seconds("Default: 120.", "the cross-check, after the search")
    ] = None,
    start: options.Start = None,
    tariff: options.TariffPath = None,
    previous: Annotated[
        Path | None, options.file("--previous", "An earlier plan to search from.")
    ] = None,
    algorithm: options.Algorithm = None,
    time_limit: options.TimeLimit = None,
    max_evaluations: options.MaxEvaluations = None,
    seed: options.Seed = 0,
    worker_count: options.WorkerCount = None,
    cluster: options.Cluster = None,
) -> None:
    """Find the cheapest safe schedule. Ctrl-C returns the best one so far."""
    if local and csv_path is None:
        raise InputError("--local: changes only the table. Add --csv FILE.")
    if cross_check_limit is not None and not cross_check:
        raise InputError("--cross-check-limit: there is no cross-check. Add --cross-check.")
    # The workers load their code while this process loads its own.
    choice = WorkerChoice(worker_count, cluster)
    with options.stop_on_signals() as stop, closing(choice.open(WORKER_MODULE)) as workers:
        from scheduler_service.cli.progress import showing_progress
        from scheduler_service.cli.timeline import print_plan
        from scheduler_service.planning.formulation.conditions import Conditions
        from scheduler_service.planning.planner import plan_site
        from scheduler_service.site.load import load_site

        search_options = options.search_options(algorithm, time_limit, max_evaluations, seed)
        site = load_site(site_path, tariff=tariff)
        outputs = [json_path, csv_path, inp_path, report]
        options.check_outputs(outputs, [*site.files])
        now = datetime.now(UTC)
        conditions = Conditions(
            options.start_of(site, start, now), previous=_read_plan(previous) if previous else None
        )
        limit_s = time_limit or site.planning.time_limit_s
        with showing_progress(f"Planning {site.name}", limit_s) as on_progress:
            left_s = options.seconds_left(limit_s)
            search_options = replace(
                search_options,
                time_limit_s=left_s,
                should_stop=stop.is_set,
                on_progress=on_progress,
            )
            planned = plan_site(site, conditions, search_options, workers, now)
        _write_schedule(planned, site if local else None, csv_path, inp_path)
        if cross_check:
            planned = _cross_checked(site, planned, cross_check_limit, stop)
        options.write_output(json_path, planned.plan.to_json(indent=2) + "\n")
        if report is not None:
            options.write_output(report, _report(site, planned))
    print_plan(planned.plan, site, sys.stderr if Path("-") in outputs else sys.stdout, why)
    if not planned.plan.feasible:
        raise typer.Exit(options.NO_VALID_RESULT)


def _read_plan(path: Path) -> "Plan":
    from scheduler_service.planning.plan import Plan

    try:
        return Plan.model_validate_json(read_text(path))
    except ValueError:
        raise InputError(f"{path}: is not a plan. Give a file that `plan --json` wrote.") from None


def _report(site: "Site", planned: "Planned") -> str:
    from scheduler_service.planning.results.freshness import freshness
    from scheduler_service.web.plan_report import plan_report

    models = {"plan": planned.model, "own controls": planned.own_model}
    runs = {who: run for who, model in models.items() if (run := freshness(site.network, model))}
    return plan_report(site, planned.plan, runs)


def _cross_checked(
    site: "Site", planned: "Planned", limit_s: float | None, stop: Event
) -> "Planned":
    from scheduler_service.planning.results.cross_check import TIME_LIMIT_S, cross_check

    limit_s = limit_s or TIME_LIMIT_S
    print(f"Cross-checking in wntr for up to {limit_s:g} s (Ctrl-C to skip)", file=sys.stderr)
    check = cross_check(site.network, planned.model, planned.plan.start, limit_s, stop.is_set)
    return replace(planned, plan=planned.plan.model_copy(update={"cross_check": check}))


def _write_schedule(
    planned: "Planned", local_to: "Site | None", csv_path: Path | None, inp_path: Path | None
) -> None:
    from scheduler_service.planning.results.export import plan_csv

    model = planned.model
    if not planned.plan.feasible:
        warning = "NOT FEASIBLE: this schedule breaks the site's limits."
        model = model.with_lines("TITLE", [warning, *model.lines("TITLE")])
    options.write_output(csv_path, plan_csv(planned.plan, local_to))
    options.write_output(inp_path, model.text, model.code_page)
