"""Compare the tanks' levels with what the plan predicted."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from scheduler_service.daemon.state.levels import Estimate, predicted_level_m
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

_BAND_SLACK = 0.02  # of a tank's range


def drifting_tanks(
    site: Site, plan: Plan, estimates: Mapping[str, Estimate], now: datetime
) -> list[str]:
    """Those far from their predicted level, or off it and heading for a limit."""
    service = site.service
    soon = [now + n * timedelta(seconds=service.replan_every_s / 4) for n in range(5)]

    def drifts(name: str, level_m: float | None) -> bool:
        if level_m is None:
            return False
        range_m, band = site.network.tanks[name].range_m, plan.tanks[name]
        predicted_m = [predicted_level_m(plan, name, moment) for moment in soon]
        gap_m, slack_m = level_m - predicted_m[0], _BAND_SLACK * range_m
        too_low = gap_m < -slack_m and min(predicted_m) + gap_m < band.min_level_m - slack_m
        too_high = gap_m > slack_m and max(predicted_m) + gap_m > band.max_level_m + slack_m
        spills = too_high and not site.tanks[name].may_fill
        return abs(gap_m) > service.replan_drift * range_m or too_low or spills

    return [name for name, estimate in estimates.items() if drifts(name, estimate.level_m)]
