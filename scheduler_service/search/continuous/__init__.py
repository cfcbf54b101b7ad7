"""Population searches over a box of real numbers.

The calibration algorithms are the five that Attarzadeh, Ziaei, Davary and Fallah Choulabi (2022)
compared, with the defaults of that paper's table 7.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from scheduler_service.search.continuous.bee_colony import bee_colony, improved_bee_colony
from scheduler_service.search.continuous.bee_mating import bee_mating
from scheduler_service.search.continuous.genetic import genetic
from scheduler_service.search.continuous.grey_wolves import grey_wolves
from scheduler_service.search.continuous.imperialists import imperialists
from scheduler_service.search.continuous.krill_herd import krill_herd
from scheduler_service.search.continuous.simulated_annealing import simulated_annealing
from scheduler_service.search.continuous.task import Task, Terminated
from scheduler_service.search.continuous.weeds import weeds

Algorithm = Callable[[Task, np.random.Generator], None]

CALIBRATION_ALGORITHMS: dict[str, Algorithm] = {
    "gwo": grey_wolves,
    "iwo": weeds,
    "ga": genetic,
    "ica": imperialists,
    "sa": simulated_annealing,
}
SIZING_ALGORITHMS: dict[str, Algorithm] = {
    "krill": krill_herd,
    "abc": bee_colony,
    "improved-abc": improved_bee_colony,
    "hbmo": bee_mating,
}


def minimise(algorithm: str, task: Task, rng: np.random.Generator) -> None:
    """The task then holds the best point."""
    with suppress(Terminated):
        (CALIBRATION_ALGORITHMS | SIZING_ALGORITHMS)[algorithm](task, rng)
