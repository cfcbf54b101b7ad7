"""One turn of one lane, inside a worker."""

import pickle
import threading
import time

from scheduler_service.planning.optimiser.evaluation.budget import Bench
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.evaluation.even_use import share_evenly
from scheduler_service.planning.optimiser.run.messages import Find, Turn, TurnResult
from scheduler_service.planning.optimiser.run.portfolio import Lane
from scheduler_service.planning.verify import verify

_LEAST_VIOLATION = 1e-9
_held = threading.local()  # the open projects of the latest problem


def take_turn(turn: Turn) -> TurnResult:
    if getattr(_held, "problem", None) != turn.problem:
        _held.evaluator, _held.problem = Evaluator(pickle.loads(turn.problem)), turn.problem
    evaluator: Evaluator = _held.evaluator
    evaluator.forget()
    lane = Lane(evaluator, turn) if turn.lane_state is None else pickle.loads(turn.lane_state)
    bench = Bench(evaluator, turn.deadline, turn.allowance, turn.timed)
    lane.take_turn(bench, turn.starts, has_valid=turn.rank_to_beat[0] == 0)
    find = None
    if bench.best is not None and bench.best.rank < turn.rank_to_beat:
        find = _confirm(evaluator, bench.best, turn.deadline)
    return TurnResult(
        pickle.dumps(lane), bench.evaluations, find, bench.exhausted, evaluator.run_effort_s
    )


def _confirm(evaluator: Evaluator, trial: Trial, deadline: float) -> Find | None:
    schedule = share_evenly(evaluator, trial)
    verified = verify(evaluator.problem, schedule, deadline - time.time())
    if time.time() > deadline:
        return None
    violation = max(trial.violation, _LEAST_VIOLATION) if verified.violations else 0.0
    return Find((violation, trial.objective), trial.schedule, verified)
