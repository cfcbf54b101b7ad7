"""One simulated plant under one controller, and a tally of what the controller did."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta

from scheduler_service.daemon.control.publisher import Json, Publisher
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.planner import SearchOptions
from scheduler_service.search.workers import Workers
from scheduler_service.simulation.instruments import Instruments
from scheduler_service.simulation.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.pace import Pace
from scheduler_service.simulation.plant import STEP, Plant
from scheduler_service.simulation.result import Control
from scheduler_service.simulation.scorecard import Scorecard
from scheduler_service.simulation.truth import Truth
from scheduler_service.site.model import Site, Window

_HOUR = timedelta(hours=1)
_CHANGE_WITHIN = 12 * _HOUR


class AdvisedRun(Publisher):
    def __init__(
        self,
        site: Site,
        problem: SchedulingProblem,
        span: Window,
        search_options: SearchOptions,
        truth: Truth,
        instruments: Instruments,
        workers: Workers,
        pace: Pace,
    ) -> None:
        self._site, self._instruments, start = site, instruments, span.start
        self.events: list[Json] = []
        self._latest: Plan | None = None
        self._plans = self._changes = self._over_limit = self._steps_unadvised = 0
        self.card = Scorecard(site, problem, Plant(site, start, span.end - start, truth))
        search_options = replace(search_options, prices_margin=False)
        self.daemon = OfflineDaemon(
            site, start, search_options, InlinePlanner(workers, pace), [self]
        )

    def close(self) -> None:
        self.daemon.close()
        self.card.plant.close()

    def event(self, event: Json) -> None:
        self.events.append({key: event[key] for key in ("time", "event", "message")})

    def plan(self, plan: Plan | None) -> None:
        if plan is not None:
            self._plans += 1
            self._changes += self._latest is not None and _differ(self._latest, plan)
            self._latest = plan

    def advance(self) -> None:
        was_overruled = self.card.plant.overruled
        advice = self.daemon.drive(self.card.plant, self._instruments)
        self._steps_unadvised += not advice
        for pump in self.card.note_step():
            most = self._site.pumps[pump].max_starts
            # A pump that comes back from a trip starts of its own accord.
            is_ours = advice.get(pump, False) and pump not in was_overruled
            self._over_limit += (
                is_ours and most is not None and self.card.starts_in_last_day(pump) > most
            )

    def control(self) -> Control:
        margin = self._latest and self._latest.demand_margin
        return Control(
            plans=self._plans,
            plan_changes=self._changes,
            backstop_interventions=self.card.plant.backstop.interventions,
            hours_without_advice=round(self._steps_unadvised * STEP / _HOUR, 2),
            starts_advised_over_limit=self._over_limit,
            calibrations_adopted=self.daemon.controller.site.model_version,
            demand_margin_percent=margin.percent if margin else 0.0,
            events=Counter(event["event"] for event in self.events),
        )


def _differ(old: Plan, new: Plan) -> bool:
    half_step, until = (
        timedelta(seconds=new.step_s / 2),
        min(old.expires_at, new.issued_at + _CHANGE_WITHIN),
    )
    moments = [t + half_step for t in new.step_starts if new.issued_at <= t + half_step < until]
    return any(
        pump.scheduled and pump.is_running(moment) != old.pumps[name].is_running(moment)
        for name, pump in new.pumps.items()
        for moment in moments
    )
