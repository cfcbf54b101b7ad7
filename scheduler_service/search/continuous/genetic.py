"""A real-coded genetic algorithm: roulette selection, blend crossover and Gaussian mutation."""

import numpy as np

from scheduler_service.search.continuous.task import Points, Task, fittest, roulette

_CROSSOVER_SHARE, _MUTATION_SHARE, _GENES_MUTATED = 0.7, 0.3, 0.1
_SELECTION_PRESSURE = 4.0
_BLEND_BEYOND = 0.4  # how far outside its parents a child may lie
_MUTATION_SPREAD = 0.1  # of the range


def genetic(task: Task, rng: np.random.Generator, size: int = 100) -> None:
    members = task.random(rng, size)
    costs = task.evaluate(members)
    for _ in task.progress():
        pairs = (2, round(_CROSSOVER_SHARE * size / 2))
        mothers, fathers = members[rng.choice(size, pairs, p=roulette(costs, _SELECTION_PRESSURE))]
        blend = rng.uniform(-_BLEND_BEYOND, 1 + _BLEND_BEYOND, mothers.shape) * (fathers - mothers)
        mutants = mutate(task, rng, members[rng.integers(size, size=round(_MUTATION_SHARE * size))])
        children = np.vstack([mothers + blend, fathers - blend, mutants])
        child_costs = task.evaluate(children)
        members, costs = fittest(
            np.vstack([members, children]), np.append(costs, child_costs), size
        )


def mutate(task: Task, rng: np.random.Generator, points: Points) -> Points:
    """Copies in which a tenth of the genes, and at least one, have moved."""
    draws = rng.random(points.shape)
    chosen = (draws < _GENES_MUTATED) | (draws == draws.min(axis=1, keepdims=True))
    return points + chosen * rng.normal(size=points.shape) * _MUTATION_SPREAD * task.span
