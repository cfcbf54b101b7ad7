"""Which strategies an island runs, and how it divides its time between them."""

import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.optimiser.algorithms.annealing.guided import GuidedStrategy
from scheduler_service.planning.optimiser.algorithms.beam.strategy import BeamStrategy
from scheduler_service.planning.optimiser.algorithms.mending import MendingStrategy
from scheduler_service.planning.optimiser.algorithms.population import PopulationStrategy
from scheduler_service.planning.optimiser.algorithms.strategy import Strategy
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.run.messages import SliceRequest, is_proven
from scheduler_service.search.binary_ga import BinaryGa
from scheduler_service.search.bitabc import BitAbc

if TYPE_CHECKING:
    from scheduler_service.planning.optimiser.algorithms.speeds.strategy import SpeedStrategy

# Tuning values, chosen by trial on the benchmark cases.
# A share is a strategy's time relative to the guided search's: nominal, under an evaluation limit.
_SLICE_EFFORT_S = 0.4
_HEAD_START_S = 0.5  # for the guided search, which is quickest to a valid plan
_GA_RUN_EFFORT_S = 0.0125  # beyond it, the GA sees too few candidates to earn a share
_FULL_BEAM_WIDTH = 500  # the width at which the beam gets a share of 1
_MOST_BEAM_SHARE, _TABLE_BEAM_SHARE = 1.5, 1.0  # the second is the least, with a table to guide it
_SPEED_SHARE = 1.0
_URGENT_SHARE = 5.0  # for a strategy that is about to gain, or to end the search
_RESCUE_SHARE, _RESCUE_AFTER_RUNS = 0.5, 200  # for the GA, while nothing is valid
_LEAST_SHARE = 0.08  # below it, the beam is left out


@dataclass
class _Member:
    strategy: Strategy
    share: float
    served_s: float  # effort so far, over its share
    is_wanted: Callable[[Trial], bool] = bool  # both are given the best trial
    is_urgent: Callable[[Trial], bool] = operator.not_


def _is_invalid(best: Trial) -> bool:
    return best.violation > 0


class Portfolio:
    """One island's strategies. It is pickled between slices, so it must hold no EPANET handle."""

    def __init__(self, evaluator: Evaluator, request: SliceRequest) -> None:
        self._best: Trial | None = None
        self._speeds: SpeedStrategy | None = None
        rng = np.random.default_rng([request.seed, request.island])
        if request.algorithm != "auto":
            make = partial(BitAbc, **request.bitabc) if request.algorithm == "bitabc" else BinaryGa
            population = PopulationStrategy(make, rng)
            self._members = [_Member(population, 1, 0)]
            return
        seconds_left = request.deadline - time.time() if request.timed else np.inf
        guided = GuidedStrategy(evaluator, rng, request.island == 0, seconds_left)
        self._members = [_Member(guided, 1, 0)]
        if MendingStrategy.suits(evaluator):
            mending = MendingStrategy(evaluator, rng)
            self._members.insert(0, _Member(mending, np.inf, 0, mending.has_hope))
        if BeamStrategy.suits(evaluator):
            beam = BeamStrategy(evaluator, rng)
            share = min(_MOST_BEAM_SHARE, beam.width / _FULL_BEAM_WIDTH)
            share = share if beam.table is None else max(share, _TABLE_BEAM_SHARE)
            if share > _LEAST_SHARE:
                self._members.append(_Member(beam, share, _HEAD_START_S, bool, beam.is_urgent))
        if evaluator.coding.drives:
            # Only these sites pay for loading SciPy.
            from scheduler_service.planning.optimiser.algorithms.speeds import strategy

            self._speeds = strategy.SpeedStrategy(evaluator.coding.pump_count, rng)
            self._members.append(
                _Member(self._speeds, _SPEED_SHARE, _HEAD_START_S, bool, self._speeds.is_urgent)
            )
        ga = PopulationStrategy(BinaryGa, rng)
        if evaluator.run_effort_s < _GA_RUN_EFFORT_S:
            self._members.append(_Member(ga, 1, _HEAD_START_S))
        else:
            head_start_s = _RESCUE_AFTER_RUNS * evaluator.run_effort_s
            self._members.append(_Member(ga, _RESCUE_SHARE, head_start_s, _is_invalid))

    def run_slice(self, budget: Budget, starts: list[Schedule], has_valid: bool) -> None:
        """Work briefly. `starts` are the best schedules that other islands or the caller know."""
        for schedule in starts:
            is_known = self._best is not None and np.array_equal(self._best.codes, schedule)
            if budget.can_evaluate and not is_known:
                budget.simulate(*budget.evaluator.coding.encode(schedule))
        effort_s = 0.0
        while True:
            known = [trial for trial in (self._best, budget.best) if trial is not None]
            self._best = best = min(known, key=lambda trial: trial.rank, default=None)
            if (
                best is None
                or not budget.can_evaluate
                or (best.violation == 0 and is_proven(best.objective, budget.lower_bound))
                or effort_s > _SLICE_EFFORT_S
            ):
                return
            if budget.best is not None and budget.best.violation == 0 and not has_valid:
                return  # the first valid plan is handed in at once
            wanted = (m for m in self._members if m.is_wanted(best))
            member = min(wanted, key=lambda member: member.served_s)
            began, is_urgent = time.perf_counter(), member.is_urgent(best)
            used_s = member.strategy.work(budget, best)
            served_s = time.perf_counter() - began if budget.timed else used_s
            member.served_s += served_s / (_URGENT_SHARE if is_urgent else member.share)
            effort_s += used_s
            if self._speeds is not None and member.strategy is not self._speeds:
                self._speeds.offer(budget.fresh)
            budget.fresh = []
