"""Simulated annealing of a population, as in Yarpiz's code, whose evaluations the paper's match.

The neighbours of all points are ranked together, and the best compete for the places. A temperature
is a share of a point's cost.
"""

import numpy as np

from scheduler_service.search.continuous.steps import shrinking, shrinking_step
from scheduler_service.search.continuous.task import Points, Task, fittest

_MOVES = 5  # from each point; this gives the paper's 50,100 evaluations
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.1, 1e-5  # chosen by trial
_STATED_TEMPERATURE, _STATED_COOLING = 10.0, 0.99
_GENES_MOVED, _FIRST_STEP, _STEP_DAMPING = 0.5, 0.1, 0.98  # Yarpiz's; the paper is silent


def simulated_annealing(task: Task, rng: np.random.Generator) -> None:
    """Few points, which end cold."""
    points = task.random(rng, 10)
    costs = task.evaluate(points)
    for progress in task.progress():
        steps = shrinking_step(task, rng, _MOVES * len(points), progress)
        temperature = shrinking(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, progress)
        _move(task, rng, points, costs, steps, temperature)


def stated_simulated_annealing(task: Task, rng: np.random.Generator) -> None:
    points = task.random(rng, 100)
    costs = task.evaluate(points)
    shape = _MOVES * len(points), len(task.span)
    for iteration, _ in enumerate(task.progress()):
        step = _FIRST_STEP * _STEP_DAMPING**iteration * task.span
        steps = (rng.random(shape) < _GENES_MOVED) * rng.normal(size=shape) * step
        _move(task, rng, points, costs, steps, _STATED_TEMPERATURE * _STATED_COOLING**iteration)


def _move(
    task: Task,
    rng: np.random.Generator,
    points: Points,
    costs: Points,
    steps: Points,
    temperature: float,
) -> None:
    """Changes `points` and `costs` in place."""
    tried = np.repeat(points, _MOVES, axis=0) + steps
    rivals, rival_costs = fittest(tried, task.evaluate(tried), len(points))
    # Metropolis's rule, turned round so that it divides by nothing.
    taken = rival_costs - costs <= temperature * abs(costs) * rng.exponential(size=len(costs))
    points[taken], costs[taken] = rivals[taken], rival_costs[taken]
