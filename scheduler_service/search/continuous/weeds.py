"""Invasive weeds (Mehrabian and Lucas 2006): fitter plants scatter more seeds, ever closer to home."""

from collections.abc import Callable

import numpy as np

from scheduler_service.search.continuous.steps import shrinking_step
from scheduler_service.search.continuous.task import Points, Task, fittest

_FIRST_SPREAD, _LAST_SPREAD = 0.1, 1e-4  # of the range: the paper's 10 and 0.01 on C from 50 to 150


def weeds(task: Task, rng: np.random.Generator) -> None:
    """Few plants, whose seeds differ from them in a few genes."""
    _colonise(task, rng, 10, 5, lambda count, progress: shrinking_step(task, rng, count, progress))


def stated_weeds(task: Task, rng: np.random.Generator) -> None:
    """Equations 2 and 3. Every gene moves, and the spread falls in a straight line."""

    def scatter(count: int, progress: float) -> Points:
        spread = (1 - progress) * (_FIRST_SPREAD - _LAST_SPREAD) + _LAST_SPREAD
        return rng.normal(size=(count, len(task.span))) * spread * task.span

    _colonise(task, rng, 100, 3, scatter)


def _colonise(
    task: Task,
    rng: np.random.Generator,
    size: int,
    most_seeds: int,
    scatter: Callable[[int, float], Points],
) -> None:
    plants = task.random(rng, size)
    costs = task.evaluate(plants)
    for progress in task.progress():
        fitness = 1 - (costs - costs.min()) / (np.ptp(costs) or 1.0)
        seeds = np.repeat(plants, (most_seeds * fitness).astype(int), axis=0)
        seeds += scatter(len(seeds), progress)
        seed_costs = task.evaluate(seeds)
        plants, costs = fittest(np.vstack([plants, seeds]), np.append(costs, seed_costs), size)
