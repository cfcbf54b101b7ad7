"""Population searches over a box of real numbers, from papers on calibration and on pipe sizing.

A name that ends in `-paper` has its paper's stated settings. The plain name has settings that do
better with as many evaluations; docs/papers.md compares the two.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from scheduler_service.search.continuous import (
    bee_colony,
    bee_mating,
    genetic,
    grey_wolves,
    imperialists,
    krill_herd,
    simulated_annealing,
    weeds,
)
from scheduler_service.search.continuous.task import Task, Terminated

Search = Callable[[Task, np.random.Generator], None]


@dataclass(frozen=True)
class Algorithm:
    search: Search
    evaluations: int  # in one of its paper's runs
    is_as_stated: bool = False


def _both(name: str, default: Search, stated: Search, evaluations: int) -> dict[str, Algorithm]:
    return {
        name: Algorithm(default, evaluations),
        f"{name}-paper": Algorithm(stated, evaluations, is_as_stated=True),
    }


# The evaluations are from table 8 of Attarzadeh, Ziaei, Davary and Fallah Choulabi (2022).
CALIBRATION_ALGORITHMS = {
    **_both("gwo", grey_wolves.grey_wolves, grey_wolves.stated_grey_wolves, 20_200),
    **_both("iwo", weeds.weeds, weeds.stated_weeds, 26_085),
    **_both("ga", genetic.genetic, genetic.stated_genetic, 11_100),
    **_both("ica", imperialists.imperialists, imperialists.stated_imperialists, 12_071),
    **_both(
        "sa",
        simulated_annealing.simulated_annealing,
        simulated_annealing.stated_simulated_annealing,
        50_100,
    ),
}
SIZING_ALGORITHMS = {
    **_both("krill", krill_herd.krill_herd, krill_herd.stated_krill_herd, 68_000),
    **_both("abc", bee_colony.bee_colony, bee_colony.stated_bee_colony, 8000),
    **_both(
        "improved-abc", bee_colony.improved_bee_colony, bee_colony.stated_improved_bee_colony, 8000
    ),
    "hbmo": Algorithm(bee_mating.bee_mating, 8000),  # its paper states no settings and no budget
}


def minimise(algorithm: str, task: Task, rng: np.random.Generator) -> None:
    """The task then holds the best point."""
    with suppress(Terminated):
        (CALIBRATION_ALGORITHMS | SIZING_ALGORITHMS)[algorithm].search(task, rng)
