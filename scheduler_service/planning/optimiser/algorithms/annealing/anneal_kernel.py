"""Compiled simulated annealing of a schedule on the linear surrogate of the network.

Each limit has an adaptive penalty factor, which rises while the limit is broken and falls while it
holds. The penalty thus approaches the marginal cost of water in each tank, so that one station's
move can be accepted before another station has made up for it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler_service.jit import inner, kernel
from scheduler_service.planning.optimiser.algorithms.annealing.moves_kernel import (
    Candidate,
    propose,
    uniform,
)
from scheduler_service.planning.optimiser.evaluation.switching_kernel import (
    Switching,
    check_changes,
    check_row,
)

Array = NDArray[Any]

COOLING_PHASE = np.dtype(
    [
        ("stages", "i8"), ("stage_moves", "i8"), ("first_step", "i8"), ("end_step", "i8"),
        ("start_temperature", "f8"), ("end_temperature", "f8"),
        ("rise", "f8"), ("ease", "f8"),
    ]
)  # fmt: skip

# Tuning values, chosen by trial on the benchmark cases.
STRICT_PENALTY_FACTOR = 100.0  # the largest, also used when choosing which schedule to return
_LEAST_PENALTY_FACTOR = 0.003
_LEVEL_EFFECT = 0.2  # the share of a change in cost that changed levels could plausibly take back
_COST, _PENALTY, _EXCESS, _DRIVE_COST = range(4)
_NOW, _TRIAL = 0, 1


class Surrogate(NamedTuple):
    """One step's outputs, as departures from a simulated reference: levels first, cost last."""

    effects: Array  # by step, pump combination and output
    couplings: Array  # by step and term: an output's answer to a level at the step's start
    coupled_levels: Array  # by term; a running total answers to itself
    first_terms: Array  # by output, and one more
    samples: Array  # by step
    spill: Array  # by sample, tank, combination and level: per metre that a full tank turns away
    spill_cost: Array  # by step, tank and combination
    feeders: Array  # by tank: the group whose combination that is, and the group's first row
    reference: Array  # by group and step: the reference's row of `effects`
    spill_penalty: Array  # by tank: a charge on each further metre turned away
    headroom: Array  # by step and tank: the departure at which it is full
    turned_away: Array  # by step and tank, in the reference
    lower: Array  # by step and output
    upper: Array
    weight: Array
    offset: Array  # by output: added to any excess, since even a small one takes a step to mend
    pump_step_cost: Array
    most_together: Array  # by step: how many pumps may start at once without a charge
    crowding_cost: float


class Workspace(NamedTuple):
    best: Array
    combination: Array  # by group and step: the row of `effects` in force
    drive: Array  # by step: the sum of those rows
    together: Array  # by step: how many pumps start
    penalty_factor: Array  # by output: for the earlier steps, and for the last
    outputs: Array  # now and trial, by step boundary
    charges: Array  # now and trial, by step
    tally: Array  # now and trial, by pump: broken switching limits, and starts
    totals: Array  # cost and excess, now and at the best
    changes: Array  # of speeds and valves: how many are too many, and their cost


@inner
def _apply(model: Surrogate, work: Workspace, candidate: Candidate, count: int) -> None:
    """Carry the logged flips into the drive. Doing so twice takes them out again."""
    for n in range(count):
        place, t = candidate.places[candidate.flips[n, 0]], candidate.flips[n, 1]
        old = work.combination[place.group, t]
        new = work.combination[place.group, t] = old ^ place.bit
        for m in range(work.drive.shape[1]):
            work.drive[t, m] += model.effects[t, new, m] - model.effects[t, old, m]
        for step in range(max(t, 1), min(t + 2, len(work.drive)) * place.is_pump):
            earlier, later = (
                work.combination[place.group, step - 1],
                work.combination[place.group, step],
            )
            starts = later & ~earlier & place.bit > 0
            started = (old & ~earlier if step == t else later & ~old) & place.bit > 0
            crowd = work.together[step] - model.most_together[step]
            change = int(starts) - int(started)
            work.together[step] += change
            work.drive[step, -1] += model.crowding_cost * (max(crowd + change, 0) - max(crowd, 0))


@inner
def _propagate(model: Surrogate, work: Workspace, first: int, most: float) -> float:
    """Work out the trial from step `first` on. Returns its cost and penalty over those steps,
    or infinity as soon as the penalty alone passes `most`."""
    (steps, size), tanks = work.drive.shape, model.headroom.shape[1]
    total_cost, total_penalty = 0.0, 0.0
    for t in range(first, steps):
        before, after = work.outputs[int(t > first), t], work.outputs[_TRIAL, t + 1]
        couplings, term = model.couplings[t], np.uint64(0)
        for m in range(size):
            value = work.drive[t, m]
            while term < model.first_terms[m + 1]:
                value += couplings[term] * before[model.coupled_levels[term]]
                term += np.uint64(1)
            after[m] = value
        spilled = False
        for k in range(tanks):
            old = model.turned_away[t, k]
            new = max(after[k] + old - model.headroom[t, k], 0)
            if old > 0 or new > 0:
                spilled, group, row = True, model.feeders[k, 0], model.feeders[k, 1]
                was, now = model.reference[group, t] - row, work.combination[group, t] - row
                spill, cost = model.spill[model.samples[t], k], model.spill_cost[t, k]
                for m in range(tanks):
                    after[m] += spill[now, m] * new - spill[was, m] * old
                after[size - 1] += (
                    cost[now] * new - cost[was] * old + model.spill_penalty[k] * max(new - old, 0)
                )
        for k in range(tanks if spilled else 0):
            extra = after[k] - model.headroom[t, k]
            if extra > 0:
                after[k] -= extra
                after[size - 1] += model.spill_penalty[k] * extra
        penalty, excess, penalty_factor = 0.0, 0.0, work.penalty_factor[int(t == steps - 1)]
        for m in range(size - 1):
            beyond = max(model.lower[t, m] - after[m], after[m] - model.upper[t, m])
            if beyond > 0:
                weighted = model.weight[t, m] * (beyond + model.offset[m])
                excess, penalty = excess + weighted, penalty + penalty_factor[m] * weighted
        charges = work.charges[_TRIAL, t]
        charges[_COST], charges[_PENALTY], charges[_EXCESS] = after[size - 1], penalty, excess
        total_cost, total_penalty = total_cost + after[size - 1], total_penalty + penalty
        if total_penalty > most:
            return np.inf
    return total_cost + total_penalty


@inner
def _adopt(work: Workspace, candidate: Candidate, first: int) -> None:
    """Make the trial the present, and keep it if it is the best so far."""
    (steps, size), totals, excess = work.drive.shape, work.totals, 0.0
    for t in range(first, steps):
        now, trial = work.charges[_NOW, t], work.charges[_TRIAL, t]
        totals[0] += trial[_COST] - now[_COST]
        now[_COST], now[_PENALTY], now[_EXCESS] = trial[_COST], trial[_PENALTY], trial[_EXCESS]
        now[_DRIVE_COST] = work.drive[t, size - 1]
        for m in range(size):
            work.outputs[_NOW, t + 1, m] = work.outputs[_TRIAL, t + 1, m]
    for t in range(steps):
        excess += work.charges[_NOW, t, _EXCESS]
    totals[1] = excess
    if (
        totals[0] + STRICT_PENALTY_FACTOR * excess
        < totals[2] + STRICT_PENALTY_FACTOR * totals[3] - 1e-9
    ):
        totals[2], totals[3] = totals[0], excess
        for pump in range(len(work.best)):
            for t in range(steps):
                work.best[pump, t] = candidate.schedule[pump, t]


@inner
def _try_flips(
    model: Surrogate,
    switching: Switching,
    work: Workspace,
    candidate: Candidate,
    count: int,
    temperature: float,
) -> bool:
    """Apply the Metropolis test to the logged flips, rejecting early where possible."""
    steps, size = work.drive.shape
    first, start_cost, scale, checked = steps, 0.0, 0.0, -1
    for n in range(count):
        pump, first = candidate.flips[n, 0], min(first, candidate.flips[n, 1])
        if pump != checked:
            broken, starts = check_row(switching, pump, candidate.schedule[pump])
            if broken > work.tally[_NOW, pump, 0]:
                return False
            start_cost += (starts - work.tally[_TRIAL, pump, 1]) * switching.rules[pump].start_cost
            work.tally[_TRIAL, pump, 0], work.tally[_TRIAL, pump, 1] = broken, starts
            checked, scale = pump, max(scale, model.pump_step_cost[pump])
    too_many, change_cost = 0, 0.0
    if len(switching.steppers):
        too_many, change_cost = check_changes(switching, candidate.schedule, count < 0)
        if too_many > work.changes[0]:
            return False
        start_cost += change_cost - work.changes[1]
    _apply(model, work, candidate, count)
    direct, old_cost, old_penalty = start_cost, 0.0, 0.0
    for t in range(first, steps):
        now = work.charges[_NOW, t]
        old_cost, old_penalty = old_cost + now[_COST], old_penalty + now[_PENALTY]
        direct += work.drive[t, size - 1] - now[_DRIVE_COST]
    allowed = old_penalty - temperature * scale * np.log(uniform(candidate.random) + 1e-300)
    most = allowed - direct + _LEVEL_EFFECT * scale * count
    if most < 0 or start_cost + _propagate(model, work, first, most) - old_cost > allowed:
        _apply(model, work, candidate, count)
        return False
    work.totals[0] += start_cost
    work.changes[0], work.changes[1] = too_many, change_cost
    _adopt(work, candidate, first)
    return True


@inner
def _adjust_penalty_factor(model: Surrogate, work: Workspace, phase: Any) -> None:
    steps, size = work.drive.shape
    for last in range(2):
        for m in range(size - 1):
            broken = False
            for t in range(steps - 1 if last else 0, steps - 1 + last):
                broken |= not model.lower[t, m] <= work.outputs[_NOW, t + 1, m] <= model.upper[t, m]
            penalty_factor = work.penalty_factor[last, m] * (phase.rise if broken else phase.ease)
            work.penalty_factor[last, m] = min(
                max(penalty_factor, _LEAST_PENALTY_FACTOR), STRICT_PENALTY_FACTOR
            )


@kernel
def anneal(
    model: Surrogate,
    switching: Switching,
    work: Workspace,
    candidate: Candidate,
    phases: Array,
    pumps: Array,
) -> None:
    """Run the cooling phases in order, moving `pumps` and the others in their groups."""
    for pump in range(len(candidate.schedule)):
        broken, starts = check_row(switching, pump, candidate.schedule[pump])
        for side in range(2):
            work.tally[side, pump, 0], work.tally[side, pump, 1] = broken, starts
    work.changes[0], work.changes[1] = check_changes(switching, candidate.schedule, len(pumps) < 0)
    for phase in phases:
        for stage in range(phase.stages):
            cooled = stage / max(1, phase.stages - 1)
            temperature = (
                phase.start_temperature
                * (phase.end_temperature / phase.start_temperature) ** cooled
            )
            first = stage - stage  # 0, but not a literal, for which numba would compile again
            _propagate(model, work, first, np.inf)
            _adopt(work, candidate, first)
            for _ in range(phase.stage_moves):
                count = propose(candidate, switching, phase.first_step, phase.end_step, pumps)
                accepted = count > 0 and _try_flips(
                    model, switching, work, candidate, count, temperature
                )
                for n in range(count):
                    pump = candidate.flips[n, 0]
                    for i in range(2):
                        work.tally[1 - accepted, pump, i] = work.tally[int(accepted), pump, i]
                    if not accepted:
                        candidate.schedule[pump, candidate.flips[n, 1]] ^= 1
            _adjust_penalty_factor(model, work, phase)
