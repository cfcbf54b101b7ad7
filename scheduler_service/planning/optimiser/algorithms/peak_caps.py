"""Demand charges for the linear surrogate.

A charge on a maximum gives annealing nothing to follow: lowering one of several equal peaks saves
nothing. So each episode instead holds every meter under a cap, and the simulation judges the result.
"""

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.algorithms.sampling import log_uniform
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial

# Tuning values, chosen by trial on the benchmark cases.
_KEEP_CHANCE, _LOWER_CHANCE = 0.3, 0.5
_LOWERING = (0.03, 1.5)  # of the load that sets the peak
_SLACK = 0.01  # of that load: power moves a little with the tanks' levels


class PeakCaps:
    """Everything is in kW above the billing period's peak so far."""

    def __init__(self, evaluator: Evaluator) -> None:
        problem, peaks = evaluator.problem, evaluator.engine.arrays.peaks
        self.per_kw, self.members = peaks.per_kw, peaks.members
        self._offsets_kw = np.full((problem.step_count, len(self.per_kw)), -np.inf)
        for n, peak in enumerate(problem.billing.peaks):
            for step, start_s in enumerate(problem.boundaries_s[:-1]):
                within = (peak.edges_s[1:] > start_s) & (
                    peak.edges_s[:-1] < start_s + problem.step_s
                )
                self._offsets_kw[step, n] = peak.other_kw[within].max() - peak.so_far_kw
        self._unavoidable_kw = self._offsets_kw.max(axis=0, initial=0)
        typical_kw = [pump.typical_kw for pump in problem.network.pumps.values()]
        self.pump_kw: Floats = (self.members * typical_kw).max(axis=1, initial=1e-3)
        self.none = np.full(len(self.per_kw), np.inf)

    def cost(self, load_kw: Floats) -> float:
        """Of these mean loads, by step and charge."""
        return float(self.per_kw @ self._rise_kw(load_kw))

    def room_kw(self, caps_kw: Floats, load_kw: Floats) -> Floats:
        return caps_kw - self._offsets_kw - load_kw

    def choose(self, base: Trial, rng: np.random.Generator) -> tuple[Floats, bool]:
        """Caps for exploring from this plan, and whether they differ from its peaks."""
        if base.violation > 0 or not len(self.per_kw):
            return self.none, False
        load_kw = base.record.load_kw
        rise_kw = self._rise_kw(load_kw)
        setting_kw = np.where(np.isfinite(self._offsets_kw), load_kw, 0).max(axis=0)
        caps_kw = rise_kw + _SLACK * setting_kw * (rise_kw > self._unavoidable_kw) * rng.random()
        if (chance := rng.random()) < _KEEP_CHANCE:
            return caps_kw, False
        avoidable = self.per_kw * (rise_kw - self._unavoidable_kw)
        if chance < _KEEP_CHANCE + _LOWER_CHANCE and avoidable.sum() > 0:
            n = rng.choice(len(caps_kw), p=avoidable / avoidable.sum())
            # Load that leaves one charge's hours has to go somewhere.
            caps_kw += self.pump_kw * (rng.random(len(caps_kw)) < 0.2)
            lowered_kw = rise_kw[n] - setting_kw[n] * log_uniform(rng, *_LOWERING)
            caps_kw[n] = max(lowered_kw, self._unavoidable_kw[n])
        else:
            n = int(rng.integers(len(caps_kw)))
            caps_kw[n] += self.pump_kw[n] * log_uniform(rng, 0.05, 2)
        return caps_kw, True

    def _rise_kw(self, load_kw: Floats) -> Floats:
        return np.asarray((load_kw + self._offsets_kw).max(axis=0, initial=0))
