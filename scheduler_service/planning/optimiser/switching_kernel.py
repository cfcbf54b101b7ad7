"""Compiled checks and repair of one pump's starts, runs and rests."""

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
FREE = 2


class Switching(NamedTuple):
    """All durations are in steps."""

    rules: Array
    forced: Array  # by pump and step: 0, 1 or FREE
    allowed_starts: Array  # by pump and step: in the day up to it, less those made before the plan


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


@kernel
def repair(switching: Switching, schedules: Array, broken: Array, starts: Array) -> None:
    """Obey forced states, then take out the briefest spells until the limits hold.

    Notes what each schedule still breaks, and each pump's starts.
    """
    count = schedules.shape[2]
    for n in range(len(schedules)):
        broken[n] = 0
        for pump in range(schedules.shape[1]):
            row, forced, rule = schedules[n, pump], switching.forced[pump], switching.rules[pump]
            for t in range(count):
                if forced[t] != FREE:
                    row[t] = forced[t]
            faults, starts[n, pump] = check_row(switching, pump, row)
            for _ in range(2 * count):
                if faults == 0:
                    break
                best_rank, first, last, value = np.inf, 0, 0, 0
                start, free = 0, True
                for t in range(count):
                    free = free and forced[t] == FREE
                    if t + 1 < count and row[t + 1] == row[t]:
                        continue
                    length, least = t + 1 - start, rule.min_run if row[t] else rule.min_rest
                    at_edge = start == 0 or t + 1 == count
                    is_brief = length < least and (t + 1 < count or rule.cyclic != 0)
                    is_brief = is_brief and (start > 0 or row[0] != rule.was_on or rule.cyclic != 0)
                    # Filling a rest at either end of the plan saves no start.
                    rank = length - count * is_brief + count * (at_edge and not row[t])
                    may_grow = is_brief and t + 1 < count and forced[t + 1] == FREE
                    if may_grow and (not free or 2 * length >= least) and rank < best_rank:
                        best_rank, first, last, value = rank - 0.5, t + 1, t + 2, row[t]
                    if free and rank < best_rank and length < count + row[t]:
                        best_rank, first, last, value = rank, start, t + 1, 1 - row[t]
                    start, free = t + 1, True
                if first == last:
                    break
                for t in range(first, last):
                    row[t] = value
                faults, starts[n, pump] = check_row(switching, pump, row)
            broken[n] += faults
