"""The control logic. It has no thread, socket or clock of its own: it is fed, then ticked."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from connectors.errors import list_some, sentence
from connectors.times import format_duration
from scheduler_service.daemon.control.adviser import Adviser
from scheduler_service.daemon.control.journal import Journal
from scheduler_service.daemon.control.publisher import Publisher
from scheduler_service.daemon.control.timetable import DAILY, Timetable
from scheduler_service.daemon.ingest.inputs import (
    CommandId,
    ControlInput,
    OutageCommand,
    PlanCommand,
    Reading,
    StillTrue,
)
from scheduler_service.daemon.jobs.demand_forecast import ForecastRecord
from scheduler_service.daemon.jobs.replan import ReplanRequest, ReplanResult, shortfall
from scheduler_service.daemon.jobs.runner import JobFailed, Planner
from scheduler_service.daemon.state.hourly import HourLog
from scheduler_service.daemon.state.levels import Estimate
from scheduler_service.daemon.state.plant_state import Situation
from scheduler_service.daemon.storage.store import Store
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.planner import SearchOptions
from scheduler_service.site.model import Site

log = logging.getLogger(__name__)

Clock = Callable[[], datetime]

_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=5), timedelta(minutes=10)
_DRIFT_PAUSE = timedelta(minutes=10)


@dataclass
class _Wish:
    """Triggers, gathered so that one search answers them all."""

    reasons: list[str] = field(default_factory=list)
    commands: list[CommandId] = field(default_factory=list)


class Controller:
    def __init__(
        self,
        site: Site,
        store: Store,
        planner: Planner,
        publishers: Sequence[Publisher],
        clock: Clock,
        search_options: SearchOptions,
    ) -> None:
        self.site, self._planner, self._clock, self._search_options = (
            site,
            planner,
            clock,
            search_options,
        )
        now = clock()
        self.journal = Journal(store, publishers, clock)
        self.situation = Situation(site, store, now)
        self.plan = store.latest_plan()
        self._withdrawn = self.plan is not None and store.fact("withdrawn") == self.plan.sequence
        self._timetable = Timetable(site, now)
        self._hours = HourLog()
        self.forecast_record = ForecastRecord.model_validate(store.fact("forecast_record", {}))
        self._wish = _Wish()
        self._job: _Wish | None = None
        self._adviser = Adviser(self.situation, self.journal)
        self._doubted: set[str] = set()
        self._failures = 0
        self._nearest: Plan | None = None  # of a failed search; the next goes on from it
        self._drift_noted_at: datetime | None = None
        self._announced: Plan | None = None
        if self.plan is not None and self._in_force(now):
            self._timetable.planned_from(self.plan.start, self.plan.issued_at)
        else:
            self._announced = self.plan  # so that a plan which ran out meanwhile is taken down
            self._want("the daemon started")
        for reason in store.fact("unanswered", []):
            self._want(reason)
        if store.fact("site_digest", site.digest) != site.digest:
            self._want("a change of site")
        self._remember_site(now)

    def advised_state(self, pump: str) -> bool | None:
        return self._adviser.state(pump)

    def in_force(self) -> Plan | None:
        return self.plan if self._in_force(self._clock()) else None

    def following(self) -> Plan | None:
        return self._followed(self._clock())

    @property
    def is_planning(self) -> bool:
        return self._job is not None

    def handle(self, given: ControlInput) -> None:
        now, outlook = self._clock(), self.situation.outlook
        if isinstance(given, Reading):
            if given.is_kept:
                self.journal.reading(given)
            if not given.is_backfill:
                self.situation.note(given, self.plan)
                self._sum_up(given)
            return
        if isinstance(given, StillTrue):
            self.situation.confirm(given)
            if standing := self.situation.latest.get((given.kind, given.element)):
                self._sum_up(standing)
            return
        if isinstance(given, PlanCommand):
            self._want("a request")
            self._wish.commands.append(given.id)
        elif isinstance(given, OutageCommand):
            self._set_outage(given, now)
        elif isinstance(given, Forecast):
            if outlook.add_forecast(given, now):
                self._want("a new forecast")
        elif outlook.add_prices(given, now):
            self._want("new prices")
        self.journal.remember(outlook=outlook.model_dump(mode="json"))

    def tick(self) -> None:
        now = self._clock()
        self.situation.levels.follow(self._followed(now), now)
        if self._job is not None:
            self._collect(self._job, now)
        estimates = self.situation.estimates(now, self._followed(now) is not None)
        self.situation.note_levels(estimates, now)
        self._advise(now)
        self._watch(estimates, now)
        if self._wish.reasons and self._job is None:
            self._start_job(estimates, now)
        is_followed = self._followed(now) is not None and not self.site.service.shadow
        loads_kw = self.situation.loads_kw(self.plan, is_followed, now)
        self.situation.peaks.follow(self.site, loads_kw, now)
        for name, record in (("switches", self.situation.pumps), ("peaks", self.situation.peaks)):
            if record.unsaved:
                self.journal.remember(**{name: record.to_json()})
                record.unsaved = False
        self.journal.flush(self._followed(now), self.site.service.keep_history_s)
        self._report(estimates, now)

    def change_site(self, site: Site, reason: str = "a change of site") -> None:
        self._restart_job()
        self.site = self.situation.site = site
        self._timetable = Timetable(site, self._clock())
        self._want(reason)
        self._remember_site(self._clock())

    def announce_again(self) -> None:
        """For publishers that have only just been attached."""
        self._announced, self.journal.status = None, {}
        self._adviser.repeat_all()

    def note_clock_jump(self, jump_s: float) -> None:
        now, way = self._clock(), "forward" if jump_s > 0 else "back"
        self.journal.event(
            "clock_jump", f"The clock jumped {way} by {format_duration(abs(jump_s))}."
        )
        self.situation.levels.forget_after(now)
        self.situation.pumps.forget_after(now)
        self._drift_noted_at, self._timetable = None, Timetable(self.site, now)
        self._adviser.repeat_all()
        self._restart_job()
        self._want("a clock jump")

    def _sum_up(self, reading: Reading) -> None:
        self.journal.hours(self._hours.note(reading, 2 * self.site.service.stale_after_s))

    def _remember_site(self, now: datetime) -> None:
        self.situation.outlook.keep_file_prices(self.site, now)
        self.situation.peaks.follow(self.site, {}, now)
        outlook = self.situation.outlook.model_dump(mode="json")
        self.journal.remember(site_digest=self.site.digest, outlook=outlook)

    def _want(self, reason: str) -> None:
        if reason not in self._wish.reasons:
            self._wish.reasons.append(reason)
            self._remember_wishes()

    def _remember_wishes(self) -> None:
        """A trigger that no search has answered yet outlives a restart."""
        self.journal.remember(
            unanswered=[*(self._job.reasons if self._job else ()), *self._wish.reasons]
        )

    def _in_force(self, now: datetime) -> bool:
        plan, site = self.plan, self.site
        if plan is None or not plan.start <= now < plan.expires_at:
            return False
        scheduled = [name for name, pump in plan.pumps.items() if pump.scheduled]
        return scheduled == site.scheduled_pumps and plan.tanks.keys() == site.tanks.keys()

    def _followed(self, now: datetime) -> Plan | None:
        """The plan that the advice comes from."""
        return self.plan if self._in_force(now) and not self._withdrawn else None

    def _set_outage(self, command: OutageCommand, now: datetime) -> None:
        outlook = self.situation.outlook
        try:
            outlook.set_outage(command.pump, command.window, now)
        except ValueError as error:
            self.journal.refuse("outage", command.id, str(error))
            return
        self.journal.remember(outlook=outlook.model_dump(mode="json"))
        self.journal.flush(self._followed(now), self.site.service.keep_history_s, at_once=True)
        outages = outlook.model_dump(mode="json")["outages"][command.pump]
        self.journal.answer("outage", command.id, {"pump": command.pump, "outages": outages})
        change = "is back in service" if command.window is None else "has an outage"
        self.journal.event("outage", f"Pump {command.pump} {change}.", pump=command.pump)
        self._restart_job()  # its plan would run the pump
        self._want("an outage")

    def _restart_job(self) -> None:
        if (job := self._job) is not None:
            self._planner.cancel()
            self._job = None
            self._wish.commands += job.commands
            for reason in job.reasons:
                self._want(reason)

    def _advise(self, now: datetime) -> None:
        if (in_force := self.plan if self._in_force(now) else None) is not self._announced:
            if in_force is None:
                self.journal.event(
                    "plan_expired", "No plan is in force; the PLCs' controls decide."
                )
                self._want("the plan ran out")
            self.journal.announce(in_force)
            self._announced = in_force
        self._adviser.follow(self._followed(now), self.plan.sequence if self.plan else 0, now)

    def _watch(self, estimates: dict[str, Estimate], now: datetime) -> None:
        for reason in self._timetable.due(now):
            self._want(reason)
        for pump in self.site.scheduled_pumps:
            if self.situation.watch_pump(pump, advised := self.advised_state(pump), now):
                doing = "is stopped, but should run" if advised else "runs, but should be stopped"
                self.journal.event("pump_not_following", f"Pump {pump} {doing}.", pump=pump)
                self._want(f"pump {pump} not following the plan")
        doubts = {name: e.doubt for name, e in estimates.items() if e.doubt and self.plan}
        for name in doubts.keys() - self._doubted:
            self.journal.event("level_in_doubt", sentence(doubts[name]), tank=name)
        self._doubted = set(doubts)
        plan = self._followed(now)
        paused = self._drift_noted_at is not None and now - self._drift_noted_at < _DRIFT_PAUSE
        if plan is None or paused or self._job is not None:
            return
        if tanks := self.situation.drifting_tanks(plan, estimates, now):
            self._drift_noted_at = now
            self._want(f"{list_some(tanks)} drifting from the plan")

    def _start_job(self, estimates: dict[str, Estimate], now: datetime) -> None:
        if lacking := [e.doubt or "" for e in estimates.values() if e.level_m is None]:
            for command_id in self._wish.commands:
                self.journal.refuse("plan", command_id, f"cannot plan yet: {list_some(lacking)}")
            self._wish.commands.clear()
            return
        from_now = self.situation.from_now(estimates, self._nearest or self.plan, now)
        on_grid = None
        if plan := self._followed(now):
            on_grid = self.situation.on_grid(from_now, plan, now)
        self._job, self._wish = self._wish, _Wish()
        log.info("Planning, because of %s", " and ".join(self._job.reasons))
        wants_fresh = DAILY in self._job.reasons
        self.journal.flush(plan, self.site.service.keep_history_s, at_once=True)  # for the forecast
        self._planner.start(
            ReplanRequest(
                self.site,
                self._search_options,
                now,
                from_now,
                on_grid,
                wants_fresh,
                self.forecast_record,
                self.situation.recent(now),
            )
        )

    def _collect(self, job: _Wish, now: datetime) -> None:
        try:
            if (choice := self._planner.poll()) is None:
                return
            self.forecast_record = choice.record or self.forecast_record
            self.situation.outlook.link_states = choice.link_states
            self.journal.remember(forecast_record=self.forecast_record.model_dump(mode="json"))
            problem = (
                self._adopt(choice, job, now) if choice.plan.feasible else self._reject(choice.plan)
            )
        except JobFailed as failure:
            problem = str(failure)
            self.journal.event("planning_failed", f"No new plan: {problem}.")
        self._job = None
        self._remember_wishes()
        self.journal.trouble("planning", problem and f"no new plan: {problem}")
        if problem is None:
            self._failures = 0
            return
        self._timetable.retry_at(now + min(_FIRST_RETRY * 4**self._failures, _LONGEST_RETRY))
        self._failures = min(self._failures + 1, 10)
        for command_id in job.commands:
            self.journal.refuse("plan", command_id, problem)

    def _adopt(self, choice: ReplanResult, job: _Wish, now: datetime) -> str | None:
        """Returns what prevented it, if anything."""
        sequence = self.journal.next_sequence(self.plan)
        reason = f"{' and '.join(job.reasons)}: {choice.verdict}"
        stamps = {"sequence": sequence, "issued_at": now.replace(microsecond=0), "reason": reason}
        plan = choice.plan.model_copy(update={**stamps, "model_version": self.site.model_version})
        if problem := self.journal.store_plan(plan):
            return problem
        self.plan, self._withdrawn, self._nearest = plan, False, None
        log.info("Plan %d costs %.2f (%s)", sequence, plan.cost.total, reason)
        self.situation.anchor_end_levels(plan, choice.lowered)
        self.journal.remember(outlook=self.situation.outlook.model_dump(mode="json"))
        self.journal.trouble("storage", shortfall(choice.lowered) if choice.lowered else None)
        self._timetable.planned_from(plan.start, now)
        self._advise(now)
        for command_id in job.commands:
            self.journal.answer("plan", command_id, {"sequence": sequence, "cost": plan.cost.total})
        return None

    def _reject(self, nearest: Plan) -> str:
        """The plan in force was among those that failed, so it gives no more advice."""
        problem = f"no feasible plan was found. {nearest.violations[0].message.rstrip('.')}"
        document = nearest.model_dump(mode="json", by_alias=True)
        self.journal.event("no_feasible_plan", sentence(problem), plan=document)
        self._nearest = nearest
        if self.plan is not None:
            self._withdrawn = True
            self.journal.remember(withdrawn=self.plan.sequence)
        return problem

    def _report(self, estimates: dict[str, Estimate], now: datetime) -> None:
        reasons = [estimate.doubt for estimate in estimates.values() if estimate.doubt]
        if self.plan is not None and any(e.level_m is None for e in estimates.values()):
            reasons.append("replanning has stopped until every tank has a usable level")
        reasons += [f"pump {pump} does not follow the plan" for pump in self.situation.stuck]
        if self.plan is not None and self._followed(now) is None:
            reasons.append("there is no advice; the PLCs' own controls decide")
        is_waiting = self.plan is None and not self._failures
        if is_waiting and self._job is not None:
            reasons.append("the first plan is being made")
        self.journal.report(
            self.site, self.plan if self._in_force(now) else None, is_waiting, reasons
        )
