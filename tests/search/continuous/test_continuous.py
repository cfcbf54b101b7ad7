from contextlib import suppress

import numpy as np
import pytest

from scheduler_service.search.continuous import CALIBRATION_ALGORITHMS, SIZING_ALGORITHMS
from scheduler_service.search.continuous.task import Task, Terminated

ALGORITHMS = CALIBRATION_ALGORITHMS | SIZING_ALGORITHMS
# With the papers' settings, annealing never gets cold enough to settle, and krill barely swim.
SETTINGS = {"sa": {"size": 20, "cooling": 0.88}, "krill": {"size": 25, "time_factor": 0.5}}


def sphere(x):
    return float(x @ x)


def rastrigin(x):
    return float(10 * len(x) + (x**2 - 10 * np.cos(2 * np.pi * x)).sum())


def rosenbrock(x):
    return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def search(algorithm, cost, size, evaluations, seed=0):
    """In a lopsided box, so that a pull towards its middle does not help."""
    task = Task(cost, np.full(size, -2.0), np.full(size, 5.0), evaluations)
    with suppress(Terminated):
        ALGORITHMS[algorithm](task, np.random.default_rng(seed), **SETTINGS.get(algorithm, {}))
    return task


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("cost", "size", "bound"), [(sphere, 5, 0.01), (rastrigin, 2, 0.1), (rosenbrock, 2, 0.05)]
)
def test_each_algorithm_finds_the_known_minimum(algorithm, cost, size, bound):
    costs = sorted(search(algorithm, cost, size, 8000, seed).best_cost for seed in range(3))
    assert costs[1] < bound


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_bounds_the_budget_and_the_seed_hold(algorithm):
    tried = []

    def slope(x):
        tried.append(x.copy())
        return float(x.sum())

    task = search(algorithm, slope, 3, 777)
    assert len(tried) == task.evaluations == 777
    assert -2 <= np.min(tried) <= np.max(tried) <= 5
    assert search(algorithm, slope, 3, 777).best.tolist() == task.best.tolist()
