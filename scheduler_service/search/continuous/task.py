"""A function to minimise within bounds, with its budget and its best point so far."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.float64]


class Terminated(Exception):
    """The evaluation limit is reached, or the caller asked to stop."""


class Task:
    def __init__(
        self,
        cost: Callable[[Points], float],
        lower: Points,
        upper: Points,
        max_evaluations: int,
        should_stop: Callable[[], bool] = bool,
    ) -> None:
        self._cost, self._most, self._should_stop = cost, max_evaluations, should_stop
        self.lower, self.upper, self.span = lower, upper, upper - lower
        self.evaluations = 0
        self.best, self.best_cost = (lower + upper) / 2, math.inf

    def random(self, rng: np.random.Generator, count: int) -> Points:
        return self.lower + self.span * rng.random((count, len(self.lower)))

    def evaluate(self, points: Points) -> Points:
        """Move the points inside the bounds, in place, and cost them. Raises Terminated."""
        costs = np.empty(len(np.clip(points, self.lower, self.upper, out=points)))
        for row, point in enumerate(points):
            if self.evaluations == self._most or self._should_stop():
                raise Terminated
            costs[row] = cost = self._cost(point)
            self.evaluations += 1
            if cost < self.best_cost:
                self.best, self.best_cost = point.copy(), cost
        return costs

    def progress(self) -> Iterator[float]:
        """The share of the evaluations spent, once for each iteration that they allow."""
        while self.evaluations < self._most:
            yield self.evaluations / self._most


def roulette(costs: Points, pressure: float) -> Points:
    """Chances that fall exponentially with cost."""
    weights = np.exp(-pressure * (costs - costs.min()) / (np.ptp(costs) or 1.0))
    return weights / weights.sum()


def fittest(points: Points, costs: Points, count: int) -> tuple[Points, Points]:
    order = np.argsort(costs, kind="stable")[:count]
    return points[order], costs[order]
