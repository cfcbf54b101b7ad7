"""Where a strategy works during one turn: the evaluator, a budget, and the best result so far."""

import math
import time
from typing import Protocol

import numpy as np

from scheduler_service.planning.formulation.problem import Schedule
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial

_CLOSING_S = 0.05
_CLOSING_RUNS = 5


class Bench:
    def __init__(
        self, evaluator: Evaluator, deadline: float, allowance: float, timed: bool
    ) -> None:
        """Unless `timed`, the deadline may stop work but must not shape it."""
        self.evaluator = evaluator
        self.timed = timed
        self.evaluations = 0.0
        self.best: Trial | None = None
        self.exhausted = False  # every schedule has been considered
        self._deadline, self._allowance = deadline, allowance

    @property
    def seconds_left(self) -> float:
        """Before the last run must begin, if it is still to be shared out and verified."""
        return self._deadline - time.time() - _CLOSING_S - _CLOSING_RUNS * self.evaluator.run_time_s

    @property
    def evaluations_left(self) -> float:
        return self._allowance - self.evaluations

    @property
    def is_open(self) -> bool:
        return self.evaluations_left >= 1 and self.seconds_left > 0

    @property
    def best_rank(self) -> tuple[float, float]:
        return self.best.rank if self.best else (math.inf, math.inf)

    def simulate(self, schedule: Schedule) -> Trial:
        trial = self.evaluator.simulate(schedule)
        self.evaluations += 1
        if trial.rank < self.best_rank:
            self.best = trial
        return trial

    def count_steps(self, steps: float) -> None:
        """Simulations of single steps count as their share of a whole evaluation."""
        self.evaluations += steps / self.evaluator.problem.step_count


class Strategy(Protocol):
    def work(self, bench: Bench, best: Trial) -> float:
        """Do a short piece of work, given the best trial known. Returns its nominal seconds."""


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
