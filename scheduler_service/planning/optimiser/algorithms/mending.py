"""Mend a nearly valid schedule as an operator would, without measuring the network.

A pump that does not deliver is stopped, a tank that runs low gets more pumping before that, and one
that runs high gets less. On a large network this gives a first valid plan in a few simulations.
"""

import numpy as np

from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.evaluation.switching_kernel import FREE
from scheduler_service.search.protocol import Bits

# Tuning values, chosen by trial on the benchmark cases.
_LEAST_RUN_EFFORT_S = 0.05  # on a smaller network the guided search is as quick to a valid plan
_PATIENCE = 4  # tries without a gain
_REAL_GAIN, _MOST_SETBACK = 0.9, 3.0  # times the least violation so far


class MendingStrategy:
    """It goes on from its last try, since mending one fault often shows the next."""

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        problem, supply = evaluator.problem, trace_supply(evaluator.problem.network)
        feeds = [[tank in supply.feeds[pump] for pump in problem.pumps] for tank in problem.tanks]
        self._feeders = [np.flatnonzero(row) for row in feeds] * len(problem.demand_factors)
        self._flows_m3s = np.array([problem.network.pumps[p].best_flow_m3s for p in problem.pumps])
        self._rng, self._failures = rng, 0
        self._latest: Trial | None = None

    @staticmethod
    def suits(evaluator: Evaluator) -> bool:
        return evaluator.run_effort_s > _LEAST_RUN_EFFORT_S

    def has_hope(self, best: Trial) -> bool:
        return best.violation > 0 and self._failures < _PATIENCE

    def work(self, budget: Budget, best: Trial) -> float:
        new = self._mended(budget, self._latest or best)
        self._failures = 0 if new.violation < _REAL_GAIN * best.violation else self._failures + 1
        self._latest = new if new.violation < _MOST_SETBACK * best.violation else None
        return budget.evaluator.run_effort_s

    def _mended(self, budget: Budget, trial: Trial) -> Trial:
        """One try at all of its faults."""
        evaluator = budget.evaluator
        record, schedule = trial.record, trial.schedule.copy()
        pumps = schedule[: len(self._flows_m3s)]
        is_free = evaluator.switching.forced[: len(pumps)] == FREE
        is_stalled = record.faults[:, :-1].T > 0
        pumps[is_stalled] = 0
        short_m, over_m = evaluator.low_m - record.low_m, record.high_m - evaluator.high_m
        ends_m = record.states[-1, : len(evaluator.bands)]
        short_m[-1] = np.maximum(short_m[-1], evaluator.bands["end_m"] - ends_m)
        is_full = record.high_m > evaluator.tanks["top_m"] - 1e-3
        for tank, rows in enumerate(self._feeders):
            for running, excess_m in ((1, short_m[:, tank]), (0, over_m[:, tank])):
                if (excess_m > 0).any():
                    last = int(np.argmax(excess_m > 0))
                    first = 1 + int(np.flatnonzero(is_full[:last, tank] & running).max(initial=-1))
                    may_change = np.zeros_like(is_free)
                    may_change[rows, first : last + 1] = (is_free & ~is_stalled)[
                        rows, first : last + 1
                    ]
                    volume_m3 = excess_m.max() * evaluator.areas_m2[tank]
                    self._shift(pumps, may_change, running, volume_m3 / evaluator.problem.step_s)
        return budget.simulate(schedule, trial.table)

    def _shift(self, pumps: Bits, may_change: Bits, running: int, flow_m3s: float) -> None:
        """Change steps until their flows add up to this, at the edges of runs and late if possible."""
        while flow_m3s > 0 and (changeable := may_change & (pumps != running)).any():
            padded = np.pad(pumps, ((0, 0), (1, 1)), mode="edge")
            at_edge = (padded[:, :-2] == running) | (padded[:, 2:] == running)
            merit = (
                at_edge + np.linspace(0, 1, pumps.shape[1]) + 0.3 * self._rng.random(pumps.shape)
            )
            row, step = np.unravel_index(np.where(changeable, merit, -1).argmax(), pumps.shape)
            pumps[row, step] = running
            flow_m3s -= self._flows_m3s[row] / 2 or np.inf  # other tanks take some of it
