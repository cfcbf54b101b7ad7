"""Compiled checks and repair of each pump's starts, runs and rests, and of changes of setting."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler_service.jit import inner, kernel

Array = NDArray[Any]

RULE = np.dtype(
    [
        ("min_run", "i8"), ("min_rest", "i8"), ("was_on", "i8"), ("cyclic", "i8"),
        ("day", "i8"), ("start_cost", "f8"),
    ]
)  # fmt: skip
MOST_ROWS = 8  # that one link's code can depend on
STEPPER = np.dtype(  # a link whose changes of setting are limited, or cost something
    [
        ("link", "i8"), ("is_valve", "i8"), ("change_cost", "f8"),
        ("before", "i8"),  # its code before the plan, or UNKNOWN
        ("row_count", "i8"), ("rows", "i8", MOST_ROWS), ("weights", "i8", MOST_ROWS),
        ("own_rows", "i8"),  # how many of those, from the first, are no pump's
    ]
)  # fmt: skip
UNKNOWN = -1
FREE = 2
LEDGER_COLUMNS = _ON, _STARTS, _FREE_AT = range(3)


class Switching(NamedTuple):
    """All durations are in steps."""

    rules: Array
    forced: Array  # by pump and step: 0, 1 or FREE
    allowed_starts: Array  # by pump and step: in the day up to it, less those made before the plan
    steppers: Array
    allowed_changes: Array  # by stepper and step, likewise
    table: Array  # the codes that the bits stand for
    changed: Array  # by step; working space


@inner
def check_row(switching: Switching, pump: int, row: Array) -> tuple[int, int]:
    """How many limits the row breaks, and how many starts it makes."""
    rule, count = switching.rules[pump], len(row)
    wraps = rule.cyclic != 0 and row[0] == row[count - 1]
    opens_with_start = row[0] == 1 and not wraps and not rule.was_on
    broken, starts, since, first_length = 0, 0, 0, count
    expired, oldest = 0, 0  # starts that have left the day, all of them before step `oldest`
    for t in range(count):
        changes = t > 0 and row[t] != row[t - 1]
        if changes:
            first_length = min(first_length, t)
            is_new = since > 0 or row[0] != rule.was_on
            broken += is_new and t - since < (rule.min_rest if row[t] else rule.min_run)
            since = t
        if (changes and row[t] == 1) or (t == 0 and opens_with_start):
            starts += 1
            while oldest <= t - rule.day:
                expired += opens_with_start if oldest == 0 else row[oldest] > row[oldest - 1]
                oldest += 1
            broken += starts - expired > switching.allowed_starts[pump, t]
    if rule.cyclic and since > 0:
        last_length = count - since + (first_length if wraps else 0)
        broken += last_length < (rule.min_run if row[count - 1] else rule.min_rest)
        broken += not wraps and first_length < (rule.min_run if row[0] else rule.min_rest)
    return broken, starts


@inner
def _code(switching: Switching, stepper: Any, schedule: Array, t: int) -> Any:
    number = 0
    for n in range(stepper.row_count):
        number += stepper.weights[n] * schedule[stepper.rows[n], t]
    return np.int64(switching.table[stepper.link, t, number])


@inner
def check_changes(switching: Switching, schedule: Array, mends: bool) -> tuple[int, float]:
    """How many changes of speed and switches of valves are too many, and what all of them cost.

    With `mends`, a change that is one too many is put off where that is possible.
    """
    rule, count, broken, cost = switching.rules[0], schedule.shape[1], 0, 0.0
    for k in range(len(switching.steppers)):
        stepper, recent = switching.steppers[k], 0
        before = _code(switching, stepper, schedule, count - 1) if rule.cyclic else stepper.before
        for t in range(count):
            recent -= switching.changed[t - rule.day] if t >= rule.day else 0
            code, is_full = (
                _code(switching, stepper, schedule, t),
                recent >= switching.allowed_changes[k, t],
            )
            changes = (
                code != before and before != UNKNOWN and (stepper.is_valve or code * before > 0)
            )
            if changes and is_full and mends and t > 0:
                for n in range(stepper.own_rows):
                    schedule[stepper.rows[n], t] = schedule[stepper.rows[n], t - 1]
                code = _code(switching, stepper, schedule, t)
                changes = code != before
            switching.changed[t], before = changes, code
            recent, broken = recent + changes, broken + (changes and is_full)
            cost += changes * stepper.change_cost
    return broken, cost


@inner
def _share_out(
    switching: Switching, schedule: Array, kinds: Array, kind: int, ledger: Array
) -> None:
    """Keep how many twins run in each step, and choose anew which, to spare their starts."""
    count, origin, fewest = schedule.shape[1], 0, len(kinds) + 1
    for t in range(count if switching.rules[kind].cyclic else 0):
        running = 0
        for pump in range(len(kinds)):
            running += schedule[pump, t] * (kinds[pump] == kind)
        if running < fewest:
            origin, fewest = t, running
    for pump in range(len(kinds)):
        on = (
            schedule[pump, origin] if switching.rules[kind].cyclic else switching.rules[pump].was_on
        )
        ledger[pump, _ON], ledger[pump, _STARTS], ledger[pump, _FREE_AT] = on, 0, 0
    for elapsed in range(count):
        t, missing = (origin + elapsed) % count, 0
        for pump in range(len(kinds)):
            missing += (schedule[pump, t] - ledger[pump, _ON]) * (kinds[pump] == kind)
        on = int(missing > 0)
        for _ in range(abs(missing)):
            # Stopping the pump with most starts in hand leaves those with few running.
            chosen, best = kind, -np.inf
            for pump in range(len(kinds)):
                merit = switching.allowed_starts[pump, t] - ledger[pump, _STARTS]
                merit -= 2 * count * (ledger[pump, _FREE_AT] > elapsed)
                merit -= 4 * count * (switching.forced[pump, t] == 1 - on)
                if kinds[pump] == kind and ledger[pump, _ON] != on and merit > best:
                    chosen, best = pump, merit
            rule = switching.rules[chosen]
            ledger[chosen, _ON] = on
            ledger[chosen, _STARTS] += on
            ledger[chosen, _FREE_AT] = elapsed + (rule.min_run if on else rule.min_rest)
        for pump in range(len(kinds)):
            if kinds[pump] == kind:
                schedule[pump, t] = ledger[pump, _ON]


@inner
def _mend_one_spell(rule: Any, forced: Array, row: Array) -> bool:
    """Lengthen or remove the shortest spell, one that is too short first. False if none may go."""
    count, best_rank, first, last, value = len(row), np.inf, 0, 0, 0
    start, free = 0, True
    for t in range(count):
        free = free and forced[t] == FREE
        if t + 1 < count and row[t + 1] == row[t]:
            continue
        length, least = t + 1 - start, rule.min_run if row[t] else rule.min_rest
        is_whole = t + 1 < count and (start > 0 or row[0] != rule.was_on)
        is_short = length < least and (is_whole or rule.cyclic != 0)
        # Filling a rest at either end of the plan saves no start.
        rank = length - count * is_short + count * ((start == 0 or t + 1 == count) and not row[t])
        may_grow = is_short and t + 1 < count and forced[t + 1] == FREE
        if may_grow and (not free or 2 * length >= least) and rank < best_rank:
            best_rank, first, last, value = rank - 0.5, t + 1, t + 2, row[t]
        if free and rank < best_rank and length < count + row[t]:
            best_rank, first, last, value = rank, start, t + 1, 1 - row[t]
        start, free = t + 1, True
    for t in range(first, last):
        row[t] = value
    return first < last


@kernel
def repair(
    switching: Switching,
    kinds: Array,
    ledger: Array,
    schedules: Array,
    broken: Array,
    starts: Array,
    change_costs: Array,
) -> None:
    """Make each schedule obey its switching limits; note what it still breaks, and its switching.

    `kinds` gives each pump the row of the first of its twins.
    """
    for n in range(len(schedules)):
        schedule, shared = schedules[n], -1
        for pump in range(len(kinds)):
            twins = 0
            for other in range(len(kinds)):
                twins += kinds[other] == kinds[pump]
            if (
                twins > 1
                and kinds[pump] != shared
                and check_row(switching, pump, schedule[pump])[0]
            ):
                shared = kinds[pump]
                _share_out(switching, schedule, kinds, kinds[pump], ledger)
        for pump in range(len(kinds)):
            row, forced = schedule[pump], switching.forced[pump]
            for t in range(len(row)):
                if forced[t] != FREE:
                    row[t] = forced[t]
            faults, starts[n, pump] = check_row(switching, pump, row)
            for _ in range(2 * len(row)):
                if faults == 0 or not _mend_one_spell(switching.rules[pump], forced, row):
                    break
                faults, starts[n, pump] = check_row(switching, pump, row)
            broken[n] += faults
        for turn in range(2 * min(len(switching.steppers), 1)):  # mending one can upset another
            faults, change_costs[n] = check_changes(switching, schedule, turn == 0)
            broken[n] += faults * turn
