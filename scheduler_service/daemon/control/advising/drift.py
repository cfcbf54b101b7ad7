"""Compare the tanks' levels with what the plan predicted."""

from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.daemon.state.tanks.water_balance import predicted_level_m
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

_NOISE = 0.01  # of a tank's range
_DRIFTS_TOLERATED = 2  # beyond this many times the drift that brings a replan, a plan is in doubt


def drifting_tanks(
    site: Site, plan: Plan, tanks: Iterable[str], estimates: Mapping[str, Estimate], now: datetime
) -> list[str]:
    """Those far from their predicted level, or off it and heading for a limit."""

    def drifts(name: str, level_m: float | None) -> bool:
        if level_m is None:
            return False
        gap = _gap(site, plan, name, level_m, now)
        ahead_s = site.service.replan_every_s
        return abs(gap) > site.service.replan_drift or _leaves_band(
            site, plan, name, gap, now, ahead_s
        )

    return [name for name in tanks if drifts(name, estimates[name].level_m)]


def still_holds(site: Site, plan: Plan, tank: str, estimate: Estimate, now: datetime) -> bool:
    """Whether the level is evidence for the plan: near it, or safe until the advice would lapse."""
    if estimate.level_m is None:
        return False
    gap = _gap(site, plan, tank, estimate.level_m, now)
    if abs(gap) <= _DRIFTS_TOLERATED * site.service.replan_drift:
        return True
    # A gap that wide may still be growing, as in a burst, so the band's edge must not be near.
    band = plan.tanks[tank]
    room_m = estimate.level_m - band.min_level_m if gap < 0 else band.max_level_m - estimate.level_m
    is_near = room_m < site.service.replan_drift * site.network.tanks[tank].range_m
    if is_near and (gap < 0 or not site.tanks[tank].may_fill):
        return False
    return not _leaves_band(site, plan, tank, gap, now, 2 * site.service.advice_lasts_s)


def _gap(site: Site, plan: Plan, tank: str, level_m: float, now: datetime) -> float:
    """Measured less predicted, as a share of the tank's range."""
    return (level_m - predicted_level_m(plan, tank, now)) / max(
        site.network.tanks[tank].range_m, 0.01
    )


def _leaves_band(
    site: Site, plan: Plan, tank: str, gap: float, now: datetime, ahead_s: float
) -> bool:
    """Whether the gap, if it lasts, takes the level out of the band where the plan would not."""
    if abs(gap) <= _NOISE:
        return False
    band, range_m = plan.tanks[tank], site.network.tanks[tank].range_m
    soon = (now + n * timedelta(seconds=ahead_s / 4) for n in range(5))
    predicted_m = [predicted_level_m(plan, tank, moment) for moment in soon]
    if gap < 0:
        return min(predicted_m) + gap * range_m < band.min_level_m <= min(predicted_m)
    is_kept = max(predicted_m) <= band.max_level_m and not site.tanks[tank].may_fill
    return is_kept and max(predicted_m) + gap * range_m > band.max_level_m
