"""The imperialist competitive algorithm: colonies move towards their rulers, and empires compete."""

import numpy as np

from scheduler_service.search.continuous.genetic import mutate
from scheduler_service.search.continuous.task import Task, fittest, roulette

_ASSIMILATION, _COLONY_WEIGHT = 1.5, 0.01  # the paper's beta and zeta
_REVOLUTION_RATE = 0.1


def imperialists(task: Task, rng: np.random.Generator, size: int = 100, empires: int = 20) -> None:
    countries = task.random(rng, size)
    countries, costs = fittest(countries, task.evaluate(countries), size)
    ruler = np.append(
        np.arange(empires), rng.choice(empires, size - empires, p=roulette(costs[:empires], 1))
    )
    for _ in task.progress():
        colonies = np.flatnonzero(ruler != np.arange(size))
        gap = countries[ruler[colonies]] - countries[colonies]
        moved = countries[colonies] + _ASSIMILATION * rng.random(gap.shape) * gap
        revolting = rng.random(len(moved)) < _REVOLUTION_RATE
        moved[revolting] = mutate(task, rng, moved[revolting])
        costs[colonies] = task.evaluate(moved)
        countries[colonies] = moved
        for old in np.unique(ruler):  # a colony that has overtaken its ruler takes over
            empire = np.flatnonzero(ruler == old)
            ruler[empire] = empire[costs[empire].argmin()]
        rulers = np.unique(ruler)
        if len(rulers) == 1:
            continue
        subjects = [np.flatnonzero((ruler == r) & (np.arange(size) != r)) for r in rulers]
        totals = costs[rulers] + [
            _COLONY_WEIGHT * costs[s].mean() if len(s) else 0 for s in subjects
        ]
        weakest = totals.argmax()
        winner = rng.choice(np.delete(rulers, weakest), p=roulette(np.delete(totals, weakest), 1))
        lost = subjects[weakest]
        ruler[lost[costs[lost].argmax()] if len(lost) else rulers[weakest]] = winner
