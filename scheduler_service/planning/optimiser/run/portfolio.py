"""Which strategies a lane runs, and how it divides its time between them."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from scheduler_service.planning.formulation.problem import Schedule
from scheduler_service.planning.optimiser.algorithms.annealing.guided import GuidedStrategy
from scheduler_service.planning.optimiser.algorithms.beam import BeamStrategy, affordable_width
from scheduler_service.planning.optimiser.algorithms.population import PopulationStrategy
from scheduler_service.planning.optimiser.evaluation.budget import Bench, Strategy
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.run.messages import Turn
from scheduler_service.search.binary_ga import BinaryGa
from scheduler_service.search.bitabc import BitAbc

_TURN_EFFORT_S = 0.4
_HEAD_START_S = 0.5  # for the guided search, which is quickest to a valid plan
_GA_RUN_EFFORT_S = 0.0125  # beyond it, the GA sees too few candidates to earn a share
_FULL_BEAM_WIDTH = 500
_MOST_BEAM_SHARE = 1.5
_RESCUE_SHARE, _RESCUE_AFTER_RUNS = 0.5, 200  # for the GA, where the stand-in leads nowhere
_LEAST_SHARE = 0.08


@dataclass
class _Member:
    strategy: Strategy
    share: float
    served_s: float  # effort so far, over its share
    only_while_invalid: bool = False


class Lane:
    """Travels between processes, so it holds nothing of EPANET's."""

    def __init__(self, evaluator: Evaluator, turn: Turn) -> None:
        self._best: Trial | None = None
        rng = np.random.default_rng([turn.seed, turn.lane])
        if turn.algorithm != "auto":
            make = partial(BitAbc, **turn.bitabc) if turn.algorithm == "bitabc" else BinaryGa
            population = PopulationStrategy(make, rng)
            self._members = [_Member(population, 1, 0)]
            return
        seconds_left = turn.deadline - time.time() if turn.timed else np.inf
        guided = GuidedStrategy(evaluator, rng, turn.lane == 0, seconds_left)
        self._members = [_Member(guided, 1, 0)]
        if (
            share := min(_MOST_BEAM_SHARE, affordable_width(evaluator) / _FULL_BEAM_WIDTH)
        ) > _LEAST_SHARE:
            self._members.append(_Member(BeamStrategy(rng), share, _HEAD_START_S))
        ga = PopulationStrategy(BinaryGa, rng)
        if evaluator.run_effort_s < _GA_RUN_EFFORT_S:
            self._members.append(_Member(ga, 1, _HEAD_START_S))
        else:
            head_start_s = _RESCUE_AFTER_RUNS * evaluator.run_effort_s
            self._members.append(_Member(ga, _RESCUE_SHARE, head_start_s, only_while_invalid=True))

    def take_turn(self, bench: Bench, starts: list[Schedule], has_valid: bool) -> None:
        """Work briefly. `starts` are the best schedules that other lanes or the caller know."""
        for schedule in starts:
            is_known = self._best is not None and np.array_equal(self._best.schedule, schedule)
            if bench.is_open and not is_known:
                bench.simulate(schedule)
        effort_s = 0.0
        while True:
            known = [trial for trial in (self._best, bench.best) if trial is not None]
            self._best = best = min(known, key=lambda trial: trial.rank, default=None)
            if best is None or not bench.is_open or bench.exhausted or effort_s > _TURN_EFFORT_S:
                return
            if bench.best is not None and bench.best.violation == 0 and not has_valid:
                return  # the first valid plan is handed in at once
            wanted = (m for m in self._members if best.violation > 0 or not m.only_while_invalid)
            member = min(wanted, key=lambda member: member.served_s)
            spent_s = member.strategy.work(bench, best)
            member.served_s += spent_s / member.share
            effort_s += spent_s
