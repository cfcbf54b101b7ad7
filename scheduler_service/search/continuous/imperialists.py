"""The imperialist competitive algorithm: colonies move towards their rulers, and empires compete."""

from collections.abc import Callable

import numpy as np

from scheduler_service.search.continuous.steps import Rows, fixed_step, shrinking_step
from scheduler_service.search.continuous.task import Points, Task, fittest, roulette

_ASSIMILATION, _COLONY_WEIGHT = 1.5, 0.01  # the paper's beta and zeta
_STATED_REVOLUTION_RATE = 0.1  # the paper gives none


def imperialists(task: Task, rng: np.random.Generator) -> None:
    """Few countries, all of which revolt in each round, ever less far."""
    _compete(task, rng, 20, 4, 1.0, lambda count, spent: shrinking_step(task, rng, count, spent))


def stated_imperialists(task: Task, rng: np.random.Generator) -> None:
    _compete(
        task, rng, 100, 20, _STATED_REVOLUTION_RATE, lambda count, _: fixed_step(task, rng, count)
    )


def _compete(
    task: Task,
    rng: np.random.Generator,
    size: int,
    empires: int,
    revolution_rate: float,
    revolt: Callable[[int, float], Points],
) -> None:
    countries = task.random(rng, size)
    countries, costs = fittest(countries, task.evaluate(countries), size)
    ruler = np.append(
        np.arange(empires), rng.choice(empires, size - empires, p=roulette(costs[:empires], 1))
    )
    for progress in task.progress():
        is_colony = ruler != np.arange(size)
        revolting = ~is_colony | (rng.random(size) < revolution_rate)
        gaps = countries[ruler] - countries
        moved = countries + _ASSIMILATION * rng.random(gaps.shape) * gaps
        moved[revolting] += revolt(int(revolting.sum()), progress)
        moved_costs = task.evaluate(moved)
        kept = is_colony | (moved_costs < costs)  # a ruler changes only for the better
        countries[kept], costs[kept] = moved[kept], moved_costs[kept]
        for old in np.unique(ruler):  # a colony that has overtaken its ruler takes over
            empire = np.flatnonzero(ruler == old)
            ruler[empire] = empire[costs[empire].argmin()]
        _annex(rng, ruler, costs)


def _annex(rng: np.random.Generator, ruler: Rows, costs: Points) -> None:
    """The weakest empire loses its worst colony to another, or itself if it has none."""
    rulers = np.unique(ruler)
    if len(rulers) == 1:
        return
    subjects = [np.flatnonzero((ruler == r) & (np.arange(len(ruler)) != r)) for r in rulers]
    totals = costs[rulers] + [_COLONY_WEIGHT * costs[s].mean() if len(s) else 0 for s in subjects]
    weakest = totals.argmax()
    winner = rng.choice(np.delete(rulers, weakest), p=roulette(np.delete(totals, weakest), 1))
    lost = subjects[weakest]
    ruler[lost[costs[lost].argmax()] if len(lost) else rulers[weakest]] = winner
