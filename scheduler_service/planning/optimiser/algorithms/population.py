"""Run BitABC or the GA on schedules, with penalty weights that scale themselves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.evaluation import scoring_kernel as scoring
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Trial
from scheduler_service.search.protocol import Bits, BitSearch

# Tuning values, chosen by trial on the benchmark cases.
_BATCH_EFFORT_S = 0.25
_CANDIDATE_EFFORT_S = 1e-5  # breeding and repair, beyond the simulation
_ROUNDS_BETWEEN_WEIGHINGS = 25
_WEIGHT_RISE, _WEIGHT_FALL = 2.0, 1.4
_WEIGHT_RANGE = (1.0, 1e7)  # times the cost scale
_PENALTIES = [scoring.BAND_SQUARES, scoring.END_SQUARES]


@dataclass
class _Round:
    """A batch of candidates. On a large network it outlasts a time slice."""

    candidates: Bits
    cutoffs: Floats
    fitness: Floats
    done: int = 0


class PopulationStrategy:
    """Fitness is the paper's: energy cost + alpha * band penalty + beta * end penalty.

    Each weight rises while the fittest member pays that penalty, and falls while it does not.
    """

    def __init__(
        self, make: Callable[[np.random.Generator, Bits], BitSearch], rng: np.random.Generator
    ) -> None:
        self._make, self._rng = make, rng
        self._search: BitSearch | None = None
        self._round: _Round | None = None
        self._rounds = 0
        self._own_rank = (np.inf, np.inf)
        self._cost_scale = 1.0
        self._weights = np.full(2, 10.0)

    def work(self, budget: Budget, best: Trial) -> float:
        if self._search is None:
            self._search = self._make(self._rng, best.schedule[None])
            kw = [pump.typical_kw for pump in budget.evaluator.problem.network.pumps.values()]
            self._cost_scale = float(abs(budget.evaluator.step_price_per_kw).sum(axis=0) @ kw)
            peaks = budget.evaluator.engine.arrays.peaks
            self._cost_scale += float(peaks.per_kw @ peaks.members @ kw)
        elif self._round is None and best.rank < self._own_rank:  # found elsewhere
            self._search.members[self._search.fitness.argmax()] = best.schedule
            self._search.reconsider()
        if self._round is None:
            self._own_rank = best.rank
            candidates, cutoffs = self._search.ask()
            self._round = _Round(np.ascontiguousarray(candidates), cutoffs, cutoffs.copy())
        effort_s = self._score_some(budget, self._round)
        if self._round.done == len(self._round.candidates):
            self._search.tell(self._round.candidates, self._round.fitness)
            self._round, self._rounds = None, self._rounds + 1
            if self._rounds % _ROUNDS_BETWEEN_WEIGHINGS == 0 and budget.can_evaluate:
                self._reweigh(budget, self._search)
        return effort_s

    def _score_some(self, budget: Budget, batch: _Round) -> float:
        evaluator, weights = budget.evaluator, self._weights * self._cost_scale
        affordable = max(1, _BATCH_EFFORT_S / evaluator.run_effort_s)
        part = slice(batch.done, batch.done + int(min(affordable, budget.evaluations_left)))
        candidates = batch.candidates[part]
        scores, steps = evaluator.score(candidates, weights[0], batch.cutoffs[part])
        objective = scores[:, scoring.OBJECTIVE]
        batch.fitness[part] = objective + scores[:, _PENALTIES] @ weights
        batch.done += len(candidates)
        budget.evaluations += len(candidates)
        violation = np.where(np.isfinite(objective), scores[:, scoring.VIOLATION], np.inf)
        best = np.lexsort((objective, violation))[0]
        # A run restarted from memory is a little noisy, so only a clear gain is confirmed.
        if (violation[best] * 1.0001, objective[best] + 1e-7 * self._cost_scale) < self._own_rank:
            budget.evaluations -= 1  # the same candidate, in an unbroken run
            self._own_rank = min(self._own_rank, budget.simulate(candidates[best]).rank)
            steps += evaluator.problem.step_count
        return steps * evaluator.step_effort_s + len(candidates) * _CANDIDATE_EFFORT_S

    def _reweigh(self, budget: Budget, search: BitSearch) -> None:
        fittest = search.members[[search.fitness.argmin()]]
        scores, _ = budget.evaluator.score(fittest, 0.0, np.full(1, np.inf))
        factors = np.where(scores[0, _PENALTIES] > 0, _WEIGHT_RISE, 1 / _WEIGHT_FALL)
        self._weights = np.clip(self._weights * factors, *_WEIGHT_RANGE)
        search.reconsider()
