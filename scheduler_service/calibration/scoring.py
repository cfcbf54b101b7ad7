"""How far modelled values are from measured ones."""

import numpy as np

from connectors.times import DAY_S
from scheduler_service.calibration.fit import Mask
from scheduler_service.calibration.observations import Observations
from scheduler_service.calibration.result import Errors
from scheduler_service.hydraulics.solving.simulation import Floats

_NEAR_ZERO = 0.02  # of a sensor's mean size; a relative error means nothing there
_MOST_RELATIVE_ERROR = 10.0  # also stands for an instant that does not solve
_MOST_ERROR_M = 1000.0


class Score:
    """Of one set of readings. Inflows worked out from levels help the fit but are not scored."""

    def __init__(self, seen: Observations, readings: Mask, offsets: Floats) -> None:
        self._values = seen.values - offsets
        sizes = np.where(readings, abs(self._values), 0)
        telling = sizes > _NEAR_ZERO * sizes.sum(axis=0) / np.maximum(readings.sum(axis=0), 1)
        self._pressures = readings & seen.is_kind("pressure")
        self._masks = [
            mask for kind in ("pressure", "flow") if (mask := telling & seen.is_kind(kind)).any()
        ]
        self._count = int((readings & ~seen.is_kind("inflow")).sum())

    def mape(self, modelled: Floats) -> float:
        errors = (abs(modelled[mask] / self._values[mask] - 1) for mask in self._masks)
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


def hold_out(seen: Observations, used: Mask, share: float, rng: np.random.Generator) -> Mask:
    """The latest readings, if a whole day then remains to fit the hourly demands on.

    Otherwise a random share of the readings, since no hour could be spared.
    """
    cut_s = seen.time_s[-1] - share * np.ptp(seen.time_s)
    if cut_s - seen.time_s[0] >= DAY_S:
        return used & (seen.time_s > cut_s)[:, None]
    held = np.zeros(used.size, dtype=bool)
    candidates = rng.permutation(np.flatnonzero(used & ~seen.is_kind("inflow")))
    held[candidates[: round(share * len(candidates))]] = True
    return held.reshape(used.shape)
