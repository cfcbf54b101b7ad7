"""Compiled random changes to a schedule that move whole runs and rests, not single bits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler_service.jit import inner
from scheduler_service.planning.optimiser.evaluation.switching_kernel import FREE, Switching

Array = NDArray[Any]

PLACE = np.dtype(
    [("group", "i8"), ("bit", "i8"), ("first_mate", "i8"), ("mates", "i8"), ("is_pump", "i8")]
)
MOST_EDITS = 4


class Candidate(NamedTuple):
    schedule: Array
    flips: Array  # the pump and step of each bit that the last proposal changed
    places: Array  # by pump
    mates: Array  # the pumps, group by group
    random: Array


@inner
def uniform(random: Array) -> float:
    """SplitMix64."""
    random[0] += np.uint64(0x9E3779B97F4A7C15)
    mixed = (random[0] ^ (random[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((mixed >> np.uint64(11)) * 2.0**-53)


@inner
def _spell(row: Array, t: int) -> tuple[int, int]:
    """The first step and the end of the run or rest around step `t`."""
    first, end = t, t + 1
    while first > 0 and row[first - 1] == row[t]:
        first -= 1
    while end < len(row) and row[end] == row[t]:
        end += 1
    return first, end


@inner
def propose(
    candidate: Candidate, switching: Switching, first_step: int, end_step: int, pumps: Array
) -> int:
    """Make a few edits, each tending to give back what the last one took. Returns the flips."""
    random, steps, span, count = (
        candidate.random,
        candidate.schedule.shape[1],
        end_step - first_step,
        0,
    )
    pump = pumps[int(uniform(random) * len(pumps))]
    value = int(uniform(random) * 2)
    length = 1 + int(uniform(random) ** 3 * (1 + span / 8))
    t = first_step + int(uniform(random) * span)
    # The probabilities of the kinds of edit were chosen by trial on the benchmark cases.
    for edit in range(MOST_EDITS):
        row, place, kind = candidate.schedule[pump], candidate.places[pump], uniform(random)
        mate = candidate.mates[place.first_mate + int(uniform(random) * place.mates)]
        trades, before = kind < 0.12 and mate != pump, count
        if trades:  # exchange a stretch with another pump of the group
            other = first_step + int(uniform(random) * span)
            first, end = min(t, other), max(t, other) + 1
            if kind < 0.09:
                first, end = (
                    _spell(row, first)[0],
                    steps if kind < 0.03 else _spell(row, end - 1)[1],
                )
        else:
            heading = 1 if uniform(random) < 0.5 else -1
            while 0 <= t + heading < steps and row[t] == value:
                t += heading
            first, end = _spell(row, t)
            if kind < 0.5:  # eat into the spell from one end or the other
                end = min(end, first + length)
            elif kind < 0.8:
                first = max(first, end - length)
            elif kind < 0.93:  # open a new spell inside it; otherwise it goes altogether
                rule = switching.rules[pump]
                first, end = t, t + max(length, rule.min_run if value else rule.min_rest)
        for step in range(first, min(end, steps)):
            differs = row[step] != (candidate.schedule[mate, step] if trades else value)
            for side in range((1 + trades) * differs):
                changed = mate if side else pump
                if switching.forced[changed, step] == FREE:
                    candidate.schedule[changed, step] ^= 1
                    candidate.flips[count, 0], candidate.flips[count, 1] = changed, step
                    count += 1
        if not trades:
            length, value = max(1, count - before), 1 - value
        if uniform(random) < (0.6 if edit else 0.2):
            break
        choice = uniform(random)
        if choice < 0.25:
            pump = mate
        elif choice < 0.4:
            pump, value = pumps[int(uniform(random) * len(pumps))], int(uniform(random) * 2)
        if uniform(random) < 0.25:
            length = 1 + int(uniform(random) * 2 * length)
        reach = span if uniform(random) < 0.7 else 1 + span // 6
        t = first_step + (t - first_step + span + int((uniform(random) - 0.5) * reach)) % span
    return count
