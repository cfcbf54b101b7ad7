"""Judge a model by what the planner needs of it: tank levels up to a day ahead."""

import math
from collections import defaultdict

import numpy as np

from connectors.errors import InputError
from connectors.times import DAY_S
from scheduler_service.calibration.readings.measured_run import STEP_S, MeasuredRun
from scheduler_service.calibration.readings.measurements import Measurements
from scheduler_service.calibration.readings.tank_flows import switches_by_tank
from scheduler_service.calibration.result import LevelErrors, TankErrors
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

_MOST_DAYS = 7
_EXACT_WITHIN_S = 120  # a switch whose time is known this well
_LEAST_READINGS = 4


def level_errors_m(
    site: Site, network: Network, measured: Measurements, from_s: float
) -> dict[str, float]:
    """Each tank's RMS error, when the model is set to the measured levels only every 24 hours.

    Pumps and valves do what they really did. Between two readings that differ, the time of a switch
    is not known, and there a tank's error is carried on unchanged. Empty if the model does not run.
    """
    if not (levels := measured.of_kind("level")):
        return {}
    end_s = max(series.time_s[-1] for series in levels)
    from_s = round(max(from_s, end_s - _MOST_DAYS * DAY_S))
    checks_s = np.arange(from_s, end_s + 1, STEP_S).astype(int)
    spans_s = switches_by_tank(site, measured).values()
    vague_s = [
        s[(s[:, 1] - s[:, 0] > _EXACT_WITHIN_S) & (s[:, 1] > from_s)].round() for s in spans_s
    ]
    error_m, found_m = np.zeros(len(network.tanks)), defaultdict[str, list[float]](list)

    def steer(now_s: int, known_m: Floats, modelled_m: Floats) -> Floats:
        if now_s <= from_s:
            return known_m
        is_blind = np.array([((s[:, 0] < now_s) & (now_s <= s[:, 1])).any() for s in vague_s])
        is_seen = ~is_blind & np.isfinite(known_m)
        error_m[is_seen] = (modelled_m - known_m)[is_seen]
        if (now_s - from_s) % STEP_S == 0:
            for name, level_m, each_m in zip(network.tanks, known_m, error_m, strict=True):
                found_m[name] += [] if math.isnan(level_m) else [each_m]
        if (now_s - from_s) % DAY_S == 0:
            error_m[:] = 0
            return known_m
        return np.where(is_blind, known_m + error_m, np.nan)

    stops_s = np.concatenate([checks_s, *(s[s[:, 0] < checks_s[-1], 0] for s in vague_s)])
    try:
        for _ in MeasuredRun(site, network, measured, stops_s).solves(steer):
            pass
    except InputError:
        return {}
    return {
        name: float(np.sqrt(np.mean(np.square(each_m))))
        for name, each_m in found_m.items()
        if len(each_m) >= _LEAST_READINGS
    }


def overall_m(errors_m: dict[str, float]) -> float:
    return float(np.sqrt(np.mean(np.square(list(errors_m.values())))))


def compare_levels(
    site: Site, measured: Measurements, from_s: float, before: Network, after: Network
) -> LevelErrors | None:
    before_m, after_m = (level_errors_m(site, each, measured, from_s) for each in (before, after))
    if not (before_m and after_m):
        return None
    end_s = max(series.time_s[-1] for series in measured.of_kind("level"))
    return LevelErrors(
        hours=round(min(end_s - from_s, _MOST_DAYS * DAY_S) / 3600, 2),
        rmse_before_m=round(overall_m(before_m), 4),
        rmse_after_m=round(overall_m(after_m), 4),
        tanks={
            name: TankErrors(rmse_before_m=round(each_m, 4), rmse_after_m=round(after_m[name], 4))
            for name, each_m in before_m.items()
        },
    )
