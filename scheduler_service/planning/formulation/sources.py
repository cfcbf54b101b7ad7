"""Each source's limits on the simulation's clock."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from itertools import pairwise
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats, History
from scheduler_service.site.equipment import SourceSettings, SourceUse

LICENCE_TOLERANCE_M3 = 0.05  # EPANET lets a trace through a closed link
FLOW_TOLERANCE_M3S = 1e-5
LEAST_CHANGE_M3S = 1e-4


@dataclass(frozen=True)
class Allowance:
    """What is left of a limit that counts over a day or a year, for the plan's part of it."""

    limit: Literal["max_m3_per_day", "max_m3_per_year", "max_changes"]
    start_s: int
    end_s: int
    left: float


@dataclass(frozen=True)
class SourceLimits:
    settings: SourceSettings
    use: SourceUse
    allowances: tuple[Allowance, ...]

    def left(self, limit: str) -> float | None:
        """At the plan's start."""
        return next((each.left for each in self.allowances if each.limit == limit), None)


def source_limits(
    source: SourceSettings, use: SourceUse, start: datetime, horizon_s: int, zone: ZoneInfo
) -> SourceLimits:
    def spans(renewals: list[datetime]) -> list[tuple[int, int]]:
        edges_s = (round((moment.astimezone(UTC) - start).total_seconds()) for moment in renewals)
        return list(pairwise([0, *(s for s in edges_s if 0 < s < horizon_s), horizon_s]))

    today = start.astimezone(zone).date()
    days = spans([datetime.combine(today + timedelta(days=n), time(), zone) for n in range(1, 9)])
    years = spans([source.licence_year(start, zone)[1]])
    allowances: list[Allowance] = []
    if (most := source.max_m3_per_day) is not None:
        allowances += _allowances("max_m3_per_day", days, most, use.today_m3)
    if (most := source.max_m3_per_year) is not None:
        allowances += _allowances("max_m3_per_year", years, most, use.this_year_m3)
    if (most := source.max_changes) is not None:
        allowances += _allowances("max_changes", days, most, use.changes_today)
    return SourceLimits(source, use, tuple(allowances))


def _allowances(
    limit: Literal["max_m3_per_day", "max_m3_per_year", "max_changes"],
    spans: list[tuple[int, int]],
    most: float,
    used: float,
) -> list[Allowance]:
    return [Allowance(limit, a, b, most if a else max(0.0, most - used)) for a, b in spans]


def outflow_m3s(run: History) -> Floats:
    """By instant and reservoir. Water that runs back into one earns nothing."""
    return run.reservoir_supply_m3s.clip(0)


def is_change(held_m3s: float, flow_m3s: float, steady_within: float) -> bool:
    """`held_m3s` is the flow at the last change, so a slow ramp counts in the end."""
    return abs(flow_m3s - held_m3s) > max(steady_within * max(flow_m3s, held_m3s), LEAST_CHANGE_M3S)


def changing_steps(source: SourceLimits, step_flows_m3s: Floats) -> list[int]:
    held_m3s = float(step_flows_m3s[0]) if source.use.flow_m3s is None else source.use.flow_m3s
    steps = []
    for step, flow_m3s in enumerate(np.asarray(step_flows_m3s).tolist()):
        if is_change(held_m3s, flow_m3s, source.settings.steady_within):
            steps.append(step)
            held_m3s = flow_m3s
    return steps
