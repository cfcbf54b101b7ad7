"""A linear surrogate of the network: exact for one simulated plan, and close for its neighbours."""

from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.solving.engine_kernel import MARGIN_RANGE
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.algorithms.annealing.anneal_kernel import Array, Surrogate
from scheduler_service.planning.optimiser.algorithms.annealing.sensitivities import (
    Combinations,
    ControlEvent,
    Sensitivities,
)
from scheduler_service.planning.optimiser.algorithms.outflow_limits import OutflowOutputs
from scheduler_service.planning.optimiser.algorithms.peak_caps import PeakCaps
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.search.protocol import Bits

# Tuning values, chosen by trial on the benchmark cases.
_WATCHED_MARGIN = 2.0  # a margin that no probe brings under this is left out
_FAULT_COST = 5.0  # in steps of running the group at its dearest
_WEAKEST_COUPLING = 3e-4  # an output's response to a level is dropped below this
_SPILL_PENALTY = 0.02  # of the dearest water
_EXCESS_OFFSET = 0.02  # of the most that one pump moves the level in a step
_SETTING_SHARE = 0.3  # a bit of a speed or a valve counts for this much of its group's mean pump
_LOAD_OFFSET = 0.3  # of a pump's power
_NEAR_TOP_M = 1e-3
_RECOVERY_WEIGHT = 0.2  # scales the penalty while a tank returns to its band


@dataclass(frozen=True)
class SurrogateSettings:
    """Penalties and margins that keep annealing where the surrogate is accurate."""

    change_penalty: float  # the charge for each changed step of a pump, in that pump's step costs
    clearance_m: Floats  # by tank: how far inside its limits to aim
    most_together: int  # pumps starting at once, beyond what the reference has shown to solve
    room_kw: Floats  # by step and demand charge: how far the load may rise
    changes_m3s: Floats  # by step and outlet: how far its flow may move


class SurrogateBuilder:
    """Integrates the measured rates over a step once; `around` then centres them on any plan."""

    def __init__(
        self,
        evaluator: Evaluator,
        combinations: Combinations,
        measured: Sensitivities,
        caps: PeakCaps,
    ):
        self._evaluator, self._combinations, self._measured = evaluator, combinations, measured
        problem, arrays = evaluator.problem, evaluator.engine.arrays
        self._size = size = len(evaluator.bands)
        self._sample = np.arange(problem.step_count) // measured.stride
        self._tanks = evaluator.tanks
        self._cuts = np.cumsum([size, evaluator.step_prices.shape[1], len(arrays.margins)])
        pumps, pump_count = slice(len(arrays.pumps)), combinations.pump_count
        rates, kw, margins, faults = np.split(measured.by_combination, self._cuts, axis=-1)
        slopes, kw_slopes, margin_slopes, _ = np.split(measured.by_level, self._cuts, axis=-1)
        carry, gain, mean_carry, mean_gain = _integrate(
            slopes, problem.step_s, problem.hydraulic_step_s
        )
        kw = kw + (rates - measured.base[:, None, :size]) @ mean_gain @ kw_slopes
        prices = evaluator.step_prices[:, :, None]
        self._gain, self._carry = gain, carry[self._sample]
        self._rise = (rates @ gain)[self._sample]
        self._cost = (kw[self._sample] @ prices)[..., 0]
        self._cost_slope = (mean_carry @ kw_slopes)[self._sample] @ prices
        self._caps, self._load = caps, (kw[..., pumps] @ caps.members.T)[self._sample]
        self._load_slopes = (mean_carry @ kw_slopes[..., pumps] @ caps.members.T)[self._sample]
        self._outputs = OutflowOutputs(evaluator)
        self._outflows = self._outputs.of(kw[self._sample][..., pumps.stop :])
        self._outflow_slopes = self._outputs.of(
            (mean_carry @ kw_slopes)[self._sample][..., pumps.stop :]
        )
        self._margins, self._margin_slopes = margins, margin_slopes
        own_faults = (faults[..., :-1] * combinations.members[:, :pump_count]).sum(axis=-1) > 0
        self._faulty = own_faults[self._sample]
        own_kw = (kw[..., problem.pump_columns] * combinations.members[:, :pump_count]).sum(axis=-1)
        flat_out = (combinations.running | ~combinations.members)[:, pump_count:].all(axis=1)
        alone = flat_out & (combinations.running[:, :pump_count].sum(axis=1) == 1)
        pump_kw = np.median(own_kw[:, alone], axis=0) @ combinations.running[alone, :pump_count]
        step_prices = evaluator.step_price_per_kw[:, problem.pump_columns]
        costs = np.maximum(pump_kw, 1e-3) * abs(step_prices).mean(axis=0)
        self.pump_step_cost = _by_row(combinations, np.maximum(costs, 1e-3 * costs.max()))
        idle = self._rise[:, combinations.offsets[combinations.group_of[alone]]]
        pump_rise = np.median(self._rise[:, alone] - idle, axis=0)
        self.pump_rise_m: Floats = combinations.running[alone, :pump_count].T @ pump_rise
        self._spill, self._spill_cost = self._spills()

    def around(
        self, trial: Trial, control_events: list[ControlEvent], settings: SurrogateSettings
    ) -> Surrogate:
        evaluator, combinations, record = self._evaluator, self._combinations, trial.record
        steps, size = np.arange(evaluator.problem.step_count), self._size
        lowest = np.minimum(self._margins.min(axis=(0, 1)), record.margins.min(axis=0))
        watched = np.flatnonzero(lowest < _WATCHED_MARGIN)
        margins = self._margins[..., watched][self._sample]
        effects = np.concatenate(
            [self._rise, margins, self._load, self._outflows, self._cost[..., None]], axis=-1
        )
        in_force = combinations.in_force(trial.schedule).T
        open_rise = self._open_rise(trial, effects[steps[:, None], in_force][..., :size])
        reference = in_force[:, combinations.group_of]
        effects -= effects[steps[:, None], reference]
        changed = (combinations.running ^ combinations.running[reference]) @ self.pump_step_cost
        effects[..., -1] += settings.change_penalty * changed + self._fault_costs(trial, reference)
        margin_slopes = self._margin_slopes[..., watched][self._sample]
        response = np.concatenate(
            [self._carry, margin_slopes, self._load_slopes, self._outflow_slopes, self._cost_slope],
            axis=-1,
        )
        for event in control_events:
            rise, kw, *_ = np.split(event.change, self._cuts)
            response[event.step, event.tank, :size] += rise
            response[event.step, event.tank, -1] += (
                kw @ evaluator.step_prices[event.step] / evaluator.problem.step_s
            )
        levels_m = record.states[:, :size]
        before_m = np.vstack([evaluator.initial_state[:size], levels_m[:-1]])
        top_m = np.where(self._tanks["may_fill"], self._tanks["top_m"], np.inf)
        was_full = record.high_m >= top_m - _NEAR_TOP_M
        turned_away = np.where(was_full, np.maximum(before_m + open_rise - levels_m, 0), 0)
        lower, upper, weight = self._limits(trial, before_m, watched, settings)
        response = self._outputs.with_memory(response)
        matters = abs(response).max(axis=0) > _WEAKEST_COUPLING
        matters[:size, -1] = True
        outputs, levels = np.nonzero(matters.T)
        feeders, together = (
            self._measured.feeders,
            starts_together(trial.schedule[: combinations.pump_count]),
        )
        step_rise_m = abs(self.pump_rise_m).max(axis=0)
        return Surrogate(
            effects=np.ascontiguousarray(effects),
            couplings=np.ascontiguousarray(response[:, levels, outputs]),
            coupled_levels=levels.astype(np.uint64),
            first_terms=np.searchsorted(outputs, range(effects.shape[-1] + 1)).astype(np.uint64),
            spill_penalty=_SPILL_PENALTY * evaluator.dearest_water_per_m3 * evaluator.areas_m2,
            samples=self._sample,
            spill=self._spill,
            spill_cost=self._spill_cost,
            feeders=np.column_stack([feeders, combinations.offsets[feeders]]),
            reference=np.ascontiguousarray(in_force.T),
            headroom=np.where(turned_away > 0, 0, np.maximum(top_m - levels_m, 0)),
            turned_away=turned_away,
            lower=lower,
            upper=upper,
            weight=weight,
            offset=np.concatenate(
                [
                    _EXCESS_OFFSET * step_rise_m,
                    np.full(len(watched), 0.5),
                    _LOAD_OFFSET * self._caps.pump_kw,
                    np.full(self._outputs.count, _EXCESS_OFFSET),
                ]
            ),
            pump_step_cost=self.pump_step_cost,
            most_together=np.where(
                solver_upsets(trial),
                np.clip(together - 1, 1, settings.most_together),
                np.maximum(together, settings.most_together),
            ),
            crowding_cost=float(self.pump_step_cost.mean()),
        )

    def peak_cost_change(self, trial: Trial, schedule: Bits) -> float:
        """What going from the trial to this schedule would add to the demand charges."""
        steps, load_kw = np.arange(len(self._load)), trial.record.load_kw
        before, after = (
            self._load[steps, self._combinations.in_force(each)].sum(axis=0)
            for each in (trial.schedule, schedule)
        )
        return self._caps.cost(load_kw + after - before) - self._caps.cost(load_kw)

    def _open_rise(self, trial: Trial, in_force_rise: Floats) -> Floats:
        """How far each level would have moved in each step, had no tank been full."""
        measured, size = self._measured, self._size
        base_rise = (measured.base[:, None, :size] @ self._gain)[self._sample]
        states = np.vstack([self._evaluator.initial_state, trial.record.states[:-1]])
        away_m = (states[:, :size] - measured.levels_m[self._sample])[:, None]
        settling = away_m @ self._carry - away_m
        return np.asarray((base_rise + settling)[:, 0] + (in_force_rise - base_rise).sum(axis=1))

    def _fault_costs(self, trial: Trial, reference: Array) -> Floats:
        """Steer away from pumps that a probe, or the reference itself, found not to deliver."""
        combinations, faults = self._combinations, trial.record.faults
        is_reference = reference == np.arange(len(combinations.group_of))
        stalled = faults[:, :-1] * ~solver_upsets(trial)[:, None]
        paces, pumps = combinations.paces, slice(combinations.pump_count)
        faulty = self._faulty & ~is_reference
        for step in np.flatnonzero(stalled.any(axis=1)):  # a higher speed may cure it
            is_no_faster = combinations.running[:, pumps] & (paces <= paces[reference[step]])
            faulty[step] |= is_no_faster @ stalled[step] > 0
        # Where the solver failed although no pumps started together, any change may help.
        unexplained = (faults[:, -1] > 0) & (starts_together(trial.schedule[pumps]) < 2)
        faulty |= is_reference & unexplained[:, None] & combinations.running[:, pumps].any(axis=1)
        return np.asarray(faulty * _FAULT_COST * (combinations.members @ self.pump_step_cost))

    def _spills(self) -> tuple[Floats, Floats]:
        """Where the water goes that a full tank turns away, and what that does to the cost.

        Where it was not probed, a full tank is taken to push back like a higher one.
        """
        measured, combinations, evaluator = self._measured, self._combinations, self._evaluator
        tanks, size, areas_m2 = np.arange(self._size), self._size, evaluator.areas_m2
        widest = 2 ** len(combinations.groups[0])
        changes = np.repeat(measured.by_level[:, :, None], widest, axis=2)
        changes[..., self._cuts[2] :] = 0
        changes[..., :size] *= ~evaluator.lies_below[:, None]  # that needs a pump, which may be off
        for (sample, tank, row), change in measured.by_filling.items():
            alike = np.flatnonzero(combinations.alike == combinations.alike[row])
            if change[tank] < 0:
                changes[sample, tank, alike - combinations.offsets[measured.feeders[tank]]] = change
        refused = -np.moveaxis(changes[:, tanks, :, tanks], 0, 1)[..., None]
        changes *= (refused > 1e-9) / np.maximum(refused, 1e-9)
        spill, kw, _, faults = np.split(changes[..., :-1], self._cuts, axis=-1)
        spill[:, tanks, :, tanks] = 0
        spill /= np.maximum(abs(spill) @ areas_m2 / areas_m2[:, None] / 2, 1)[..., None]
        spill[:, tanks, :, tanks] = -1
        most = evaluator.dearest_water_per_m3 * areas_m2[:, None]
        price_per_kws = evaluator.step_prices / evaluator.problem.step_s
        cost = np.array(
            [kw[n] @ price for n, price in zip(self._sample, price_per_kws, strict=True)]
        )
        cost = cost.clip(-most, most) + (faults.max(axis=-1) > 0)[self._sample] * most * _FAULT_COST
        return np.ascontiguousarray(spill[..., :size]), cost

    def _limits(
        self, trial: Trial, before_m: Floats, watched: Array, settings: SurrogateSettings
    ) -> tuple[Floats, ...]:
        """Bounds on the departures at each step's end, and the cost of each unit past them."""
        record, bands, clearance_m = trial.record, self._evaluator.bands, settings.clearance_m
        levels_m = record.states[:, : self._size]
        # An extreme inside the step is taken to move with the step's end.
        low_m = np.where(record.low_m < np.minimum(before_m, levels_m), record.low_m, levels_m)
        high_m = np.where(record.high_m > np.maximum(before_m, levels_m), record.high_m, levels_m)
        lower_m, upper_m = self._evaluator.low_m - low_m, self._evaluator.high_m - high_m
        lower_m[-1] = np.maximum(lower_m[-1], bands["end_m"] - levels_m[-1])
        # Where the reference has little room it may keep half of it, so that nothing must change.
        lower_m += np.where(lower_m > 0, clearance_m, np.minimum(clearance_m, -lower_m / 2))
        upper_m -= np.where(upper_m < 0, clearance_m, np.minimum(clearance_m, upper_m / 2))
        per_m = self._evaluator.dearest_water_per_m3 * self._evaluator.areas_m2
        outside = (before_m < self._evaluator.low_m) | (before_m > self._evaluator.high_m)
        recovering = np.logical_and.accumulate(outside & (bands["recovery_cost"] > 0), axis=0)
        recovering[-1] = False
        margins = record.margins[:, watched]
        per_margin = np.full(margins.shape, 10 * self.pump_step_cost.max() / MARGIN_RANGE)
        loads = settings.room_kw.shape
        per_kw = np.broadcast_to(self.pump_step_cost.max() / self._caps.pump_kw, loads)
        least, most = self._outputs.room(trial, settings.changes_m3s)
        per_m = per_m * np.where(recovering, _RECOVERY_WEIGHT, 1)
        return (
            np.hstack([lower_m, -margins, np.full(loads, -np.inf), least]),
            np.hstack([upper_m, np.full(margins.shape, np.inf), settings.room_kw, most]),
            np.hstack([per_m, per_margin, per_kw, np.full(least.shape, self._outputs.worth)]),
        )


def _by_row(combinations: Combinations, pump_costs: Floats) -> Floats:
    """The pumps' step costs, followed by one for each bit of a speed or a valve."""
    costs = np.resize(pump_costs, len(combinations.places))
    for group in combinations.groups:
        pumps = [row for row in group if row < len(pump_costs)]
        others = [row for row in group if row not in pumps]
        costs[others] = _SETTING_SHARE * (pump_costs[pumps] if pumps else pump_costs).mean()
    return costs


def starts_together(schedule: Bits) -> Array:
    """How many pumps start at each step boundary. EPANET begins the first step from good flows."""
    return np.append(0, (schedule[:, 1:] > schedule[:, :-1]).sum(axis=0))


def solver_upsets(trial: Trial) -> Array:
    """Steps in which pumps that started together seem to have thrown EPANET's solver off."""
    faults = trial.record.faults
    together = starts_together(trial.schedule[: faults.shape[1] - 1])
    crowded = together > 1
    is_passing = ~np.append(faults[1:].any(axis=1), False)
    return crowded & ((faults[:, -1] > 0) | (faults.any(axis=1) & is_passing & (together > 2)))


def _integrate(slopes: Floats, step_s: int, hydraulic_step_s: int) -> tuple[Floats, ...]:
    """Follow EPANET's Euler steps through one planning step, for each sample.

    Returns what a departure in level and one in rate come to at the step's end, then on average.
    """
    identity, count = np.eye(slopes.shape[-1]), step_s // hydraulic_step_s
    # Tanks that all but share a level would make the linear recurrence swing ever wider.
    stiffness = abs(np.diagonal(slopes, axis1=1, axis2=2)) * hydraulic_step_s
    one_step = identity + slopes * hydraulic_step_s / np.maximum(stiffness / 0.9, 1)[..., None]
    carry, gain = identity + 0 * slopes, 0 * slopes
    mean_carry, mean_gain = 0 * slopes, 0 * slopes
    for _ in range(count):
        mean_carry, mean_gain = mean_carry + carry / count, mean_gain + gain / count
        carry, gain = carry @ one_step, gain @ one_step + identity * hydraulic_step_s
    return carry, gain, mean_carry, mean_gain
