"""The artificial bee colony (Karaboga and Basturk 2007), and Najarzadegan and Moeini's improvement.

The settings are those of the latter paper for New York's tunnels.
"""

import numpy as np

from scheduler_service.search.continuous.task import Points, Task

_BEES, _LIMIT = 100, 100
_FIRST_RADIUS, _SHRINKING = 4.0, 0.9
_EMPLOYED_SHARE, _SHOCK_AFTER = 0.3, 15  # the paper leaves these two open


def bee_colony(task: Task, rng: np.random.Generator) -> None:
    colony = _Colony(task, rng, _BEES // 2, changed=7)
    for _ in task.progress():
        colony.forage(radius=1.0)


def improved_bee_colony(task: Task, rng: np.random.Generator) -> None:
    """Unequal groups, a radius that shrinks, and a shock that renews the worse half when stuck."""
    colony = _Colony(task, rng, round(_BEES * _EMPLOYED_SHARE), changed=5)
    radius, stuck_for = _FIRST_RADIUS, 0
    for _ in task.progress():
        before = task.best_cost
        colony.forage(radius)
        radius, stuck_for = radius * _SHRINKING, 0 if task.best_cost < before else stuck_for + 1
        if stuck_for >= _SHOCK_AFTER:
            colony.renew(np.argsort(colony.costs)[len(colony.costs) // 2 :])
            radius, stuck_for = _FIRST_RADIUS, 0


class _Colony:
    def __init__(self, task: Task, rng: np.random.Generator, employed: int, changed: int) -> None:
        self._task, self._rng, self._changed = task, rng, changed
        self._sources = task.random(rng, employed)
        self.costs = task.evaluate(self._sources)
        self._failures = np.zeros(employed, dtype=int)

    def forage(self, radius: float) -> None:
        """The employed bees, the onlookers, and a scout."""
        count = len(self.costs)
        for source in range(count):
            self._visit(source, radius)
        nectar = np.where(self.costs >= 0, 1 / (1 + abs(self.costs)), 1 + abs(self.costs))
        for source in self._rng.choice(count, _BEES - count, p=nectar / nectar.sum()):
            self._visit(source, radius)
        if self._failures.max() > _LIMIT:
            self.renew(np.array([self._failures.argmax()]))

    def renew(self, rows: np.ndarray) -> None:
        fresh = self._task.random(self._rng, len(rows))
        self.costs[rows], self._failures[rows] = self._task.evaluate(fresh), 0
        self._sources[rows] = fresh

    def _visit(self, source: int, radius: float) -> None:
        rng, (count, size) = self._rng, self._sources.shape
        trial: Points = self._sources[source].copy()
        other = self._sources[(source + rng.integers(1, count)) % count]
        moved = rng.permutation(size)[: self._changed]
        trial[moved] += radius * rng.uniform(-1, 1, len(moved)) * (trial - other)[moved]
        (cost,) = self._task.evaluate(trial[None])
        self._failures[source] = 0 if cost < self.costs[source] else self._failures[source] + 1
        if cost <= self.costs[source]:
            self._sources[source], self.costs[source] = trial, cost
