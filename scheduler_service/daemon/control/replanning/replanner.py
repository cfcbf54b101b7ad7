"""Start a replan when one is wanted, take its result, and try again after a failure."""

import logging
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta

from connectors.errors import list_some
from scheduler_service.daemon.control.advising.guard import Verdict
from scheduler_service.daemon.control.replanning.requests import (
    can_plan,
    replan_request,
    why_not_yet,
)
from scheduler_service.daemon.control.replanning.timetable import Timetable
from scheduler_service.daemon.control.replanning.triggers import Batch, Cause, Triggers
from scheduler_service.daemon.control.reporting.alarms import Alarm
from scheduler_service.daemon.control.reporting.publisher import Broadcast
from scheduler_service.daemon.jobs.replan import ReplanResult
from scheduler_service.daemon.jobs.runner import JobFailed, Planner
from scheduler_service.daemon.state.plans import Plans
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.daemon.storage.writer import Writer
from scheduler_service.planning.naming import named
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.ranked.severity import in_order_of_rank
from scheduler_service.planning.staged_search import SearchOptions

log = logging.getLogger(__name__)

_WAIT_FOR_LEVELS = timedelta(minutes=2)  # after the first, before planning without the others
_RETRY_TROUBLED = timedelta(hours=1)  # a plan that breaks a limit is tried again at least so often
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
        now: datetime,
    ) -> None:
        self._state, self._plans, self._planner = state, plans, planner
        self._search_options = search_options
        self._writer, self._publisher = writer, publisher
        self.triggers = Triggers(writer)
        self.problem: str | None = None  # why the last replan gave no plan
        self._result: ReplanResult | None = None  # that of the latest plan
        self._first_level_at: datetime | None = None
        self._timetable = Timetable(state.site, now)
        self._failures = 0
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

    @property
    def last_sequence(self) -> int:
        return self._plans.last_number

    def start_again(self, cause: Cause) -> None:
        """After news that outdates the running search, and any plan that awaits approval."""
        self.cancel()
        self._plans.propose(None)
        self.triggers.add(cause)

    def decide(self, sequence: int, is_approved: bool, now: datetime) -> None:
        """On the plan that awaits approval. Raises ValueError."""
        plan, site = self._plans.proposed, self._state.site
        if plan is None or plan.sequence != sequence or now >= plan.expires_at:
            other = f"; plan {plan.sequence} is" if plan and plan.sequence != sequence else ""
            raise ValueError(f"plan {sequence} is not waiting for approval{other}")
        if not is_approved:
            self._plans.propose(None)
            return
        if not self._plans.issue(site, plan, now, is_approved=True):
            raise ValueError(self._writer.problem)
        self._state.end_levels.note_plan(site, plan, self._result.lowered if self._result else ())
        self.cancel()  # it would hold the next hours to the plan before

    def reset(self, cause: Cause, now: datetime) -> None:
        """Begin again after a change of site or clock."""
        self._timetable = Timetable(self._state.site, now)
        self.start_again(cause)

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
            self.problem = self._adopt(result, batch, now)
        except JobFailed as failure:
            self.problem = str(failure)
        self.triggers.finish()
        if self.problem is None:
            self._failures = 0
            return
        self._timetable.retry_at(now + min(_FIRST_RETRY * 4**self._failures, _LONGEST_RETRY))
        self._failures = min(self._failures + 1, 10)
        self._refuse(batch, self.problem)

    def alarms(self) -> Iterator[Alarm]:
        if self.problem:
            yield Alarm("planning_failed", "warning", f"no new plan: {self.problem}")
        if self._plans.proposed is not None:
            yield Alarm("approval_awaited", "warning", "a new plan is waiting for approval")
        if (result := self._result) is None:
            return
        if result.price_problem:
            yield Alarm("prices_missing", "warning", result.price_problem)
        if result.meter_problem:
            yield Alarm("flows_in_doubt", "warning", result.meter_problem)
        if result.lowered:
            tanks = (named("tank", name, self._state.site.node_labels) for name in result.lowered)
            text = f"{list_some(tanks)} cannot be refilled within this plan"
            yield Alarm("end_level_lowered", "warning", f"{text}; the end level is lowered")

    def answer_requests(self) -> None:
        """Call once the new plan is published, so that a reply never comes before its plan."""
        for batch, plan in self._answers:
            is_waiting = plan is self._plans.proposed
            if not plan.feasible:
                breach = in_order_of_rank(plan.violations)[0].message
                advised = f"Plan {plan.sequence}, the best that was found, "
                advised += "awaits approval" if is_waiting else "is in force"
                self._refuse(batch, f"no feasible plan was found. {breach} {advised}")
            for command_id in batch.commands:
                result = {"sequence": plan.sequence, "cost": plan.cost.total}
                result |= {"awaiting_approval": True} if is_waiting else {}
                self._publisher.answer("plan", command_id, result)
        self._answers.clear()

    def start_if_wanted(
        self, estimates: Mapping[str, Estimate], verdict: Verdict, now: datetime
    ) -> None:
        state = self._state
        for cause in self._timetable.due(now):
            self.triggers.add(cause)
        if self.is_busy or not self.triggers.waiting.triggers:
            return
        if not self._knows_enough(estimates, verdict, now):
            self._refuse(self.triggers.waiting, why_not_yet(estimates, verdict))
            self.problem = None  # an earlier failure is no longer what stands in the way
            return
        batch = self.triggers.begin()
        log.info("Planning, after %s", batch)
        state.forecast_scores.score(state.site, state.hourly, now)
        state.source_levels.note_replan(now)
        self._planner.start(
            replan_request(
                state, self._plans, estimates, verdict, batch.causes, self._search_options, now
            )
        )

    def _knows_enough(
        self, estimates: Mapping[str, Estimate], verdict: Verdict, now: datetime
    ) -> bool:
        """The levels of some zone with a scheduled link, and no more that are about to come."""
        if any(estimate.is_heard for estimate in estimates.values()):
            self._first_level_at = self._first_level_at or now
        is_early = abs(now - (self._first_level_at or now)) < _WAIT_FOR_LEVELS
        if is_early and not all(estimate.is_heard for estimate in estimates.values()):
            return False
        return can_plan(self._state, verdict)

    def _refuse(self, batch: Batch, problem: str) -> None:
        for command_id in batch.commands:
            self._publisher.refuse("plan", command_id, problem)
        batch.commands.clear()

    def _adopt(self, result: ReplanResult, batch: Batch, now: datetime) -> str | None:
        """Returns what prevented it, if anything."""
        site, reason = self._state.site, f"{batch}: {result.verdict}"
        plan = self._plans.numbered(result.plan, reason, site.model_version, now)
        if self._plans.needs_approval(site, plan, now):
            self._plans.propose(plan)
        elif self._plans.issue(site, plan, now):
            self._state.end_levels.note_plan(site, plan, result.lowered)
        else:
            return self._writer.problem
        log.info("Plan %d costs %.2f (%s)", plan.sequence, plan.cost.total, reason)
        self._timetable.planned_from(plan.start, now)
        valves = self._state.layout.inlet_valves
        if any(
            (each.limit, each.asset in valves) != ("min_level", True) for each in plan.violations
        ):
            self._timetable.no_later_than(now + _RETRY_TROUBLED)
        self._result = result
        self._answers.append((batch, plan))
        return None
