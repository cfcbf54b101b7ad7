"""Simulated annealing, as a population of independent chains."""

import numpy as np

from scheduler_service.search.continuous.genetic import mutate
from scheduler_service.search.continuous.task import Task

_MOVES = 5  # at each temperature; this gives the paper's 50,100 evaluations


def simulated_annealing(
    task: Task,
    rng: np.random.Generator,
    size: int = 100,
    temperature: float = 10.0,
    cooling: float = 0.99,
) -> None:
    """The paper's temperatures are in the cost's own unit, and end near a third of where they began."""
    points = task.random(rng, size)
    costs = task.evaluate(points)
    for _ in task.progress():
        for _ in range(_MOVES):
            neighbours = mutate(task, rng, points)
            new_costs = task.evaluate(neighbours)
            accepted = rng.random(size) < np.exp(-np.maximum(new_costs - costs, 0) / temperature)
            points[accepted], costs[accepted] = neighbours[accepted], new_costs[accepted]
        temperature *= cooling
