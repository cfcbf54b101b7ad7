"""Population searches over a box of real numbers.

These are the five that Attarzadeh, Ziaei, Davary and Fallah Choulabi (2022) compared for
calibration. Their defaults are that paper's table 7.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from scheduler_service.search.continuous.genetic import genetic
from scheduler_service.search.continuous.grey_wolves import grey_wolves
from scheduler_service.search.continuous.imperialists import imperialists
from scheduler_service.search.continuous.simulated_annealing import simulated_annealing
from scheduler_service.search.continuous.task import Spent, Task
from scheduler_service.search.continuous.weeds import weeds

ALGORITHMS: dict[str, Callable[[Task, np.random.Generator], None]] = {
    "gwo": grey_wolves,
    "iwo": weeds,
    "ga": genetic,
    "ica": imperialists,
    "sa": simulated_annealing,
}


def minimise(algorithm: str, task: Task, rng: np.random.Generator) -> None:
    """The task then holds the best point."""
    with suppress(Spent):
        ALGORITHMS[algorithm](task, rng)
