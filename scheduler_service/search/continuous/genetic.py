"""A real-coded genetic algorithm: roulette selection, blend crossover and Gaussian mutation."""

from collections.abc import Callable

import numpy as np

from scheduler_service.search.continuous.steps import fixed_step, shrinking_step
from scheduler_service.search.continuous.task import Points, Task, fittest, roulette

_CROSSOVER_SHARE, _MUTATION_SHARE = 0.7, 0.3  # the paper's table 7
# The paper gives neither of these.
_SELECTION_PRESSURE = 4.0
_BLEND_BEYOND = 0.4  # how far outside its parents a child may lie


def genetic(task: Task, rng: np.random.Generator) -> None:
    """A small population, in which every child is both crossed and mutated."""

    def breed(members: Points, costs: Points, progress: float) -> Points:
        children = _crossed(rng, members, costs, len(members) // 2)
        return children + shrinking_step(task, rng, len(children), progress)

    _evolve(task, rng, 16, breed)


def stated_genetic(task: Task, rng: np.random.Generator) -> None:
    def breed(members: Points, costs: Points, _progress: float) -> Points:
        size = len(members)
        mutants = members[rng.integers(size, size=round(_MUTATION_SHARE * size))]
        children = _crossed(rng, members, costs, round(_CROSSOVER_SHARE * size / 2))
        return np.vstack([children, mutants + fixed_step(task, rng, len(mutants))])

    _evolve(task, rng, 100, breed)


def _evolve(
    task: Task,
    rng: np.random.Generator,
    size: int,
    breed: Callable[[Points, Points, float], Points],
) -> None:
    members = task.random(rng, size)
    costs = task.evaluate(members)
    for progress in task.progress():
        children = breed(members, costs, progress)
        child_costs = task.evaluate(children)
        members, costs = fittest(
            np.vstack([members, children]), np.append(costs, child_costs), size
        )


def _crossed(rng: np.random.Generator, members: Points, costs: Points, pairs: int) -> Points:
    """Two children for each pair."""
    chances = roulette(costs, _SELECTION_PRESSURE)
    mothers, fathers = members[rng.choice(len(members), (2, pairs), p=chances)]
    blend = rng.uniform(-_BLEND_BEYOND, 1 + _BLEND_BEYOND, mothers.shape) * (fathers - mothers)
    return np.vstack([mothers + blend, fathers - blend])
