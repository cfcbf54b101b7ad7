"""Grey wolf optimisation (Mirjalili et al. 2014): the pack closes in on its three leaders."""

from collections.abc import Callable

import numpy as np

from scheduler_service.search.continuous.steps import shrinking_step
from scheduler_service.search.continuous.task import Points, Task, fittest

_LEADERS = 3
_BLUR = 3.0  # mutation steps; the mean over the leaders shortens each. Chosen by trial


def grey_wolves(task: Task, rng: np.random.Generator) -> None:
    """A small pack, whose aim is blurred by a share of the range, and less as it goes."""

    def spread(leaders: Points, pack: Points, progress: float) -> Points:
        return 2 * abs(leaders + _BLUR * shrinking_step(task, rng, len(pack), progress) - pack)

    _hunt(task, rng, 20, spread)


def stated_grey_wolves(task: Task, rng: np.random.Generator) -> None:
    """Equations 4 to 10. The blur grows with a leader's distance from 0, so the pack settles late."""

    def spread(leaders: Points, pack: Points, progress: float) -> Points:
        return 2 * (1 - progress) * abs(2 * rng.random((_LEADERS, *pack.shape)) * leaders - pack)

    _hunt(task, rng, 200, spread)


def _hunt(
    task: Task,
    rng: np.random.Generator,
    size: int,
    spread: Callable[[Points, Points, float], Points],
) -> None:
    """`spread` says how far from each leader each wolf may land."""
    pack = task.random(rng, size)
    leaders, leader_costs = fittest(pack, task.evaluate(pack), _LEADERS)
    for progress in task.progress():
        reach = spread(leaders[:, None], pack, progress)
        pack = (leaders[:, None] + rng.uniform(-1, 1, reach.shape) * reach).mean(axis=0)
        costs = task.evaluate(pack)
        leaders, leader_costs = fittest(
            np.vstack([leaders, pack]), np.append(leader_costs, costs), _LEADERS
        )
