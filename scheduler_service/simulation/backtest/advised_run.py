"""One simulated plant under one controller, and a tally of what the controller did."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta

from scheduler_service.daemon.control.reporting.publisher import Json, Publisher
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import Workers
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.loops.pace import Pace
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import STEP, Plant
from scheduler_service.simulation.scoring.plan_changes import changes_a_run
from scheduler_service.simulation.scoring.result import Control
from scheduler_service.simulation.scoring.scorecard import Scorecard
from scheduler_service.site.model import Site

_HOUR = timedelta(hours=1)


class AdvisedRun(Publisher):
    def __init__(
        self,
        site: Site,
        problem: SchedulingProblem,
        plant: Plant,
        search_options: SearchOptions,
        instruments: Instruments,
        workers: Workers,
        pace: Pace,
    ) -> None:
        self._site, self._instruments, start = site, instruments, plant.start
        self.events: list[Json] = []
        self._latest: Plan | None = None
        self.advice_log: list[dict[str, bool]] = []  # in each step
        self.followed_log: list[bool] = []  # there was advice, and every pump did as advised
        self._plans = self._changes = self._changes_4h = self._over_limit = 0
        self._unadvised_valve_steps = 0
        self.card = Scorecard(site, problem, plant)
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
            if self._latest is not None:
                self._changes += changes_a_run(self._latest, plan, 12 * _HOUR)
                self._changes_4h += changes_a_run(self._latest, plan, 4 * _HOUR)
            self._latest = plan

    def advance(self) -> None:
        was_overruled = self.card.plant.overruled
        advice = self.daemon.drive(self.card.plant, self._instruments)
        self.advice_log.append(advice)
        self.followed_log.append(bool(advice) and not self.card.plant.overruled)
        self._unadvised_valve_steps += len(self._site.scheduled_valves) - len(
            self.daemon.set_points.valves
        )
        for pump in self.card.note_step():
            most = self._site.pumps[pump].max_starts
            # A pump that comes back from a trip starts of its own accord.
            is_ours = advice.get(pump, False) and pump not in was_overruled
            self._over_limit += (
                is_ours and most is not None and self.card.starts_in_last_day(pump) > most
            )

    def control(self) -> Control:
        margin = self._latest and self._latest.demand_margin
        pumps = set(self._site.scheduled_pumps)
        unadvised = [len(pumps - advice.keys()) for advice in self.advice_log]
        return Control(
            plans=self._plans,
            plan_changes=self._changes,
            plan_changes_within_4h=self._changes_4h,
            backstop_interventions=self.card.plant.backstop.interventions,
            hours_without_advice=round(sum(map(bool, unadvised)) * STEP / _HOUR, 2),
            pump_hours_without_advice=round(sum(unadvised) * STEP / _HOUR, 2),
            valve_hours_without_advice=round(self._unadvised_valve_steps * STEP / _HOUR, 2),
            starts_advised_over_limit=self._over_limit,
            calibrations_adopted=self.daemon.controller.site.model_version,
            demand_margin_percent=margin.percent if margin else 0.0,
            events=Counter(event["event"] for event in self.events),
        )
