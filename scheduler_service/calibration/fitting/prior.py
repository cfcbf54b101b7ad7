"""How far each kind of parameter is expected to err, and what the readings say about that.

The prior is a sum of spreads, such as "all pipes together" or "this pump alone". Each one's variance
is scaled to make the readings most likely (MacKay's evidence approximation). A spread that the
readings do not need shrinks, and so an error is not smeared over parameters that had no part in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lu_factor, lu_solve

from scheduler_service.hydraulics.solving.simulation import Floats

# Chosen by trial on twins of several networks.
_OWN_WEIGHT = 0.15  # of the stated spread, in parameters' worth of evidence
_LEAST_SCALE = 1e-3
_ROUNDS = 12


@dataclass(frozen=True)
class Spread:
    rows: NDArray[np.int64]  # in the vector of parameters
    covariance: Floats
    most_scale: float = 1.0

    @classmethod
    def shared(
        cls, rows: NDArray[np.int64], labels: np.ndarray, sd: float, most_scale: float = 1.0
    ) -> "Spread":
        """Parameters with the same label err alike."""
        return cls(rows, (labels[:, None] == labels) * sd**2, most_scale)

    @classmethod
    def own(cls, rows: NDArray[np.int64], sd: float, most_scale: float = 1.0) -> "Spread":
        return cls.shared(rows, rows, sd, most_scale)


def covariance(spreads: Sequence[Spread], scales: Floats, size: int) -> Floats:
    total = np.zeros((size, size))
    for spread, scale in zip(spreads, scales, strict=True):
        total[np.ix_(spread.rows, spread.rows)] += scale * spread.covariance
    return total


def likeliest_scales(spreads: Sequence[Spread], curvature: Floats, pull: Floats) -> Floats:
    """For readings y = J x + noise, in standard deviations: `curvature` is J'J and `pull` is J'y."""
    scales, size = np.ones(len(spreads)), len(pull)
    for _ in range(_ROUNDS):
        factors = lu_factor(np.eye(size) + curvature @ covariance(spreads, scales, size))
        seen, unmet = lu_solve(factors, curvature), lu_solve(factors, pull)
        for n, spread in enumerate(spreads):
            rows, scale = spread.rows, scales[n]
            count = max(0, scale * (seen[np.ix_(rows, rows)] * spread.covariance).sum())
            squares = scale**2 * (unmet[rows] @ spread.covariance @ unmet[rows])
            likeliest = (squares + _OWN_WEIGHT * min(scale, 1) ** 0.5) / (count + _OWN_WEIGHT)
            scales[n] = np.clip(likeliest, _LEAST_SCALE, spread.most_scale)
    return scales
