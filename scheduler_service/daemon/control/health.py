"""How the daemon is doing. The status topic, /healthz, the metrics and the page all show this."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

from connectors.times import format_duration
from scheduler_service.daemon.control.replanner import Replanner
from scheduler_service.daemon.state.levels import Estimate
from scheduler_service.daemon.state.plans import Plans
from scheduler_service.daemon.state.plant_state import PlantState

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
    state: PlantState,
    estimates: Mapping[str, Estimate],
    plans: Plans,
    replanner: Replanner,
    troubles: Iterable[str],
    is_connected: bool,
    now: datetime,
) -> Health:
    """`troubles` are those of the service around the controller."""
    reasons = [estimate.doubt for estimate in estimates.values() if estimate.doubt]
    if plans.latest is not None and any(e.level_m is None for e in estimates.values()):
        reasons.append("replanning has stopped until every tank has a usable level")
    reasons += [f"pump {pump} does not follow the plan" for pump in state.pump_faults.by_pump]
    if plans.latest is not None and plans.followed(state.site, now) is None:
        reasons.append("there is no advice; the PLCs' own controls decide")
    is_waiting = plans.latest is None and replanner.problem is None
    if is_waiting and replanner.is_busy:
        reasons.append("the first plan is being made")
    reasons += [f"no new plan: {replanner.problem}"] if replanner.problem else []
    reasons += filter(None, [replanner.shortfall, *troubles])
    return Health(
        "waiting" if is_waiting else "degraded" if reasons else "ok",
        tuple(reasons),
        tuple(_failures(state, estimates, plans, is_connected, now)),
    )


def _failures(
    state: PlantState,
    estimates: Mapping[str, Estimate],
    plans: Plans,
    is_connected: bool,
    now: datetime,
) -> Iterator[str]:
    site = state.site
    yield from (e.doubt or "" for e in estimates.values() if e.level_m is None)
    oldest_s = _REPLANS_MISSED * max(site.service.replan_every_s, site.planning.step_s)
    if (plan := plans.followed(site, now)) is None:
        yield "no plan is being advised"
    elif (age_s := (now - plan.issued_at).total_seconds()) > oldest_s + site.planning.time_limit_s:
        yield f"the plan is {format_duration(age_s)} old"
    if not is_connected:
        yield "there is no connection to the broker"
