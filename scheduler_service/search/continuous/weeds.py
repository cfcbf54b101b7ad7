"""Invasive weed optimisation: fitter plants scatter more seeds, ever closer to home."""

import numpy as np

from scheduler_service.search.continuous.task import Task, fittest

_FEWEST_SEEDS, _MOST_SEEDS = 0, 3
_FIRST_SPREAD, _LAST_SPREAD = 0.1, 1e-4  # of the range: the paper's 10 and 0.01 on C from 50 to 150


def weeds(task: Task, rng: np.random.Generator, size: int = 100, exponent: float = 1.0) -> None:
    plants = task.random(rng, size)
    costs = task.evaluate(plants)
    for progress in task.progress():
        spread = (1 - progress) ** exponent * (_FIRST_SPREAD - _LAST_SPREAD) + _LAST_SPREAD
        fitness = 1 - (costs - costs.min()) / (np.ptp(costs) or 1.0)
        counts = (_FEWEST_SEEDS + (_MOST_SEEDS - _FEWEST_SEEDS) * fitness).astype(int)
        seeds = np.repeat(plants, counts, axis=0)
        seeds += rng.normal(size=seeds.shape) * spread * task.span
        seed_costs = task.evaluate(seeds)
        plants, costs = fittest(np.vstack([plants, seeds]), np.append(costs, seed_costs), size)
