"""Take the other searches' best plans, and move their speeds off the few coded ones.

Each round measures the plan's responses, solves a linear programme within a reach of its speeds,
and corrects the result by simulation. With nothing new to refine, it moves the edge of a run in
the best plan and lets the speeds make up for that.
"""

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.algorithms.speeds.programme import best_offsets
from scheduler_service.planning.optimiser.algorithms.speeds.responses import (
    Responses,
    Spells,
    find_spells,
    measure,
    measuring_steps,
)
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Trial
from scheduler_service.search.protocol import Bits

# Tuning values, chosen by trial on the benchmark cases.
_FIRST_REACH, _LEAST_REACH = 0.06, 0.002
_CORRECTIONS, _CORRECTION_SHARE = 4, 0.7  # of the reach, for each in turn
_SETTLED = 5e-5  # of the cost: a round that gains less is the last
_ROUNDS_TO_CATCH_UP = 2  # at its present pace, for a plan that is not the best
_CANDIDATES, _CANDIDATE_GAP = 8, 0.02  # of the cost
_PROGRAMME_EFFORT_S, _CELL_EFFORT_S, _STEP_EFFORT_S = 3e-3, 8e-5, 2e-4  # nominal times


class SpeedStrategy:
    def __init__(self, pump_count: int, rng: np.random.Generator) -> None:
        self._pump_count, self._rng = pump_count, rng
        self._candidates: dict[bytes, Trial] = {}
        self._refined: dict[bytes, float] = {}  # by runs: the cost that their speeds came to
        self._trial: Trial | None = None
        self._reach = _FIRST_REACH
        self._by_level: Floats | None = None

    def offer(self, trials: list[Trial]) -> None:
        for trial in (trial for trial in trials if trial.violation == 0):
            runs = _runs(trial, self._pump_count)
            known = self._candidates.get(runs)
            if trial.objective < self._refined.get(runs, known.objective if known else np.inf):
                self._candidates[runs] = trial
        ranked = sorted(self._candidates.items(), key=lambda each: each[1].objective)
        self._candidates = dict(ranked[:_CANDIDATES])

    def is_urgent(self, best: Trial) -> bool:
        """The best plan's speeds are still to be refined."""
        refined = self._refined.get(_runs(best, self._pump_count), np.inf)
        return best.violation == 0 and best.objective < refined - _SETTLED * abs(best.objective)

    def work(self, budget: Budget, best: Trial) -> float:
        evaluator = budget.evaluator
        is_outrun = (
            self._trial is not None and best.rank < self._trial.rank and self.is_urgent(best)
        )
        if self._trial is None or is_outrun:
            self._trial, self._reach, self._by_level = self._next(budget, best), _FIRST_REACH, None
        trial, spells = self._trial, find_spells(evaluator, self._trial)
        steps = measuring_steps(evaluator, spells, self._by_level is None)
        runs = steps / evaluator.problem.step_count + _CORRECTIONS
        has_time = not budget.timed or runs * evaluator.run_time_s < budget.seconds_left
        if not len(spells.step) or runs > budget.evaluations_left or not has_time:
            self._finish(trial)
            return 0.05
        responses = measure(budget, trial, spells, self._reach, self._by_level)
        new, programmes = self._round(budget, trial, spells, responses)
        self._by_level, scale = responses.by_level, float(abs(best.record.cost).sum())
        gain = trial.objective - new.objective if trial.violation == 0 else np.inf
        if new.rank < trial.rank:
            self._trial = new
            is_behind = new.objective - _ROUNDS_TO_CATCH_UP * gain > best.objective
            is_lost = (
                new.violation > trial.violation / 2
                or new.objective > best.objective + _CANDIDATE_GAP * scale
            )
            if gain < _SETTLED * scale or (best.violation == 0 and (is_behind or is_lost)):
                self._finish(new)
            self._reach *= 0.7
        else:
            self._reach, self._by_level = self._reach / 3, None
            if new is trial or trial.rank > best.rank:
                self._finish(trial)
        if self._trial is not None and self._reach < _LEAST_REACH:
            self._finish(self._trial)
        solving_s = _PROGRAMME_EFFORT_S + len(spells.step) * _CELL_EFFORT_S + evaluator.run_effort_s
        measuring_s = (
            steps * evaluator.step_effort_s + evaluator.problem.step_count * _STEP_EFFORT_S
        )
        return measuring_s + programmes * solving_s

    def _round(
        self, budget: Budget, trial: Trial, spells: Spells, responses: Responses
    ) -> tuple[Trial, int]:
        """The best plan that it came to, and how many programmes that took."""
        moved, reach, latest = np.zeros(len(spells.lowest)), self._reach, trial
        found: list[Trial] = []
        while len(found) < _CORRECTIONS and budget.can_evaluate:
            moved = best_offsets(
                budget.evaluator, latest, spells, responses, moved, reach, bool(found)
            )
            codes = spells.moved(trial.codes, moved)
            if np.array_equal(codes, latest.codes):
                break
            found.append(latest := budget.simulate(*budget.evaluator.coding.encode(codes)))
            if latest.violation == 0:
                break
            reach *= _CORRECTION_SHARE
        return min(found, key=lambda each: each.rank, default=trial), len(found) + 1

    def _finish(self, trial: Trial) -> None:
        runs = _runs(trial, self._pump_count)
        self._refined[runs] = trial.objective - _SETTLED * abs(trial.objective)
        self._candidates.pop(runs, None)
        self._trial = None

    def _next(self, budget: Budget, best: Trial) -> Trial:
        if best.violation > 0 or self.is_urgent(best):
            return best
        worst = best.objective + _CANDIDATE_GAP * abs(best.record.cost).sum()
        for runs, trial in self._candidates.items():
            if trial.objective < worst:
                return self._candidates.pop(runs)
        return budget.simulate(self._with_edges_moved(best), best.table)

    def _with_edges_moved(self, best: Trial) -> Bits:
        schedule, rng = best.schedule.copy(), self._rng
        for _ in range(rng.integers(1, 3)):
            pumps = schedule[: self._pump_count]
            padded = np.pad(pumps, ((0, 0), (1, 1)), mode="edge")
            weights = ((padded[:, :-2] != pumps) | (padded[:, 2:] != pumps)).ravel() + 0.05
            row, step = divmod(
                int(rng.choice(len(weights), p=weights / weights.sum())), pumps.shape[1]
            )
            schedule[row, step] ^= 1
        return schedule


def _runs(trial: Trial, pump_count: int) -> bytes:
    return trial.schedule[:pump_count].tobytes() + trial.codes[pump_count:].tobytes()
