import numpy as np
import pytest

from scheduler_service.search.continuous import CALIBRATION_ALGORITHMS, SIZING_ALGORITHMS, minimise
from scheduler_service.search.continuous.task import Task

ALGORITHMS = CALIBRATION_ALGORITHMS | SIZING_ALGORITHMS
DEFAULTS = [name for name, each in ALGORITHMS.items() if not each.is_as_stated]


def sphere(x):
    return float(x @ x)


def rastrigin(x):
    return float(10 * len(x) + (x**2 - 10 * np.cos(2 * np.pi * x)).sum())


def rosenbrock(x):
    return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def search(algorithm, cost, size, evaluations, seed=0, box=(-2.0, 5.0)):
    """In a lopsided box, so that a pull towards its middle does not help."""
    task = Task(cost, np.full(size, box[0]), np.full(size, box[1]), evaluations)
    minimise(algorithm, task, np.random.default_rng(seed))
    return task


@pytest.mark.parametrize("algorithm", DEFAULTS)
@pytest.mark.parametrize(
    ("cost", "size", "bound"), [(sphere, 5, 0.01), (rastrigin, 2, 0.1), (rosenbrock, 2, 0.05)]
)
def test_each_algorithm_finds_the_known_minimum(algorithm, cost, size, bound):
    costs = sorted(search(algorithm, cost, size, 4000, seed).best_cost for seed in range(3))
    assert costs[1] < bound


@pytest.mark.parametrize("algorithm", [name for name in DEFAULTS if f"{name}-paper" in ALGORITHMS])
def test_the_default_beats_the_stated_settings_which_beat_chance(algorithm):
    def misfit(x):
        return float(abs(x - np.linspace(60, 140, 20)).mean())

    default, stated = (
        search(name, misfit, 20, 6000, box=(50.0, 150.0))
        for name in (algorithm, f"{algorithm}-paper")
    )
    by_chance = min(map(misfit, stated.random(np.random.default_rng(0), 6000)))
    assert default.best_cost < stated.best_cost < by_chance


@pytest.mark.parametrize("algorithm", DEFAULTS)
def test_a_default_does_as_well_far_from_zero(algorithm):
    task = search(algorithm, lambda x: sphere(x - 1000), 5, 4000, box=(998.0, 1005.0))
    assert task.best_cost < 0.01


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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("evaluations", [1, 900])
def test_one_gene_that_changes_nothing_does_no_harm(algorithm, evaluations):
    task = search(algorithm, lambda _: 0.0, 1, evaluations)
    assert (task.evaluations, task.best_cost) == (evaluations, 0)
