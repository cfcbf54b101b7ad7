"""How well the readings pin down each fitted value."""

from collections.abc import Callable, Sequence

import numpy as np

from scheduler_service.calibration.fitting.fit import Fit, Linearised
from scheduler_service.calibration.result import Estimate
from scheduler_service.hydraulics.solving.simulation import Floats

_ON_BOUND = 2e-3  # of the range
_NUDGE = 1e-4


class Posterior:
    """Each value is judged by itself: that similar pipes or pumps should err alike is no evidence."""

    def __init__(self, fit: Fit, linear: Linearised) -> None:
        parameters, size = fit.parameters, fit.parameters.wander.start
        self.x, self._prior_variance = fit.x[:size], np.diag(fit.stated_covariance)[:size]
        readings, priors = np.split(linear.jacobian, [len(linear.weights)])
        precision = readings.T @ readings
        precision[:size, :size] += np.diag(1 / self._prior_variance)
        precision[size:, size:] += priors[:, size:].T @ priors[:, size:]
        self._covariance = np.linalg.inv(precision)[:size, :size]
        lower, upper = parameters.lower[:size], parameters.upper[:size]
        self._on_bound = np.minimum(self.x - lower, upper - self.x) < _ON_BOUND * (upper - lower)

    def of_factor(self, row: int, value: float) -> Estimate:
        """For a value whose logarithm moves with this parameter."""
        return self._estimate(value, [row], np.array([value or 1.0]))

    def estimate(self, value_at: Callable[[Floats], float], rows: Sequence[int]) -> Estimate:
        """For a value that depends on these parameters."""
        value, steps = value_at(self.x), _NUDGE * np.eye(len(self.x))[list(rows)]
        slopes = np.array([value_at(self.x + step) - value for step in steps]) / _NUDGE
        return self._estimate(value, list(rows), slopes)

    def _estimate(self, value: float, rows: list[int], slopes: Floats) -> Estimate:
        variance = slopes @ self._covariance[np.ix_(rows, rows)] @ slopes
        is_determined = variance < slopes**2 @ self._prior_variance[rows] / 4
        return Estimate.of(value, float(variance) ** 0.5, is_determined, self._on_bound[rows].any())
