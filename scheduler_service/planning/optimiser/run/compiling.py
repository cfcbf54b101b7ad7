"""Compile every kernel in a worker's first slice, which alone may overrun the time limit.

A worker that is still compiling at the deadline is killed and saves nothing, so a kernel that is
first needed later in a short search would stall every run.
"""

import math

import numpy as np

from scheduler_service.planning.optimiser.algorithms.annealing.guided import GuidedStrategy
from scheduler_service.planning.optimiser.algorithms.beam import cost_to_go_kernel
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator


def compile_kernels(evaluator: Evaluator, algorithm: str, island: int) -> None:
    """Neighbouring islands begin at opposite ends, and each finds the other's work in the cache."""
    flat_out = np.ones((1, evaluator.coding.row_count, evaluator.problem.step_count), np.uint8)

    def scoring() -> None:
        evaluator.score(flat_out, 0.0, np.full(1, -np.inf))

    def annealing() -> None:
        budget = Budget(evaluator, math.inf, math.inf, timed=False)
        strategy = GuidedStrategy(evaluator, np.random.default_rng(0), True, 0.0)
        strategy.work(budget, budget.simulate(flat_out[0]))

    jobs = [scoring, _tables, annealing] if algorithm == "auto" else [scoring]
    for job in jobs[:: -1 if island % 2 else 1]:
        job()


def _tables() -> None:
    cube, square, row = (np.zeros((0,) * dimensions) for dimensions in (3, 2, 1))
    cost_to_go_kernel.bound_step(cube, cube, row, row, row, row)
    cost_to_go_kernel.estimate_step(cube, 2, 2, square, row, np.zeros((1, 0)), row, row)
    cost_to_go_kernel.look_up(row, 2, square, row)
