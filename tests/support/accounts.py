"""A simulated plant under the daemon with its accountant, beside its twin on the own controls."""

from contextlib import ExitStack, closing
from datetime import timedelta

from scheduler_service.daemon.control.side_jobs.savings import DUE_AFTER, Accountant
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.storage.savings import stored_savings
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import InlineWorkers
from scheduler_service.simulation.backtest.days import daily_savings
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import draw_truth
from scheduler_service.site.model import Window


class PowerMeters(Instruments):
    def _moving(self, plant):
        yield from super()._moving(plant)
        kw = dict(zip(plant._site.pumps, plant._instants[-1].pump_kw, strict=True))
        for name, meter in plant._site.meters.items():
            yield Reading("power", name, float(sum(kw[pump] for pump in meter.pumps)), plant.now)


def reported_and_true_savings(
    site, span, mismatch, gauges=Instruments, evaluations=60, seed=0, open_process=InlineWorkers
):
    """The daemon's own figures, and those that a backtest of the same run would give."""
    longer = Window(span.start, span.end + DUE_AFTER + timedelta(minutes=10))
    truth, followed = draw_truth(site, span, mismatch, (), seed), []
    instruments = gauges(site, mismatch.noise, mismatch.drop_outs, seed, truth.gauge_faults)
    search = SearchOptions(max_evaluations=evaluations, time_limit_s=200, seed=seed)
    with ExitStack() as stack:
        advised, unaided = (
            stack.enter_context(closing(Plant(site, span.start, longer.end - span.start, truth)))
            for _ in range(2)
        )
        daemon = OfflineDaemon(site, span.start, search, InlinePlanner(InlineWorkers()))
        stack.enter_context(closing(daemon))
        accountant = Accountant(daemon.controller, daemon.writer, lambda: daemon.now, open_process)
        while advised.now < longer.end:
            followed.append(bool(daemon.drive(advised, instruments)) and not advised.overruled)
            accountant.tick()
            unaided.obey({})
            unaided.advance()
    runs = [advised.history, unaided.history]
    return stored_savings(site), daily_savings(site, truth, span, runs, followed)
