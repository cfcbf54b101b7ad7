"""Run one time slice of one island, inside a worker process."""

import pickle
import threading
import time

from connectors.times import DAY_S
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.evaluation.even_use import share_evenly
from scheduler_service.planning.optimiser.run.compiling import compile_kernels
from scheduler_service.planning.optimiser.run.messages import Incumbent, SliceRequest, SliceResult
from scheduler_service.planning.optimiser.run.portfolio import Portfolio
from scheduler_service.planning.verify import verify

_LEAST_VIOLATION = 1e-9
_held = threading.local()  # the open projects of the latest problem


def run_slice(request: SliceRequest) -> SliceResult:
    if getattr(_held, "problem", None) != request.problem:
        _held.evaluator, _held.problem = Evaluator(pickle.loads(request.problem)), request.problem
    evaluator: Evaluator = _held.evaluator
    if request.must_compile and request.algorithm not in getattr(_held, "compiled", ()):
        compile_kernels(evaluator, request.algorithm, request.island)
        _held.compiled = (request.algorithm, *getattr(_held, "compiled", ()))
    evaluator.forget()
    portfolio = (
        Portfolio(evaluator, request)
        if request.portfolio_state is None
        else pickle.loads(request.portfolio_state)
    )
    budget = Budget(evaluator, request.deadline, request.max_evaluations, request.timed)
    portfolio.run_slice(budget, request.starts, has_valid=request.rank_to_beat[0] == 0)
    incumbent = None
    if budget.best is not None and budget.best.rank < request.rank_to_beat:
        incumbent = _confirm(evaluator, budget.best, request.deadline)
    return SliceResult(
        pickle.dumps(portfolio),
        budget.evaluations,
        incumbent,
        evaluator.simulated_steps
        * evaluator.problem.step_s
        / DAY_S
        * len(evaluator.problem.demand_factors),
        budget.lower_bound,
        evaluator.is_objective_the_cost,
        evaluator.run_effort_s,
    )


def _confirm(evaluator: Evaluator, trial: Trial, deadline: float) -> Incumbent | None:
    schedule = share_evenly(evaluator, trial)
    verified = verify(evaluator.problem, schedule, deadline - time.time())
    if time.time() > deadline:
        return None
    violation = max(trial.violation, _LEAST_VIOLATION) if verified.violations else 0.0
    return Incumbent((violation, trial.objective), trial.codes, verified)
