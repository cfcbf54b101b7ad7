"""Anneal on a linear stand-in for the network, and correct the stand-in by simulation."""

import numpy as np

from scheduler_service.planning.optimiser.annealer import Course, anneal
from scheduler_service.planning.optimiser.bench import Bench
from scheduler_service.planning.optimiser.sensitivities import Combinations, choose_stride, measure
from scheduler_service.planning.optimiser.surrogate import SurrogateBuilder
from scheduler_service.planning.problem import Schedule


class GuidedStrategy:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def take_turn(self, bench: Bench, starts: list[Schedule]) -> None:
        if not bench.is_open:
            return
        evaluator = bench.evaluator
        combinations = Combinations(evaluator)
        trial = bench.simulate(starts[0])
        pumps, steps = trial.schedule.shape
        for attempt in range(10):
            measured = measure(bench, combinations, trial, choose_stride(evaluator, combinations))
            if measured is None:
                return
            model = SurrogateBuilder(evaluator, combinations, measured).around(
                trial, 0.003 * attempt
            )
            heat = (0.3 if attempt < 2 else 0.05, 0.003)
            course = Course(
                min(300 * pumps * steps, 50_000), heat, (0.5, 10), list(range(pumps)), range(steps)
            )
            found = anneal(
                model, evaluator.switching, combinations, trial.schedule, course, self._rng
            )
            trial = bench.simulate(found.schedule)
