"""Bounded, regularised, robust least squares, which also learns how noisy the sensors are.

Beside the model's parameters, each pressure gauge has an offset. It is held near zero, where it
stands for errors that more readings do not average out, unless the gauge is known to sit wrong.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from scheduler_service.calibration.fitting import prior
from scheduler_service.calibration.fitting.forward import Forward
from scheduler_service.calibration.fitting.parameters import Parameters
from scheduler_service.calibration.readings.observations import Observations
from scheduler_service.hydraulics.solving.simulation import Floats

Mask = NDArray[np.bool_]

_FIRST_NOISE = {"pressure": 0.3, "flow": 0.03, "inflow": 0.3}  # m, or shares of the typical flow
_LEAST_NOISE = {"pressure": 0.003, "flow": 1e-4, "inflow": 0.01}
_ROBUST_FROM = 3.0  # standard deviations, beyond which a residual counts less than its square
_UNSOLVED = 1e3
_WRONG_HEIGHT_SD_M = 20.0
_MOST_ROUNDS, _STEPS_PER_ROUND = 7, 4
_SAME_SPREAD = 0.3  # of the stated one
_LEAST_READINGS_FOR_OWN_NOISE = 12


class _OutOfBudget(Exception):
    pass


@dataclass(frozen=True)
class Linearised:
    """The whole problem near its solution, in standard deviations, with outliers weighted down."""

    weights: Floats  # for each reading in use
    residuals: Floats  # those readings', then the prior's
    jacobian: Floats


class Fit:
    def __init__(
        self,
        parameters: Parameters,
        seen: Observations,
        forward: Forward,
        is_spent: Callable[[], bool],
    ) -> None:
        self.parameters, self.seen, self.forward, self._is_spent = (
            parameters,
            seen,
            forward,
            is_spent,
        )
        self._gauges = np.flatnonzero(seen.is_kind("pressure"))
        self.x = np.append(parameters.prior, np.zeros(len(self._gauges)))
        self.misplaced: set[int] = set()  # sensors whose offset is free
        self.noise = dict(_FIRST_NOISE)
        typical = np.array(
            [np.median(abs(c[c != 0])) if c.any() else 0 for c in np.nan_to_num(seen.values).T]
        )
        self._scales = np.where(seen.is_kind("pressure"), 1.0, np.maximum(typical, 1e-3))
        self._spreads = [spread for spread in parameters.spreads() if len(spread.rows)]
        self._own_noise = np.ones(len(seen.sensors))  # against that of its kind
        self.stated_covariance = self._set_prior(np.ones(len(self._spreads)))
        self._slopes: Floats | None = None
        self.is_cut_short = False

    @property
    def sigmas(self) -> Floats:
        return (
            self._scales
            * self._own_noise
            * [self.noise[sensor.kind] for sensor in self.seen.sensors]
        )

    def offsets(self, x: Floats | None = None) -> Floats:
        """By sensor: how much higher it reads than it should."""
        offsets = np.zeros(len(self.seen.sensors))
        offsets[self._gauges] = (self.x if x is None else x)[len(self.parameters.prior) :]
        return offsets

    def deviations(self, x: Floats | None = None) -> Floats:
        """By instant and sensor: modelled less measured, in standard deviations."""
        x = self.x if x is None else x
        return self.standardise(self.forward.predict(x) + self.offsets(x) - self.seen.values)

    def standardise(self, errors: Floats) -> Floats:
        return np.nan_to_num(errors / self.sigmas, nan=_UNSOLVED).clip(-1e5, 1e5)

    def cost(self, x: Floats, used: Mask) -> float:
        return float(robust(self.deviations(x)[used]).sum() + (self._prior_residuals(x) ** 2).sum())

    def solve(self, used: Mask) -> None:
        """Take a few steps, estimate the noise and the prior afresh, and repeat until all settle."""
        if self._slopes is None:
            self._widen_noise(used)
        for _ in range(_MOST_ROUNDS):
            try:
                converged = self._descend(used)
            except _OutOfBudget:
                self.is_cut_short = True
                return
            before = dict(self.noise)
            self.estimate_noise(used)
            is_settled = self._learn_prior(used) and converged
            if is_settled and all(0.7 < self.noise[kind] / before[kind] < 1.4 for kind in before):
                return

    def restart(self) -> None:
        self.x, self._slopes = np.zeros(len(self.x)), None
        self._set_prior(np.ones(len(self._spreads)))
        self.forget_noise()

    def forget_noise(self) -> None:
        """Give outliers their say again, so that a fit bent by wrong inputs can leave its rut."""
        self._own_noise = np.maximum(self._own_noise, 1)
        self.noise = {kind: max(self.noise[kind], first) for kind, first in _FIRST_NOISE.items()}

    def linearise(self, used: Mask, afresh: bool = False) -> Linearised:
        if afresh or self._slopes is None:
            self._slopes = self.forward.jacobian(self.x)
        deviations = self.deviations()[used]
        weights = (1 + (deviations / _ROBUST_FROM) ** 2) ** -0.5
        jacobian = self._jacobian(self._slopes, used)
        jacobian[: len(weights)] *= weights[:, None]
        return Linearised(
            weights, np.append(weights * deviations, self._prior_residuals(self.x)), jacobian
        )

    def open_minded(self, used: Mask) -> tuple[Floats, Floats]:
        """The slopes of all readings, and the parameters' covariance given these and the stated prior."""
        linear, size = self.linearise(used), len(self.parameters.prior)
        assert self._slopes is not None
        readings = linear.jacobian[: len(linear.weights)]
        priors = np.linalg.inv(self.stated_covariance), np.diag(self._offset_weights() ** 2)
        return self._slopes, np.linalg.inv(readings.T @ readings + block_diag(*priors))[
            :size, :size
        ]

    def _set_prior(self, scales: Floats) -> Floats:
        covariance = prior.covariance(self._spreads, scales, len(self.parameters.prior))
        self._prior_scales, self._prior_root = scales, np.linalg.inv(np.linalg.cholesky(covariance))
        return covariance

    def _learn_prior(self, used: Mask) -> bool:
        """True if it has hardly changed."""
        linear, before = self.linearise(used), self._prior_scales
        readings, size = linear.jacobian[: len(linear.weights)], len(self.parameters.prior)
        aims = readings @ self.x - linear.residuals[: len(readings)]
        curvature, pull = readings.T @ readings, readings.T @ aims
        offsets = curvature[size:, size:] + np.diag(self._offset_weights() ** 2)
        through_offsets = np.linalg.solve(offsets, curvature[size:, :size]).T
        self._set_prior(
            prior.likeliest_scales(
                self._spreads,
                curvature[:size, :size] - through_offsets @ curvature[size:, :size],
                pull[:size] - through_offsets @ pull[size:],
            )
        )
        return bool(abs(np.sqrt(self._prior_scales) - np.sqrt(before)).max() < _SAME_SPREAD)

    def _descend(self, used: Mask) -> bool:
        count, lowest = int(used.sum()), np.inf

        def residuals(x: Floats) -> Floats:
            nonlocal lowest
            if self._is_spent():
                raise _OutOfBudget
            found = np.append(self.deviations(x)[used], self._prior_residuals(x))
            if (cost := loss(found**2)[0].sum()) < lowest:
                self.x, lowest = x.copy(), cost
            return found

        def jacobian(x: Floats) -> Floats:
            if self._is_spent():
                raise _OutOfBudget
            self._slopes = self.forward.jacobian(x)
            return self._jacobian(self._slopes, used)

        def loss(squares: Floats) -> Floats:
            """Cauchy's on the readings, and plain squares on the prior. Its curvature is left out,
            which makes each step a reweighted least-squares one and keeps it well conditioned."""
            values, slopes = squares.copy(), np.ones(len(squares))
            values[:count] = robust(np.sqrt(squares[:count]))
            slopes[:count] = 1 / (1 + squares[:count] / _ROBUST_FROM**2)
            return np.array([values, slopes, 0 * squares])

        free = np.full(len(self._gauges), np.inf)
        bounds = np.append(self.parameters.lower, -free), np.append(self.parameters.upper, free)
        start = self.x.clip(*bounds)
        result = least_squares(
            residuals,
            start,
            jacobian,
            bounds,
            ftol=3e-3,
            xtol=1e-6,
            loss=loss,
            max_nfev=1 + _STEPS_PER_ROUND,
        )
        return bool(result.status > 0)

    def estimate_noise(self, used: Mask) -> None:
        """From the median residual, allowing for how much of each reading the fit has absorbed."""
        linear = self.linearise(used)
        count = len(linear.weights)
        leverage = (np.linalg.qr(linear.jacobian)[0][:count] ** 2).sum(axis=1)
        spread = abs(linear.residuals[:count] / linear.weights) / np.sqrt(
            np.maximum(1 - leverage, 1e-3)
        )
        columns = np.nonzero(used)[1]
        kinds = np.array([sensor.kind for sensor in self.seen.sensors])[columns]
        informative = (
            self.seen.values[used] != 0
        )  # a stopped pump's flow is exact, and says nothing of noise
        for kind, least in _LEAST_NOISE.items():
            if (mine := (kinds == kind) & informative).sum() >= 4:
                ratio = float(np.clip(1.48 * np.median(spread[mine]), 0.1, 10))
                before, self.noise[kind] = self.noise[kind], max(least, self.noise[kind] * ratio)
                spread[kinds == kind] *= before / self.noise[kind]
        for tank in np.flatnonzero(self.seen.is_kind("inflow")):  # its noise goes with its area
            if (mine := columns == tank).sum() >= _LEAST_READINGS_FOR_OWN_NOISE:
                own = self._own_noise[tank] * 1.48 * np.median(spread[mine])
                self._own_noise[tank] = np.clip(
                    own, _LEAST_NOISE["inflow"] / self.noise["inflow"], 10
                )

    def _widen_noise(self, used: Mask) -> None:
        """Far from the data, no reading may look like an outlier yet."""
        deviations = abs(self.deviations())
        for kind in self.noise:
            if (mine := used & self.seen.is_kind(kind)).any():
                self.noise[kind] *= max(1.0, float(np.median(deviations[mine])) / _ROBUST_FROM)

    def _offset_weights(self) -> Floats:
        is_free = np.isin(self._gauges, list(self.misplaced))
        return 1 / np.where(is_free, _WRONG_HEIGHT_SD_M, self.noise["pressure"] / 2)

    def _prior_residuals(self, x: Floats) -> Floats:
        model, offsets = np.split(x, [len(self.parameters.prior)])
        return np.append(
            self._prior_root @ (model - self.parameters.prior), offsets * self._offset_weights()
        )

    def _jacobian(self, slopes: Floats, used: Mask) -> Floats:
        sensors = np.nonzero(used)[1]
        readings = (
            np.hstack([slopes[used], sensors[:, None] == self._gauges]) / self.sigmas[sensors, None]
        )
        return np.vstack([readings, block_diag(self._prior_root, np.diag(self._offset_weights()))])


def robust(deviations: Floats) -> Floats:
    return _ROBUST_FROM**2 * np.log1p((deviations / _ROBUST_FROM) ** 2)
