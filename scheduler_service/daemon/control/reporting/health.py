"""How the daemon is doing. The status topic, /healthz, the metrics and the page all show this."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

from connectors.times import format_duration
from scheduler_service.daemon.control.reporting.alarms import Alarm
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

State = Literal["waiting", "ok", "degraded"]

_REPLANS_MISSED = 3


@dataclass(frozen=True)
class Health:
    state: State = "waiting"
    reasons: tuple[str, ...] = ("starting",)  # why the state is not ok
    failures: tuple[str, ...] = ("the daemon is starting",)  # why /healthz fails

    @property
    def all_reasons(self) -> list[str]:
        return list(dict.fromkeys([*self.reasons, *self.failures]))

    @property
    def overall_state(self) -> State:
        return "degraded" if self.state == "ok" and self.failures else self.state

    def with_failure(self, failure: str) -> "Health":
        return replace(self, failures=(*self.failures, failure))


def assess(
    site: Site,
    alarms: Sequence[Alarm],
    estimates: Mapping[str, Estimate],
    advised: Plan | None,
    awaited: Sequence[str] | None,
    is_connected: bool,
    now: datetime,
) -> Health:
    """`advised` is the plan that advice comes from. Before the first, `awaited` says what lacks."""
    reasons = tuple(dict.fromkeys([*(alarm.message for alarm in alarms), *(awaited or ())]))
    state: State = "degraded" if alarms else "ok"
    if awaited is not None and not any(alarm.severity == "critical" for alarm in alarms):
        state = "waiting"
    return Health(state, reasons, tuple(_failures(site, estimates, advised, is_connected, now)))


def _failures(
    site: Site,
    estimates: Mapping[str, Estimate],
    plan: Plan | None,
    is_connected: bool,
    now: datetime,
) -> Iterator[str]:
    yield from (e.doubt or "" for e in estimates.values() if e.level_m is None)
    oldest_s = _REPLANS_MISSED * max(site.service.replan_every_s, site.planning.step_s)
    if plan is None:
        yield "no plan is being advised"
    elif (age_s := (now - plan.issued_at).total_seconds()) > oldest_s + site.planning.time_limit_s:
        yield f"the plan is {format_duration(age_s)} old"
    if not is_connected:
        yield "there is no connection to the broker"
