"""How each tank's level should move, given the plan and the pumps that really run."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.hydraulics.analysis.control_zones import Layout
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

_LONGEST_KNOWN = timedelta(minutes=15)  # over a longer gap, what the pumps did is not known
_LEAST_PACE = 0.05 / HOUR_S  # of a tank's range
# Bounds on how fast a level can move. They are wide, so that a burst or a wrong tank area passes.
_FASTEST_FLOW_M_S = 5.0  # in the tank's own pipes
_QUICKEST_EMPTYING_S, _TIMES_THE_PLAN, _TIMES_THE_CURVE = 1800, 5, 2


@dataclass(frozen=True)
class Movement:
    """What is expected of one tank over some time."""

    rise_m: float = 0.0
    is_as_planned: bool = False  # its pumps did what the plan says
    is_fed: bool = True  # some pump that feeds it may have run


def predicted_level_m(plan: Plan, tank: str, moment: datetime) -> float:
    levels_m = plan.tanks[tank].level_m
    steps = min(max((moment - plan.start).total_seconds() / plan.step_s, 0), len(levels_m) - 1)
    before = min(int(steps), len(levels_m) - 2)
    return levels_m[before] + (steps - before) * (levels_m[before + 1] - levels_m[before])


class WaterBalance:
    def __init__(self, site: Site, layout: Layout) -> None:
        self._network, supply = site.network, layout.supply
        self._top_speeds = {name: pump.speed for name, pump in site.pumps.items()}
        self._only_pumped = supply.only_pumped
        self.feeders = {tank: supply.feeders(tank) for tank in site.tanks}
        tanks = site.network.tanks
        self._rise_per_m3: dict[str, dict[str, float]] = {tank: {} for tank in tanks}
        for sign, table in ((1, supply.feeds), (-1, supply.draws)):
            for pump, names in table.items():
                area_m2 = sum(tanks[name].mean_area_m2 for name in names)
                for name in names:
                    self._rise_per_m3[name][pump] = sign / area_m2
        self._pipes_m2 = dict.fromkeys(tanks, 0.0)
        for link in site.network.links.values():
            for name in {link.start, link.end} & tanks.keys():
                is_pump = link.id in site.network.pumps
                self._pipes_m2[name] += math.inf if is_pump else math.pi * link.diameter_m**2 / 4

    def movements(
        self,
        plan: Plan | None,
        running: Mapping[str, bool | None],
        since: datetime,
        now: datetime,
        upset: Collection[str] = (),
    ) -> dict[str, Movement]:
        """`running` is None for a pump whose state is not known.

        `upset` are the tanks that a valve or a speed moves otherwise than planned.
        """
        if plan is None:
            return dict.fromkeys(self.feeders, Movement())
        extra_m3, middle = {}, since + (now - since) / 2
        for pump, is_on in running.items() if now - since <= _LONGEST_KNOWN else ():
            if is_on is not None and is_on != plan.pumps[pump].is_running(middle):
                m3 = self._usual_flow_m3s(plan, pump, middle) * (now - since).total_seconds()
                extra_m3[pump] = m3 if is_on else -m3
        movements = {}
        for tank, per_m3 in self._rise_per_m3.items():
            rise_m = predicted_level_m(plan, tank, now) - predicted_level_m(plan, tank, since)
            rise_m += sum(m3 * per_m3.get(pump, 0) for pump, m3 in extra_m3.items())
            is_fed = any(
                plan.pumps[pump].is_running(middle) if running[pump] is None else running[pump]
                for pump in self.feeders[tank]
            )
            is_as_planned = tank not in upset and not per_m3.keys() & extra_m3.keys()
            movements[tank] = Movement(rise_m, is_as_planned, is_fed)
        return movements

    def usual_pace_m_s(self, plan: Plan | None, tank: str) -> float:
        """The fastest that the plan has the level move."""
        least_m_s = _LEAST_PACE * self._network.tanks[tank].range_m
        if plan is None:
            return least_m_s
        return max(least_m_s, float(abs(np.diff(plan.tanks[tank].level_m)).max()) / plan.step_s)

    def fastest_m_s(
        self, plan: Plan | None, name: str, may_have_run: Collection[str]
    ) -> tuple[float, float]:
        """The fastest that the level could fall, and rise."""
        tank = self._network.tanks[name]
        levels_m, volumes_m3 = np.array(tank.volume_curve).T
        areas_m2 = np.diff(volumes_m3) / np.maximum(np.diff(levels_m), 1e-9)
        area_m2 = max(float(areas_m2.min(initial=tank.mean_area_m2)), 0.1 * tank.mean_area_m2)
        by_habit_m_s = _TIMES_THE_PLAN * self.usual_pace_m_s(plan, name)
        fall_m_s = rise_m_s = min(
            _FASTEST_FLOW_M_S * self._pipes_m2[name] / area_m2,
            max(tank.range_m / _QUICKEST_EMPTYING_S, by_habit_m_s),
        )
        if name in self._only_pumped:
            flows_m3s = (self._most_flow_m3s(p) for p in self.feeders[name] if p in may_have_run)
            rise_m_s = min(rise_m_s, _TIMES_THE_CURVE * sum(flows_m3s) / area_m2)
        return fall_m_s, rise_m_s

    def _usual_flow_m3s(self, plan: Plan, pump: str, moment: datetime) -> float:
        planned, curve = plan.pumps[pump], self._network.pumps[pump].head_curve
        if planned.speeds and planned.flow_lps:  # the guard starts such a pump at its top speed
            return (planned.flow_lps[plan.step_at(moment)] or max(planned.flow_lps)) / 1000 or (
                self._network.pumps[pump].best_flow_m3s * planned.speed
            )
        if seconds := sum((run.end - run.start).total_seconds() for run in planned.runs):
            return planned.volume_m3 / seconds
        return curve[len(curve) // 2][0] if curve else 0.0

    def _most_flow_m3s(self, pump: str) -> float:
        flows_m3s = (flow for flow, _ in self._network.pumps[pump].head_curve)
        return max(flows_m3s, default=math.inf) * max(self._top_speeds[pump], 1)
