"""Compiled simulated annealing of a schedule on the linear stand-in for the network."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler_service.jit import inner, kernel
from scheduler_service.planning.optimiser.switching_kernel import FREE, Switching, check_row

Array = NDArray[Any]

PLACE = np.dtype([("group", "i8"), ("bit", "i8"), ("first_mate", "i8"), ("mates", "i8")])
COURSE = np.dtype(
    [
        ("moves", "i8"), ("first_step", "i8"), ("end_step", "i8"),
        ("start_heat", "f8"), ("end_heat", "f8"), ("start_rigour", "f8"), ("end_rigour", "f8"),
    ]
)  # fmt: skip

STRICT_RIGOUR = 1000.0  # the weight of penalties when choosing which schedule to return
_STAGES = 64
_LEVEL_EFFECT = 0.2  # the share of a change in cost that changed levels could plausibly take back


class Surrogate(NamedTuple):
    """One step's outputs, as departures from a simulated reference: levels, margins, then cost."""

    effects: Array  # by step, pump combination and output
    response: Array  # by step, level at its start, and output
    spill: Array  # by step, tank and output: the effect of each metre that a full tank turns away
    headroom: Array  # by step and tank: the departure at which it is full
    turned_away: Array  # by step and tank, in the reference
    lower: Array  # by step and output
    upper: Array
    weight: Array
    offset: Array  # by output: added to any excess, since even a small one takes a step to mend
    places: Array  # by pump
    mates: Array  # the pumps, group by group
    pump_heat: Array


class Workspace(NamedTuple):
    schedule: Array
    best: Array
    combination: Array  # by group and step: the row of `effects` in force
    drive: Array  # by step: the sum of those rows
    outputs: Array  # current and trial, by step boundary
    charges: Array  # current and trial, by step: cost, penalty, and the drive's own cost
    flips: Array
    tally: Array  # current and trial, by pump: broken limits and starts
    random: Array


@inner
def _uniform(random: Array) -> float:
    """SplitMix64."""
    random[0] += np.uint64(0x9E3779B97F4A7C15)
    mixed = (random[0] ^ (random[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((mixed >> np.uint64(11)) * 2.0**-53)


@inner
def _paint(
    work: Workspace, forced: Array, count: int, pump: int, first: int, end: int, value: int
) -> int:
    """Set a stretch of one pump's steps, and log each flip after the `count` logged so far."""
    for t in range(max(first, 0), min(end, forced.shape[1])):
        if work.schedule[pump, t] != value and forced[pump, t] == FREE:
            work.schedule[pump, t] = value
            work.flips[count, 0], work.flips[count, 1] = pump, t
            count += 1
    return count


@inner
def _propose(
    model: Surrogate, switching: Switching, work: Workspace, course: Any, pumps: Array
) -> int:
    """Change the schedule by a few edits that tend to cancel out. Returns the number of flips."""
    random, steps = work.random, work.schedule.shape[1]
    span, count = course.end_step - course.first_step, 0
    pump = pumps[int(_uniform(random) * len(pumps))]
    value = int(_uniform(random) * 2)
    length = 1 + int(_uniform(random) ** 3 * (1 + span / 8))
    t = course.first_step + int(_uniform(random) * span)
    for _ in range(4):
        row, place, kind = work.schedule[pump], model.places[pump], _uniform(random)
        mate = model.mates[place.first_mate + int(_uniform(random) * place.mates)]
        first, end, before = t, t + 1, count
        if kind < 0.12 and mate != pump:  # trade a stretch with another pump
            other = course.first_step + int(_uniform(random) * span)
            first, end = min(t, other), max(t, other) + 1
            while first > 0 and row[first - 1] == row[first] and kind < 0.09:
                first -= 1
            while end < steps and row[end] == row[end - 1] and kind < 0.09:
                end += 1
            for step in range(first, steps if kind < 0.03 else end):
                mine, theirs = int(row[step] > 0), int(work.schedule[mate, step] > 0)
                count = _paint(work, switching.forced, count, pump, step, step + 1, theirs)
                count = _paint(work, switching.forced, count, mate, step, step + 1, mine)
        else:
            heading = 1 if _uniform(random) < 0.5 else -1
            while 0 <= t + heading < steps and row[t] == value:
                t += heading
            first, end = t, t + 1
            while first > 0 and row[first - 1] != value:
                first -= 1
            while end < steps and row[end] != value:
                end += 1
            if kind < 0.5:  # eat into the spell from one end or the other
                end = min(end, first + length)
            elif kind < 0.8:
                first = max(first, end - length)
            elif kind < 0.93:  # open a new spell inside it; otherwise it goes altogether
                rule = switching.rules[pump]
                first, end = t, t + max(length, rule.min_run if value else rule.min_rest)
            count = _paint(work, switching.forced, count, pump, first, end, value)
            length, value = max(1, count - before), 1 - value
        onward = _uniform(random)
        if onward < (0.2 if before == 0 else 0.6):
            break
        choice = _uniform(random)
        if choice < 0.25:
            pump = mate
        elif choice < 0.45:
            pump, value = pumps[int(_uniform(random) * len(pumps))], int(_uniform(random) * 2)
        if _uniform(random) < 0.25:
            length = 1 + int(_uniform(random) * 2 * length)
        reach = span if _uniform(random) < 0.7 else 1 + span // 6
        t = (
            course.first_step
            + (t - course.first_step + int((_uniform(random) + 0.5) * reach) + span - reach) % span
        )
    return int(count)


@inner
def _apply(model: Surrogate, work: Workspace, count: int) -> None:
    """Carry the logged flips into the drive. Doing so twice takes them out again."""
    for n in range(count):
        place, t = model.places[work.flips[n, 0]], work.flips[n, 1]
        old = work.combination[place.group, t]
        new = work.combination[place.group, t] = old ^ place.bit
        for m in range(work.drive.shape[1]):
            work.drive[t, m] += model.effects[t, new, m] - model.effects[t, old, m]


@inner
def _propagate(model: Surrogate, work: Workspace, first: int, rigour: float, most: float) -> bool:
    """Work out the trial from step `first` on. False once its weighted penalty passes `most`."""
    tanks, size = model.response.shape[1], work.drive.shape[1]
    total = 0.0
    for t in range(first, len(work.drive)):
        before, after = work.outputs[int(t > first), t], work.outputs[1, t + 1]
        for m in range(size):
            after[m] = work.drive[t, m]
        for k in range(tanks):
            departure = before[k]
            if departure != 0:
                for m in range(size):
                    after[m] += model.response[t, k, m] * departure
        for k in range(tanks):
            turned_away = model.turned_away[t, k]
            extra = max(after[k] + turned_away - model.headroom[t, k], 0) - turned_away
            if extra != 0:
                for m in range(size):
                    after[m] += model.spill[t, k, m] * extra
        for k in range(tanks):
            after[k] = min(after[k], model.headroom[t, k])
        penalty = 0.0
        for m in range(size - 1):
            excess = max(model.lower[t, m] - after[m], after[m] - model.upper[t, m])
            penalty += model.weight[t, m] * (excess + model.offset[m]) if excess > 0 else 0.0
        work.charges[1, t, 0], work.charges[1, t, 1] = after[size - 1], penalty
        total += rigour * penalty
        if total > most:
            return False
    return True


@kernel
def anneal(
    model: Surrogate, switching: Switching, work: Workspace, courses: Array, pumps: Array
) -> tuple[float, float]:
    """Improve `work.schedule` into `work.best`, moving mainly `pumps`.

    Returns the best schedule's cost, relative to the reference, and its penalty.
    """
    course, (pump_count, steps), size = courses[0], work.schedule.shape, work.drive.shape[1]
    cost, penalty, best_cost, best_penalty = 0.0, 0.0, np.inf, np.inf
    heat, rigour, stage_moves = course.start_heat, course.start_rigour, course.moves // _STAGES + 1
    for move in range(-1, course.moves):  # move -1 changes nothing and sets the books up
        if move % stage_moves == 0:
            progress = move / course.moves
            heat = course.start_heat * (course.end_heat / course.start_heat) ** progress
            rigour = course.start_rigour * (course.end_rigour / course.start_rigour) ** progress
        count = _propose(model, switching, work, course, pumps) if move >= 0 else 0
        first, allowed, start_cost, checked = steps if move >= 0 else 0, True, 0.0, -1
        for n in range(count if move >= 0 else pump_count):
            pump = work.flips[n, 0] if move >= 0 else n
            first = min(first, work.flips[n, 1])
            if pump != checked and allowed:
                broken, starts = check_row(switching, pump, work.schedule[pump])
                allowed = move < 0 or broken <= work.tally[0, pump, 0]
                change = starts - work.tally[1, pump, 1]
                start_cost += change * switching.rules[pump].start_cost
                work.tally[1, pump, 0], work.tally[1, pump, 1], checked = broken, starts, pump
        accepted = False
        if allowed and first < steps:
            tolerated, old_cost, old_penalty = np.inf, 0.0, 0.0
            direct, scale = start_cost, 0.0
            for n in range(count):
                scale = max(scale, model.pump_heat[work.flips[n, 0]])
            _apply(model, work, count)
            for t in range(first, steps):
                old_cost += work.charges[0, t, 0]
                old_penalty += work.charges[0, t, 1]
                direct += work.drive[t, size - 1] - work.charges[0, t, 2]
            if move >= 0:
                tolerated = -heat * scale * np.log(_uniform(work.random) + 1e-300)
            most = tolerated + rigour * old_penalty - direct + _LEVEL_EFFECT * scale * count
            if most >= 0 and _propagate(model, work, first, rigour, most):
                cost_change, penalty_change = start_cost - old_cost, -old_penalty
                for t in range(first, steps):
                    cost_change += work.charges[1, t, 0]
                    penalty_change += work.charges[1, t, 1]
                accepted = cost_change + rigour * penalty_change <= tolerated
                if accepted:
                    cost, penalty = cost + cost_change, penalty + penalty_change
                    for t in range(first, steps):
                        work.charges[0, t, 0] = work.charges[1, t, 0]
                        work.charges[0, t, 1] = work.charges[1, t, 1]
                        work.charges[0, t, 2] = work.drive[t, size - 1]
                        for m in range(size):
                            work.outputs[0, t + 1, m] = work.outputs[1, t + 1, m]
            if not accepted:
                _apply(model, work, count)
        for n in range(count if move >= 0 else pump_count):
            pump = work.flips[n, 0] if move >= 0 else n
            for column in range(2):
                work.tally[1 - accepted, pump, column] = work.tally[int(accepted), pump, column]
            if not accepted:
                work.schedule[pump, work.flips[n, 1]] ^= 1
        if accepted and cost + STRICT_RIGOUR * penalty < best_cost + STRICT_RIGOUR * best_penalty:
            best_cost, best_penalty = cost, penalty
            for pump in range(pump_count):
                for t in range(steps):
                    work.best[pump, t] = work.schedule[pump, t]
    return best_cost, best_penalty
