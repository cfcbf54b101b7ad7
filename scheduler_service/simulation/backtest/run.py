"""The real control logic against a plant that differs from its model, beside that plant unaided."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from datetime import timedelta

from connectors.errors import InputError, list_some
from connectors.times import format_duration
from scheduler_service.daemon.control.reporting.publisher import Json
from scheduler_service.daemon.ingest.inputs import ControlInput, Outage, OutageCommand
from scheduler_service.hydraulics.solving.simulation import History, SolverError
from scheduler_service.planning.formulation.conditions import Conditions, Forecast
from scheduler_service.planning.formulation.prepare import prepare, require_pumps
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import Workers
from scheduler_service.simulation.backtest.advised_run import AdvisedRun
from scheduler_service.simulation.backtest.days import daily_savings
from scheduler_service.simulation.backtest.differences import differences
from scheduler_service.simulation.loops.pace import Pace
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import Mismatch, Truth, draw_truth
from scheduler_service.simulation.scoring.blame import Blame
from scheduler_service.simulation.scoring.result import Backtest
from scheduler_service.simulation.scoring.scorecard import Scorecard
from scheduler_service.simulation.scoring.verdict import concerns
from scheduler_service.site.model import Site, Window
from tariffs.coverage import PREVIOUS_DAY

_CLOSING_SHARE = 0.08  # of the time limit, for the baseline and the accounts
_TELLING_SAVING = 0.01  # a share of less than this says nothing
_CALIBRATION_SHARE = 0.02  # likewise, for each fit


@dataclass(frozen=True, kw_only=True)
class BacktestOptions:
    span: Window
    mismatch: Mismatch
    search_options: (
        SearchOptions  # its time limit is for the whole backtest, and its evaluations for each plan
    )
    recorded: Sequence[Forecast] = ()
    is_strict: bool = True  # otherwise the time limit only paces the searches
    calibrates: bool = True
    with_foresight: bool = False
    has_backstop: bool = True
    mapped_meters_only: bool = False
    on_progress: Callable[[float], None] | None = None  # the share done


@dataclass(frozen=True)
class Backtested:
    result: Backtest
    advised: History
    baseline: History
    events: list[Json]
    plants: tuple[Plant, Plant]  # advised and unaided; closed, but their records remain


def run_backtest(site: Site, options: BacktestOptions, workers: Workers) -> Backtested:
    """Stops early, and says so, at the time limit or on request."""
    began, span, search_options = time.monotonic(), options.span, options.search_options
    assert search_options.time_limit_s is not None
    require_pumps(site)
    site, warnings = _with_prices_throughout(site, span)
    prepared = prepare(site, Conditions(span.start))
    truth = draw_truth(site, span, options.mismatch, options.recorded, search_options.seed)
    deadline = began + (1 - _CLOSING_SHARE) * search_options.time_limit_s
    with ExitStack() as stack:

        def enter(
            of: Site, instruments: Instruments, known: Sequence[ControlInput] = ()
        ) -> AdvisedRun:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="pump-scheduler-"))
            run = AdvisedRun(
                _offline(of, folder),
                prepared.problem,
                Plant(site, span.start, span.end - span.start, truth, options.has_backstop),
                search_options,
                instruments,
                workers,
                pace,
            )
            for given in known:
                run.daemon.controller.handle(given)
            return stack.enter_context(closing(run))

        pace = Pace(site, span, deadline, 1 + options.with_foresight)
        ours = _with_calibration(
            site, options.calibrates, max(1.0, _CALIBRATION_SHARE * search_options.time_limit_s)
        )
        noisy = Instruments(
            site,
            options.mismatch.noise,
            options.mismatch.drop_outs,
            search_options.seed,
            truth.gauge_faults,
            options.mapped_meters_only,
        )
        runs = [enter(ours, noisy)]
        if options.with_foresight:
            outages = [
                OutageCommand(None, t.pump, Outage(t.window.start, t.window.end))
                for t in truth.trips
            ]
            runs.append(
                enter(_all_knowing(site, truth), Instruments(site), [*truth.demand, *outages])
            )
        unaided = stack.enter_context(
            closing(Plant(site, span.start, span.end - span.start, truth))
        )
        baseline = Scorecard(site, prepared.problem, unaided)
        try:
            while unaided.now < span.end:
                for run in runs:
                    run.advance()
                unaided.obey({})  # so that a trip begins and ends when it does in the other runs
                unaided.advance()
                baseline.note_step()
                if options.on_progress is not None:
                    options.on_progress((unaided.now - span.start) / (span.end - span.start))
                is_late = time.monotonic() > deadline + 0.04 * search_options.time_limit_s
                if search_options.should_stop() or (is_late and options.is_strict):
                    break
        except SolverError as error:
            raise InputError(
                f"{site.path}: the simulated plant cannot be solved ({error}). Run `check`, or try --no-trip."
            ) from None
        cards = [baseline, *(run.card for run in runs)]
        histories = [card.plant.history for card in cards]
        theirs, advised, *foresight = (card.account(histories[:2]) for card in cards)
    if unaided.now < span.end:
        done = format_duration((unaided.now - span.start).total_seconds())
        warnings.append(f"The backtest was stopped after {done}. Allow it more time.")
    control = runs[0].control()
    blame = Blame(site, runs[0].card.plant, runs[0].advice_log, histories[0])
    hours = (unaided.now - span.start) / timedelta(hours=1)
    failings = list(concerns(site, hours, advised, theirs, control, blame))
    # A plant that runs dry is cheap because it does not deliver the water.
    saving = (
        None if advised.hours_empty > theirs.hours_empty else round(theirs.cost - advised.cost, 2)
    )
    if theirs.empty_tanks:
        warnings.append(
            f"The own controls let {list_some(theirs.empty_tanks)} run empty, which flatters their bill."
        )
    if any(each.demand_charge != each.demand_charge_in_full for each in (advised, theirs)):
        warnings.append(
            "Demand charges count for the share of their billing period that the run covers. In full "
            f"they are {advised.demand_charge_in_full:,.2f} advised, and "
            f"{theirs.demand_charge_in_full:,.2f} under the own controls."
        )
    best = theirs.cost - foresight[0].cost if foresight else 0
    ran = Window(span.start, unaided.now)
    by_day = daily_savings(site, truth, ran, [histories[1], histories[0]], runs[0].followed_log)
    result = Backtest(
        site=site.name,
        start=span.start,
        end=unaided.now,
        currency=site.currency,
        safe=not failings,
        concerns=failings,
        saving=saving,
        saving_percent=round(100 * saving / theirs.cost, 1)
        if saving is not None and theirs.cost > 0
        else None,
        share_of_foresight_percent=round(100 * saving / best, 1)
        if saving is not None and best > _TELLING_SAVING * abs(theirs.cost)
        else None,
        advised=advised,
        baseline=theirs,
        foresight=next(iter(foresight), None),
        control=control,
        plant=[
            *differences(site, options.mismatch, truth, bool(options.recorded)),
            *_equipment(options),
        ],
        warnings=[*warnings, *prepared.warnings, *pace.notes()],
        seed=search_options.seed,
        elapsed_s=round(time.monotonic() - began, 1),
        days=by_day.days,
    )
    return Backtested(
        result, histories[1], histories[0], runs[0].events, (runs[0].card.plant, unaided)
    )


def _with_prices_throughout(site: Site, span: Window) -> tuple[Site, list[str]]:
    """The last plans look past the end, where a file of recorded prices may stop."""
    covered = [
        pump.tariff.priced(span.start, span.end, site.fallback_price)
        for pump in site.pumps.values()
    ]
    notes = list(dict.fromkeys(note for each in covered for note in each.notes))
    return replace(
        site, fallback_price=PREVIOUS_DAY if site.fallback_price is None else site.fallback_price
    ), notes


def _offline(site: Site, folder: str) -> Site:
    """Cut off from the real site's state and history."""
    service = site.service.model_copy(update={"state_dir": folder, "shadow": False})
    return replace(site, service=service, influxdb=None, sensors=())


def _with_calibration(site: Site, is_on: bool, limit_s: float) -> Site:
    limit_s = min(limit_s, site.calibration.time_limit_s)
    changes = {"automatic": is_on and site.calibration.automatic, "time_limit_s": limit_s}
    return replace(site, calibration=site.calibration.model_copy(update=changes))


def _all_knowing(site: Site, truth: Truth) -> Site:
    """It has the true pipes, pumps and tanks and is told the true demand, so it needs no margin."""
    return replace(
        _with_calibration(site, False, 1),
        network=truth.network,
        zones=site.zones | truth.zones,
        planning=site.planning.model_copy(update={"demand_margin": 0.0}),
        forecast=site.forecast.model_copy(update={"automatic": False, "max_margin": 0.0}),
    )


def _equipment(options: BacktestOptions) -> Iterator[str]:
    if options.mapped_meters_only:
        yield "Only the levels, and the sensors that the site maps, are reported."
    if not options.has_backstop:
        yield "There is no level backstop."
