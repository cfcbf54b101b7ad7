"""What the plans expected at each quarter of an hour, from whichever was in force at the time."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

import numpy as np

from scheduler_service.hydraulics.editing.demand import zone_demands_m3s
from scheduler_service.hydraulics.editing.scenario import Scenario
from scheduler_service.hydraulics.solving.given_states import GivenState, solve_states
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site
from scheduler_service.web.operator.pressures import demand_series, planned_demand_m3s
from scheduler_service.web.operator.state import LOOK_BACK, OperatorState
from scheduler_service.web.plan_report import predicted

SLOT = timedelta(minutes=15)
_LOOK_AHEAD = timedelta(hours=24)


def chart_span(state: OperatorState) -> tuple[datetime, datetime]:
    """It starts on the hour, and moves only once an hour."""
    hour = state.now.replace(minute=0, second=0, microsecond=0)
    first = state.reigns[0][1].replace(minute=0, second=0) if state.reigns else hour - LOOK_BACK
    end = min(state.plan.expires_at, hour + _LOOK_AHEAD) if state.plan else hour
    return min(max(first, hour - LOOK_BACK), hour), max(end, hour + timedelta(hours=1))


class Predictions:
    """Every series is NaN where no plan was in force.

    A plan holds its demand and its pumps' flows and power. Pressures and other flows come from the
    model at the plan's levels, states and demand.
    """

    def __init__(self, state: OperatorState, metered: Sequence[str]) -> None:
        self._site = site = state.site
        start, end = chart_span(state)
        self.times = [start + n * SLOT for n in range((end - start) // SLOT)]
        self._plans = [_plan_at(state, time) for time in self.times]
        self.demand_m3s = self._series(planned_demand_m3s)
        self._is_planned = np.array([plan is not None for plan in self._plans])
        is_known = np.isfinite(self.demand_m3s)
        filler_m3s = self.demand_m3s[is_known].mean() if is_known.any() else np.nan
        filled = np.where(is_known, self.demand_m3s, filler_m3s).tolist()
        self._demand = demand_series(site, filled, SLOT.seconds)
        self._links = [link for link in metered if link not in site.pumps]
        horizon_s = len(self.times) * SLOT.seconds
        scenario = Scenario(site.clock, start, horizon_s, SLOT.seconds, forecasts=self._demand)
        states = [_planned_state(site, *each) for each in zip(self._plans, self.times, strict=True)]
        solved = solve_states(site.network, scenario, states, self._links)
        self.pressure_m = np.where(self._is_planned[:, None], solved.pressure_m, np.nan)
        self._flow_m3s = np.where(self._is_planned[:, None], solved.flow_m3s, np.nan)

    def flow_m3s(self, link: str) -> Floats:
        if link in self._links:
            return self._flow_m3s[:, self._links.index(link)]
        return self._of_pump(link, "flow_lps") / 1000

    def power_kw(self, meter: str) -> Floats:
        settings = self._site.meters[meter]
        other_kw = self._series(lambda _, time: settings.other_load_kw.at(time))
        return sum((self._of_pump(pump, "power_kw") for pump in settings.pumps), other_kw)

    def area_demand_m3s(self, junctions: frozenset[str]) -> Floats:
        offsets_s = [n * SLOT.seconds for n in range(len(self.times))]
        times_s = self._site.clock.model_times_s(self.times[0], offsets_s)
        (m3s,) = zone_demands_m3s(
            self._site.network, times_s, SLOT.seconds, self._demand, [junctions]
        )
        return np.where(self._is_planned, m3s, np.nan)

    def _of_pump(self, pump: str, field: str) -> Floats:
        def value(plan: Plan, time: datetime) -> float:
            steps = getattr(plan.pumps.get(pump), field, None)
            return steps[plan.step_at(time)] if steps else np.nan

        return self._series(value)

    def _series(self, value: Callable[[Plan, datetime], float]) -> Floats:
        pairs = zip(self._plans, self.times, strict=True)
        return np.array([value(plan, time + SLOT / 2) if plan else np.nan for plan, time in pairs])


def _plan_at(state: OperatorState, time: datetime) -> Plan | None:
    middle = time + SLOT / 2
    return next((plan for plan, since, until in state.reigns if since <= middle < until), None)


def _planned_state(site: Site, plan: Plan | None, time: datetime) -> GivenState:
    if plan is None:
        return GivenState({}, {}, {})
    middle = time + SLOT / 2
    return GivenState(
        {
            name: float(np.interp(middle.timestamp(), *predicted(plan, name)))
            for name in plan.tanks.keys() & site.tanks.keys()
        },
        {name: plan.speed_at(name, middle) for name in plan.pumps.keys() & site.pumps.keys()},
        {
            name: plan.valves[name].states[plan.step_at(middle)]
            for name in plan.valves.keys() & set(site.scheduled_valves)
        },
    )
