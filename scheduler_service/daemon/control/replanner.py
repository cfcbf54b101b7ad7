"""Start a replan when one is wanted, take its result, and try again after a failure."""

import logging
from collections.abc import Mapping
from datetime import datetime, timedelta

from connectors.errors import list_some, sentence
from scheduler_service.daemon.control.events import EventLog
from scheduler_service.daemon.control.publisher import Broadcast
from scheduler_service.daemon.control.requests import replan_request
from scheduler_service.daemon.control.timetable import Timetable
from scheduler_service.daemon.control.triggers import Batch, Cause, Triggers
from scheduler_service.daemon.jobs.replan import ReplanResult, shortfall
from scheduler_service.daemon.jobs.runner import JobFailed, Planner
from scheduler_service.daemon.state.levels import Estimate
from scheduler_service.daemon.state.plans import Plans
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.storage.writer import Writer
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.planner import SearchOptions

log = logging.getLogger(__name__)

_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=5), timedelta(minutes=10)


class Replanner:
    def __init__(
        self,
        state: PlantState,
        plans: Plans,
        planner: Planner,
        search_options: SearchOptions,
        writer: Writer,
        publisher: Broadcast,
        events: EventLog,
        now: datetime,
    ) -> None:
        self._state, self._plans, self._planner = state, plans, planner
        self._search_options = search_options
        self._writer, self._publisher, self._events = writer, publisher, events
        self.triggers = Triggers(writer)
        self.problem: str | None = None  # why the last replan gave no plan
        self.shortfall: str | None = None  # what the last plan could not refill
        self._timetable = Timetable(state.site, now)
        self._failures = 0
        self._nearest: Plan | None = None  # of a failed search; the next goes on from it
        self._answers: list[tuple[Batch, Plan]] = []
        if plan := plans.in_force(state.site, now):
            self._timetable.planned_from(plan.start, plan.issued_at)
        else:
            self.triggers.add(Cause.START)

    @property
    def is_busy(self) -> bool:
        return self.triggers.running is not None

    def cancel(self) -> None:
        """Drop a search that news has outdated. The next one answers its triggers."""
        if self.is_busy:
            self._planner.cancel()
            self.triggers.put_back()

    def reset(self, cause: Cause, now: datetime) -> None:
        """Begin again after a change of site or clock."""
        self.cancel()
        self._timetable = Timetable(self._state.site, now)
        self.triggers.add(cause)

    def collect(self, now: datetime) -> None:
        """Take the running search's result, if it has one."""
        if (batch := self.triggers.running) is None:
            return
        try:
            if (result := self._planner.poll()) is None:
                return
            self._state.forecast_scores.note_plan(
                result.forecast_source, result.expected_demand, result.held_margin
            )
            self._state.valves.note_estimate(result.valve_states)
            is_feasible = result.plan.feasible
            self.problem = self._adopt(result, batch, now) if is_feasible else self._reject(result)
        except JobFailed as failure:
            self.problem = str(failure)
            self._events.add("planning_failed", f"No new plan: {self.problem}.")
        self.triggers.finish()
        if self.problem is None:
            self._failures = 0
            return
        self._timetable.retry_at(now + min(_FIRST_RETRY * 4**self._failures, _LONGEST_RETRY))
        self._failures = min(self._failures + 1, 10)
        self._refuse(batch, self.problem)

    def answer_requests(self) -> None:
        """Call once the new plan is published, so that a reply never comes before its plan."""
        for batch, plan in self._answers:
            for command_id in batch.commands:
                result = {"sequence": plan.sequence, "cost": plan.cost.total}
                self._publisher.answer("plan", command_id, result)
        self._answers.clear()

    def start_if_wanted(self, estimates: Mapping[str, Estimate], now: datetime) -> None:
        state = self._state
        for cause in self._timetable.due(now):
            self.triggers.add(cause)
        if self.is_busy or not self.triggers.waiting.triggers:
            return
        if lacking := [e.doubt or "" for e in estimates.values() if e.level_m is None]:
            self._refuse(self.triggers.waiting, f"cannot plan yet: {list_some(lacking)}")
            return
        batch = self.triggers.begin()
        log.info("Planning, because of %s", batch)
        state.forecast_scores.score(state.site, state.hourly, now)
        request = replan_request(
            state,
            estimates,
            self._search_options,
            previous=self._nearest or self._plans.latest,
            followed=self._plans.followed(state.site, now),
            wants_fresh=Cause.DAILY in batch.causes,
            now=now,
        )
        self._planner.start(request)

    def _refuse(self, batch: Batch, problem: str) -> None:
        for command_id in batch.commands:
            self._publisher.refuse("plan", command_id, problem)
        batch.commands.clear()

    def _adopt(self, result: ReplanResult, batch: Batch, now: datetime) -> str | None:
        """Returns what prevented it, if anything."""
        site, reason = self._state.site, f"{batch}: {result.verdict}"
        if (plan := self._plans.issue(result.plan, reason, site.model_version, now)) is None:
            return self._writer.problem
        log.info("Plan %d costs %.2f (%s)", plan.sequence, plan.cost.total, reason)
        self._state.end_levels.note_plan(site, plan, result.lowered)
        self.shortfall = shortfall(result.lowered) if result.lowered else None
        self._timetable.planned_from(plan.start, now)
        self._nearest = None
        self._answers.append((batch, plan))
        return None

    def _reject(self, result: ReplanResult) -> str:
        """The plan in force was among those that failed, so it gives no more advice."""
        self._nearest = nearest = result.plan
        problem = f"no feasible plan was found. {nearest.violations[0].message.rstrip('.')}"
        document = nearest.model_dump(mode="json", by_alias=True)
        self._events.add("no_feasible_plan", sentence(problem), plan=document)
        self._plans.withdraw()
        return problem
