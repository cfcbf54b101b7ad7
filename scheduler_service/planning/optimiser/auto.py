"""The default strategy."""

import numpy as np

from scheduler_service.planning.optimiser.bench import Bench
from scheduler_service.planning.optimiser.guided import GuidedStrategy
from scheduler_service.planning.problem import Schedule


class AutoStrategy:
    def __init__(self, rng: np.random.Generator, lane: int) -> None:
        self._guided = GuidedStrategy(rng)

    def take_turn(self, bench: Bench, starts: list[Schedule]) -> None:
        self._guided.take_turn(bench, starts)
