"""Anneal on a linear surrogate of the network, and correct the surrogate by simulation.

An episode has one exploration round from a known plan, then correction rounds. Each centres the
surrogate on the latest simulation and penalises change more, so the surrogate's error shrinks.
"""

from dataclasses import replace

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.algorithms.annealing import sensitivities
from scheduler_service.planning.optimiser.algorithms.annealing.annealer import (
    AnnealSettings,
    anneal,
)
from scheduler_service.planning.optimiser.algorithms.annealing.surrogate import (
    SurrogateBuilder,
    SurrogateSettings,
    solver_upsets,
    starts_together,
)
from scheduler_service.planning.optimiser.algorithms.mending import MendingStrategy
from scheduler_service.planning.optimiser.algorithms.outflow_limits import allowed_changes_m3s
from scheduler_service.planning.optimiser.algorithms.peak_caps import PeakCaps
from scheduler_service.planning.optimiser.algorithms.sampling import log_uniform
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.search.protocol import Bits

# Tuning values, chosen by trial on the benchmark cases.
# A pair is a range. Change penalties and temperatures are in step costs of the pump that is moved.
_MOST_ROUNDS = 12
_PATIENCE = 12  # episodes without a gain, before one starts far from the best plan
_EXPLORATION_CHANGE_PENALTY, _CORRECTION_CHANGE_PENALTY = (0.001, 0.03), (0.01, 0.5)
_CHANGE_PENALTY_GROWTH = 2.5
_EXPLORATION_TEMPERATURE, _CORRECTION_TEMPERATURE = (0.03, 0.3), 0.02
_EXPLORATION_MOVES_PER_BIT, _CORRECTION_MOVES_PER_BIT = (30, 200), 40
_LONGEST_ANNEAL_S = 3.0
_NEAR_MISS = 0.2  # a violation
_NEAR_SHARE = 0.3  # of the most that any pump moves a tank
_DRIFT = 0.004  # of the cost: how much worse a plan may be and still start an episode
_FAR_DRIFTS = 40  # an invalid plan that is cheaper by so many is worth correcting further
_STALE_AFTER = 0.05  # of the bits changed, when measuring costs as much as a round
_MEASURING_SHARE = 0.3  # of the effort, at most, for measuring sensitivities
_CLEARANCE_DECAY, _MOST_CLEARANCE = 0.85, 0.02  # for each round; of a tank's range
# The nominal time of an annealing move: a fixed part, and one for each step and output. They are
# constants, not clock readings, so that a seed gives the same search at any machine speed.
_MOVE_S, _MOVE_OUTPUT_S = 0.5e-6, 4.5e-9


class GuidedStrategy:
    def __init__(
        self,
        evaluator: Evaluator,
        rng: np.random.Generator,
        corrects_first: bool,
        seconds_left: float,
    ) -> None:
        """With `corrects_first`, it corrects the starting plan before it explores."""
        self._rng, self._is_large = rng, MendingStrategy.suits(evaluator)
        self._combinations = sensitivities.Combinations(evaluator)
        self._stride = sensitivities.choose_stride(evaluator, self._combinations, seconds_left)
        self._measured: tuple[Bits, sensitivities.Sensitivities] | None = None
        self._episode: tuple[Trial, Trial] | None = None  # where it began, and where it stands
        self._base: Trial | None = None
        self._nearest: Trial | None = None  # to valid, of the plans far cheaper than their base
        self._round, self._change_penalty = int(corrects_first), 0.05
        self._clearance_m = np.zeros(len(evaluator.bands))
        self._caps = PeakCaps(evaluator)
        self._caps_kw, self._moves_caps = self._caps.none, False
        self._changes_m3s = np.zeros(0)
        self._most_together = len(evaluator.problem.pumps)
        self._effort_s = self._measuring_s = 0.0
        self._measuring_effort_s = sensitivities.measuring_effort_s(
            evaluator, self._combinations, self._stride
        )
        self._stalled_episodes, self._best_rank = 0, (np.inf, np.inf)

    def work(self, budget: Budget, best: Trial) -> float:
        """Anneal once and simulate the result. Returns the nominal seconds."""
        evaluator, effort_before_s = budget.evaluator, self._effort_s
        base, trial = self._episode or self._begin(budget, best)
        settings = self._anneal_settings(budget, base)
        round_s = settings.moves * _move_effort_s(evaluator) + evaluator.run_effort_s + 0.003
        self._effort_s += round_s
        if not budget.can_evaluate:
            return round_s
        if (measured := self._sensitivities(budget, trial, round_s)) is None:
            return self._effort_s - effort_before_s
        control_events = sensitivities.measure_control_events(budget, self._combinations, trial)
        builder = SurrogateBuilder(evaluator, self._combinations, measured, self._caps)
        model = builder.around(trial, control_events, self._surrogate_settings(trial))
        if self._is_large and self._round > 0 and _misses_only_levels(trial):
            settings = self._near_misses(evaluator, trial, builder.pump_rise_m, settings)
        switching = evaluator.switching._replace(table=trial.table)
        found = anneal(model, switching, self._combinations, trial.schedule, settings, self._rng)
        changes = (found.schedule != trial.schedule).sum(axis=1)
        expected = (
            trial.objective + found.cost - self._change_penalty * changes @ model.pump_step_cost
        )
        expected += builder.peak_cost_change(trial, found.schedule)
        hopeless = base.violation == 0 and expected > base.objective + _drift(base)
        if changes.any() and not hopeless and budget.can_evaluate:
            self._take(
                evaluator, base, budget.simulate(found.schedule, trial.table), found.excess == 0
            )
        else:
            self._episode, self._round = None, 0
        return self._effort_s - effort_before_s

    def _begin(self, budget: Budget, best: Trial) -> tuple[Trial, Trial]:
        if self._nearest is not None and _is_far_cheaper(self._nearest, best):
            best = self._nearest  # a valid plan that is so much dearer is only a fallback
        base = self._base
        far_behind = base is None or base.objective > best.objective + _drift(best)
        if base is None or far_behind or base.violation > 0 or self._rng.random() < 0.2:
            base = self._base = best
        if best.violation == 0 and (self._measured or not self._is_large):
            self._round = 0
        self._stalled_episodes = self._stalled_episodes + 1 if best.rank == self._best_rank else 0
        self._best_rank = best.rank
        if (
            self._stalled_episodes > _PATIENCE
            and budget.evaluations_left >= 2
            and self._may_measure(budget)
        ):
            base, self._stalled_episodes, self._measured = (
                budget.simulate(self._perturbed(best), best.table),
                _PATIENCE // 2,
                None,
            )
        if self._round == 0:
            self._change_penalty = log_uniform(self._rng, *_EXPLORATION_CHANGE_PENALTY)
        self._caps_kw, self._moves_caps = self._caps.choose(base, self._rng)
        self._changes_m3s = allowed_changes_m3s(budget.evaluator, base, self._rng)
        return base, base

    def _perturbed(self, best: Trial) -> Bits:
        """A plan far enough away that the network may behave differently around it."""
        rng, schedule = self._rng, best.schedule.copy()
        steps = schedule.shape[1]
        for pump in rng.integers(len(schedule), size=2):
            first = rng.integers(steps)
            stretch = schedule[pump, first : first + 1 + int(steps * rng.uniform(0.1, 0.5))]
            stretch[:] = stretch.mean() < 0.5
        return schedule

    def _may_measure(self, budget: Budget) -> bool:
        effort_s = self._measuring_effort_s
        has_had_its_share = self._measuring_s > effort_s + _MEASURING_SHARE * self._effort_s
        return not (has_had_its_share or (budget.timed and budget.seconds_left < 3 * effort_s))

    def _anneal_settings(self, budget: Budget, base: Trial) -> AnnealSettings:
        """Draw the next run. Exploration often takes only some stations, or part of the day."""
        rng, groups = self._rng, self._combinations.groups
        pumps, steps = self._combinations.mates.tolist(), range(base.schedule.shape[1])
        is_exploration = self._round == 0
        may_narrow = base.violation == 0 and self._measured and not self._moves_caps
        if is_exploration and may_narrow and rng.random() < 0.6:
            if len(groups) > 1 and rng.random() < 0.7:
                chosen = rng.permutation(len(groups))[: int(log_uniform(rng, 1, len(groups)))]
                pumps = [pump for group in chosen for pump in groups[group]]
            else:
                length = int(len(steps) * rng.uniform(0.25, 0.7)) + 1
                steps = steps[rng.integers(len(steps) - length + 1) :][:length]
        per_bit = (
            log_uniform(rng, *_EXPLORATION_MOVES_PER_BIT)
            if is_exploration
            else _CORRECTION_MOVES_PER_BIT
        )
        longest_s = min(_LONGEST_ANNEAL_S, budget.seconds_left / 4 if budget.timed else np.inf)
        moves = min(per_bit * len(pumps) * len(steps), longest_s / _move_effort_s(budget.evaluator))
        temperature = (
            log_uniform(rng, *_EXPLORATION_TEMPERATURE)
            if is_exploration
            else _CORRECTION_TEMPERATURE
        )
        # Easing the limits lets a schedule wander, which suits exploration but not correction.
        return AnnealSettings(
            int(moves), temperature, is_exploration or self._change_penalty < 0.05, pumps, steps
        )

    def _near_misses(
        self, evaluator: Evaluator, trial: Trial, pump_rise_m: Floats, settings: AnnealSettings
    ) -> AnnealSettings:
        """Move only the stations that can mend a level, so that the others upset nothing."""
        swing_m = abs(pump_rise_m[:, _missed_m(evaluator, trial) > 0])
        near = set(np.flatnonzero((swing_m > _NEAR_SHARE * swing_m.max(axis=0)).any(axis=1)))
        rows = [row for group in self._combinations.groups if near & set(group) for row in group]
        moves = settings.moves * len(rows) // len(settings.pumps)
        return replace(settings, pumps=rows, moves=moves) if rows else settings

    def _surrogate_settings(self, trial: Trial) -> SurrogateSettings:
        room_kw = self._caps.room_kw(self._caps_kw, trial.record.load_kw)
        if self._round > 0:
            return SurrogateSettings(
                self._change_penalty,
                self._clearance_m,
                self._most_together,
                room_kw,
                self._changes_m3s,
            )
        extra_starts = int(self._rng.integers(3))
        clearance_m = self._clearance_m * self._rng.random()
        return SurrogateSettings(
            self._change_penalty,
            clearance_m,
            self._most_together + extra_starts,
            room_kw,
            self._changes_m3s,
        )

    def _sensitivities(
        self, budget: Budget, trial: Trial, round_s: float
    ) -> sensitivities.Sensitivities | None:
        """Measure again when the plan has moved far enough to be worth what that takes."""
        effort_s = self._measuring_effort_s
        if self._measured is not None:
            schedule, measured = self._measured
            is_stale = (schedule != trial.schedule).mean() > _STALE_AFTER * min(
                2, effort_s / round_s
            )
            if not (is_stale and self._may_measure(budget)):
                return measured
        self._effort_s, self._measuring_s = self._effort_s + effort_s, self._measuring_s + effort_s
        fresh = sensitivities.measure(budget, self._combinations, trial, self._stride)
        if fresh is not None:
            self._measured = trial.schedule, fresh
        return fresh

    def _take(
        self, evaluator: Evaluator, base: Trial, new: Trial, was_expected_valid: bool
    ) -> None:
        """Learn from a simulation, and decide whether the episode goes on."""
        bands, missed_m = evaluator.bands, _missed_m(evaluator, new) * was_expected_valid
        clearance_m = np.maximum(self._clearance_m * _CLEARANCE_DECAY, missed_m)
        self._clearance_m = np.minimum(clearance_m, _MOST_CLEARANCE * bands["range_m"])
        if len(
            crowds := starts_together(new.schedule[: len(evaluator.problem.pumps)])[
                solver_upsets(new)
            ]
        ):
            self._most_together = min(self._most_together, max(2, (crowds.max() + 1) // 2))
        self._round += 1
        if self._is_large and (base.violation > 0 or _is_far_cheaper(new, base)):
            self._nearest = min(new, self._nearest or new, key=lambda trial: trial.violation)
        if self._is_large and _misses_only_levels(new):
            self._change_penalty = _CORRECTION_CHANGE_PENALTY[1]
        elif new.violation > 0:
            self._change_penalty = float(
                np.clip(self._change_penalty * _CHANGE_PENALTY_GROWTH, *_CORRECTION_CHANGE_PENALTY)
            )
        else:
            tolerated = _drift(base) * self._rng.random() ** 2
            if base.violation > 0 or new.objective < base.objective + tolerated:
                base = self._base = new
        self._episode = base, new
        most_rounds = _MOST_ROUNDS * (1 + (self._is_large and _misses_only_levels(new)))
        if self._round > most_rounds or (new.violation == 0 and self._round > 2):
            self._episode, self._round = None, 0


def _is_far_cheaper(trial: Trial, valid: Trial) -> bool:
    is_cheaper = trial.objective < valid.objective - _FAR_DRIFTS * _drift(valid)
    return trial.violation > 0 and valid.violation == 0 and is_cheaper


def _misses_only_levels(trial: Trial) -> bool:
    return bool(
        0 < trial.violation < _NEAR_MISS
        and trial.record.margins.min(initial=0) >= 0
        and not trial.record.faults.any()
    )


def _missed_m(evaluator: Evaluator, trial: Trial) -> Floats:
    """How far each tank is outside its limits at worst."""
    record, bands = trial.record, evaluator.bands
    below_m, above_m = evaluator.low_m - record.low_m, record.high_m - evaluator.high_m
    short_m = bands["end_m"] - record.states[-1, : len(bands)]
    return np.vstack([below_m, above_m, short_m]).max(axis=0)


def _drift(trial: Trial) -> float:
    """The tolerated rise in cost: a share of energy cost, since a demand charge can dwarf that."""
    return _DRIFT * abs(float(trial.record.cost.sum()))


def _move_effort_s(evaluator: Evaluator) -> float:
    return _MOVE_S + evaluator.problem.step_count * (len(evaluator.bands) + 2) * _MOVE_OUTPUT_S
