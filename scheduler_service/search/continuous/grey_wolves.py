"""Grey wolf optimisation: the pack closes in on its three leaders."""

import numpy as np

from scheduler_service.search.continuous.task import Task, fittest


def grey_wolves(task: Task, rng: np.random.Generator, size: int = 200) -> None:
    pack = task.random(rng, size)
    leaders, leader_costs = fittest(pack, task.evaluate(pack), 3)
    for progress in task.progress():
        a = 2 * (1 - progress)
        reach, pull = (rng.random((3, *pack.shape)) for _ in range(2))
        distance = abs(2 * pull * leaders[:, None] - pack)
        pack = (leaders[:, None] - (2 * a * reach - a) * distance).mean(axis=0)
        costs = task.evaluate(pack)
        leaders, leader_costs = fittest(
            np.vstack([leaders, pack]), np.append(leader_costs, costs), 3
        )
