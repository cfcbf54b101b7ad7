"""The artificial bee colony (Karaboga and Basturk 2007), and Najarzadegan and Moeini's improvement.

The employed bees fly together, and then the onlookers. The improved colony has unequal groups, a
radius that shrinks, and a shock that renews its worse half when it is stuck.
"""

import math
from dataclasses import dataclass

import numpy as np

from scheduler_service.search.continuous.steps import Rows, others, so_many_genes, some_genes
from scheduler_service.search.continuous.task import Points, Task, roulette

_SHRINKING = 0.9  # of the radius, in each cycle
_GENES_CHANGED, _SELECTION_PRESSURE = 0.4, 3.0  # chosen by trial, like the default colonies


@dataclass(frozen=True, kw_only=True)
class Colony:
    employed: int
    onlookers: int
    limit: int = 100  # failures, after which a scout replaces a source
    changed: int | None = None  # genes in each visit; None for a share of them
    by_rank: bool = True  # how onlookers choose; otherwise by nectar
    stray: float = 0.0  # of the range: a random step in about one gene, which frees a settled one
    pull: float = 0.0  # of an onlooker towards the best source
    first_radius: float = 1.0
    last_radius: float = 1.0
    shock_after: float = math.inf  # cycles without a gain

    def __call__(self, task: Task, rng: np.random.Generator) -> None:
        sources, radius, stuck_for = _Sources(self, task, rng), self.first_radius, 0
        for _ in task.progress():
            before = sources.costs.min()
            sources.visit(np.arange(self.employed), radius, pull=0)
            sources.visit(sources.chosen_by_onlookers(), radius, self.pull)
            radius = max(radius * _SHRINKING, self.last_radius)
            stuck_for = 0 if sources.costs.min() < before else stuck_for + 1
            if stuck_for >= self.shock_after:
                sources.renew(np.argsort(sources.costs)[self.employed // 2 :])
                radius, stuck_for = self.first_radius, 0
            elif sources.failures.max() > self.limit:
                sources.renew(np.array([sources.failures.argmax()]))


bee_colony = Colony(employed=10, onlookers=10, limit=1000, stray=0.05)
improved_bee_colony = Colony(
    employed=16, onlookers=32, stray=0.05, pull=1.5, first_radius=1.5, shock_after=40
)
# The paper's table 2, for New York. It leaves open the improved groups and when the shock comes.
stated_bee_colony = Colony(employed=50, onlookers=50, changed=7, by_rank=False)
stated_improved_bee_colony = Colony(
    employed=30,
    onlookers=70,
    changed=5,
    by_rank=False,
    first_radius=4.0,
    last_radius=0.0,
    shock_after=15,
)


class _Sources:
    def __init__(self, colony: Colony, task: Task, rng: np.random.Generator) -> None:
        self._colony, self._task, self._rng = colony, task, rng
        self._points = task.random(rng, colony.employed)
        self.costs = task.evaluate(self._points)
        self.failures = np.zeros(colony.employed, dtype=int)

    def chosen_by_onlookers(self) -> Rows:
        """Nectar hardly tells valid designs apart, since their costs differ by a few percent."""
        if self._colony.by_rank:
            weights = roulette(self.costs.argsort().argsort().astype(float), _SELECTION_PRESSURE)
        else:
            weights = np.where(self.costs >= 0, 1 / (1 + abs(self.costs)), 1 + abs(self.costs))
        return self._rng.choice(len(weights), self._colony.onlookers, p=weights / weights.sum())

    def visit(self, rows: Rows, radius: float, pull: float) -> None:
        trials = self._near(rows, radius, pull)
        for row, trial, cost in zip(rows, trials, self._task.evaluate(trials), strict=True):
            self.failures[row] = 0 if cost < self.costs[row] else self.failures[row] + 1
            if cost <= self.costs[row]:
                self._points[row], self.costs[row] = trial, cost

    def renew(self, rows: Rows) -> None:
        fresh = self._task.random(self._rng, len(rows))
        self.costs[rows], self.failures[rows] = self._task.evaluate(fresh), 0
        self._points[rows] = fresh

    def _near(self, rows: Rows, radius: float, pull: float) -> Points:
        colony, rng, points = self._colony, self._rng, self._points[rows]
        shape, partners = points.shape, self._points[others(rng, rows, colony.employed)]
        moves = radius * rng.uniform(-1, 1, shape) * (points - partners)
        moves += pull * rng.random(shape) * (self._points[self.costs.argmin()] - points)
        if colony.changed is None:
            moves *= some_genes(rng, shape, _GENES_CHANGED)
        else:
            moves *= so_many_genes(rng, shape, colony.changed)
        straying = rng.random(shape) < 1 / shape[1]
        return points + moves + straying * rng.normal(size=shape) * colony.stray * self._task.span
