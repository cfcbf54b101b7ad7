"""One turn of one lane, inside a worker."""

import pickle
import threading
import time

import numpy as np

from scheduler_service.planning.optimiser.auto import AutoStrategy
from scheduler_service.planning.optimiser.bench import Bench, Strategy
from scheduler_service.planning.optimiser.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.even_use import share_evenly
from scheduler_service.planning.optimiser.population import PopulationStrategy
from scheduler_service.planning.optimiser.turn import Find, Turn, TurnResult
from scheduler_service.planning.verify import verify
from scheduler_service.search.binary_ga import BinaryGa
from scheduler_service.search.bitabc import BitAbc

_LEAST_VIOLATION = 1e-9
_held = threading.local()  # the open projects of the latest problem


def take_turn(turn: Turn) -> TurnResult:
    if getattr(_held, "problem", None) != turn.problem:
        _held.evaluator, _held.problem = Evaluator(pickle.loads(turn.problem)), turn.problem
    evaluator: Evaluator = _held.evaluator
    evaluator.forget()
    strategy: Strategy = pickle.loads(turn.strategy) if turn.strategy else _new_strategy(turn)
    bench = Bench(evaluator, turn.deadline, turn.allowance, turn.timed)
    if turn.strategy is None:
        for schedule in turn.starts:
            if bench.is_open:
                bench.simulate(schedule)
    if not (bench.best and bench.best.violation == 0 < turn.rank_to_beat[0]):
        strategy.take_turn(bench, turn.starts)  # unless there is a first valid plan to hand in
    find = None
    if bench.best is not None and bench.best.rank < turn.rank_to_beat:
        find = _confirm(evaluator, bench.best, turn.deadline)
    return TurnResult(
        pickle.dumps(strategy), bench.evaluations, find, bench.exhausted, evaluator.run_effort_s
    )


def _new_strategy(turn: Turn) -> Strategy:
    rng = np.random.default_rng([turn.seed, turn.lane])
    if turn.algorithm == "auto":
        return AutoStrategy(rng, turn.lane)
    return PopulationStrategy(BitAbc if turn.algorithm == "bitabc" else BinaryGa, rng)


def _confirm(evaluator: Evaluator, trial: Trial, deadline: float) -> Find | None:
    schedule = share_evenly(evaluator, trial)
    verified = verify(evaluator.problem, schedule, deadline - time.time())
    if time.time() > deadline:
        return None
    violation = max(trial.violation, _LEAST_VIOLATION) if verified.violations else 0.0
    return Find((violation, trial.objective), trial.schedule, verified)
