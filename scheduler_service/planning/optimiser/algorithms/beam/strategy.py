"""Run beam passes, and build the table of costs to go that guides the better ones."""

import math

import numpy as np

from scheduler_service.planning.optimiser.algorithms.beam.cost_to_go import CostToGo, coarse_points
from scheduler_service.planning.optimiser.algorithms.beam.paths import Options
from scheduler_service.planning.optimiser.algorithms.beam.search import SORTING_EFFORT_S, Beam
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial

# Tuning values, chosen by trial on the benchmark cases.
_MOST_ROWS = 8
_PASS_EFFORT_S = 2.5
_MOST_PATH_STEPS = 3e6
_FIRST_WIDTH_SHARE = 0.1  # a quick pass gives the next one a cost to beat
_TABLE_CHANCE = 0.7  # that a later pass is guided by the table, and not by the best plan
_TABLE_SHARE = 0.5  # of the evaluations that are left, at most


class BeamStrategy:
    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._rng, self._options = rng, Options(evaluator)
        steps = evaluator.problem.step_count
        path_s = 0.4 * len(self._options.kind_bits) * evaluator.run_effort_s
        path_s += len(self._options.bits) * steps * SORTING_EFFORT_S
        self.width = int(min(_PASS_EFFORT_S / path_s, _MOST_PATH_STEPS / steps))
        has_table = coarse_points(evaluator, self._options) and steps > 1
        self.table = CostToGo(evaluator, self._options) if has_table else None
        self._beam: Beam | None = None
        self._passes = 0

    def is_urgent(self, best: Trial) -> bool:
        """With one tank, its first passes are likely to end the search."""
        return self.table is not None and self.table.is_sharp and self._passes < 3

    @staticmethod
    def suits(evaluator: Evaluator) -> bool:
        return evaluator.coding.row_count <= _MOST_ROWS

    def work(self, budget: Budget, best: Trial) -> float:
        table, steps = self.table, budget.evaluator.problem.step_count
        if table is not None and not table.is_complete:
            if table.step_simulations / steps < _TABLE_SHARE * budget.evaluations_left:
                return table.add_step(budget, best) + 3e-4
            return 0.01
        if self._beam is None:
            self._beam = self._next_pass(budget.evaluator, best)
            self._passes += 1
        effort_s, is_over = self._beam.advance(budget, best)
        if is_over:
            self._beam = None
        return effort_s + 3e-4

    def _next_pass(self, evaluator: Evaluator, best: Trial) -> Beam:
        options, width, rng = self._options, max(self.width, 1), self._rng
        if self.table is not None and (self._passes < 2 or rng.random() < _TABLE_CHANCE):
            width = width if self._passes else math.ceil(_FIRST_WIDTH_SHARE * width)
            return Beam(evaluator, options, width, rng, self.table)
        # Where every path might fit, an unguided pass finds the optimum.
        kinds = len(options.kind_bits)
        is_tiny = evaluator.problem.step_count * math.log(kinds) < math.log(30 * width)
        is_guided = best.violation == 0 and not (is_tiny and self._passes == 0)
        return Beam(evaluator, options, width, rng, best if is_guided else None)
