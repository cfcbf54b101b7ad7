"""How far modelled values are from measured ones."""

import numpy as np

from connectors.times import DAY_S
from scheduler_service.calibration.fitting.fit import Mask
from scheduler_service.calibration.readings.observations import Observations
from scheduler_service.calibration.result import Errors, LevelErrors
from scheduler_service.hydraulics.solving.simulation import Floats

_NEAR_ZERO = 0.02  # of a sensor's mean size; a relative error means nothing there
_MOST_RELATIVE_ERROR = 10.0  # also stands for an instant that does not solve
_MOST_ERROR_M = 1000.0
_SHORT_OF_DAYS_S = 3 * 3600  # two days' readings end before the second day does
_REAL_GAIN, _REAL_LEVEL_GAIN, _LEVEL_NOISE_M = 0.05, 0.1, 0.02  # judgements, not measurements


class Score:
    """Of one set of readings. Inflows worked out from levels count only where nothing else does."""

    def __init__(self, seen: Observations, readings: Mask, offsets: Floats) -> None:
        self._values = seen.values - offsets
        sizes = np.where(readings, abs(self._values), 0)
        telling = sizes > _NEAR_ZERO * sizes.sum(axis=0) / np.maximum(readings.sum(axis=0), 1)
        self._pressures = readings & seen.is_kind("pressure")
        self._masks = [
            mask for kind in ("pressure", "flow") if (mask := telling & seen.is_kind(kind)).any()
        ]
        self._count = int(scored(seen, readings).sum())
        self._sizes = abs(self._values)
        if not self._masks and (inflows := readings & seen.is_kind("inflow")).any():
            usual = sizes.sum(axis=0) / np.maximum(readings.sum(axis=0), 1)  # they pass through 0
            self._masks, self._sizes = [inflows], 0 * self._sizes + np.maximum(usual, 1e-4)

    def mape(self, modelled: Floats) -> float:
        errors = (
            abs(modelled[mask] - self._values[mask]) / self._sizes[mask] for mask in self._masks
        )
        return float(sum(np.fmin(error, _MOST_RELATIVE_ERROR).mean() for error in errors))

    def pressure_rmse_m(self, modelled: Floats) -> float | None:
        return rmse((modelled - self._values)[self._pressures]) if self._pressures.any() else None

    def compare(self, before: Floats, after: Floats) -> Errors:
        return Errors(
            readings=self._count,
            mape_before=self.mape(before),
            mape_after=self.mape(after),
            pressure_rmse_before_m=self.pressure_rmse_m(before),
            pressure_rmse_after_m=self.pressure_rmse_m(after),
        )


def rmse(errors: Floats) -> float:
    return float(np.sqrt(np.mean(np.fmin(abs(errors), _MOST_ERROR_M) ** 2))) if len(errors) else 0.0


def scored(seen: Observations, readings: Mask) -> Mask:
    direct = readings & ~seen.is_kind("inflow")
    return direct if direct.any() else readings


def hold_out(
    seen: Observations, used: Mask, share: float, rng: np.random.Generator
) -> tuple[Mask, float | None]:
    """The latest readings, if a day then remains to fit the hourly demands on; and from when.

    With tank levels that is a whole day if possible, since plans look so far ahead. Where no hour
    can be spared, it is a random share of the readings.
    """
    first_s, span_s = seen.time_s[0], np.ptp(seen.time_s)
    cut_s = first_s + (1 - share) * span_s
    if share and seen.is_kind("inflow").any() and span_s >= 2 * DAY_S - _SHORT_OF_DAYS_S:
        cut_s = max(min(cut_s, seen.time_s[-1] - DAY_S), first_s + DAY_S)
    if share and cut_s - first_s >= DAY_S:
        return used & (seen.time_s >= cut_s)[:, None], float(cut_s)
    held = np.zeros(used.size, dtype=bool)
    candidates = rng.permutation(np.flatnonzero(scored(seen, used)))
    held[candidates[: round(share * len(candidates))]] = True
    return held.reshape(used.shape), None


def is_improved(errors: Errors, levels: LevelErrors | None) -> bool:
    """Clearly better on the readings or on the levels ahead, and clearly worse on neither."""
    gains = [(errors.mape_before, errors.mape_after, _REAL_GAIN * errors.mape_before)]
    if levels is not None:
        clear_m = _REAL_LEVEL_GAIN * levels.rmse_before_m + _LEVEL_NOISE_M
        gains.append((levels.rmse_before_m, levels.rmse_after_m, clear_m))
    is_better = any(after < before - clear for before, after, clear in gains)
    return is_better and not any(after > before + clear for before, after, clear in gains)
