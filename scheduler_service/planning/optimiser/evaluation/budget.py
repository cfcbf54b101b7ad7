"""Count evaluations and time against the limits of one time slice, and keep the best trial."""

import math
import time

from scheduler_service.planning.optimiser.evaluation.coding import CodeTable
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.search.protocol import Bits

# Kept back before the deadline, to even out pump use and verify: seconds, plus whole runs.
_CLOSING_S = 0.05
_CLOSING_RUNS = 5
_MOST_FRESH = 20


class Budget:
    def __init__(
        self, evaluator: Evaluator, deadline: float, max_evaluations: float, timed: bool
    ) -> None:
        """Unless `timed`, algorithms must not size their work by the clock, so that runs repeat."""
        self.evaluator = evaluator
        self.timed = timed
        self.evaluations = 0.0
        self.best: Trial | None = None
        self.fresh: list[Trial] = []  # the latest ones, for whoever can improve on them
        self.lower_bound = -math.inf  # on the objective of every valid schedule
        self._deadline, self._max_evaluations = deadline, max_evaluations

    @property
    def seconds_left(self) -> float:
        """Before the last run must begin, if it is still to be shared out and verified."""
        return self._deadline - time.time() - _CLOSING_S - _CLOSING_RUNS * self.evaluator.run_time_s

    @property
    def evaluations_left(self) -> float:
        return self._max_evaluations - self.evaluations

    @property
    def can_evaluate(self) -> bool:
        return self.evaluations_left >= 1 and self.seconds_left > 0

    @property
    def best_rank(self) -> tuple[float, float]:
        return self.best.rank if self.best else (math.inf, math.inf)

    def simulate(self, schedule: Bits, table: CodeTable | None = None) -> Trial:
        trial = self.evaluator.simulate(schedule, table)
        self.fresh = [*self.fresh[1 - _MOST_FRESH :], trial]
        self.evaluations += 1
        if trial.rank < self.best_rank:
            self.best = trial
        return trial

    def count_steps(self, steps: float) -> None:
        """Simulations of single steps count as their share of a whole evaluation."""
        self.evaluations += steps / self.evaluator.problem.step_count
