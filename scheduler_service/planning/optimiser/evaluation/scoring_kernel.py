"""Compiled scoring of schedules by simulation."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.engine_kernel import (
    MARGIN_RANGE,
    Engine,
    advance,
    restore,
)
from scheduler_service.jit import inner, kernel

Array = NDArray[Any]

BAND = np.dtype(
    [
        ("low_m", "f8"), ("high_m", "f8"), ("end_m", "f8"), ("range_m", "f8"),
        ("recovery_cost", "f8"),  # per metre and step, for a tank that starts outside its band
        ("deepest_m", "f8"), ("highest_m", "f8"),  # for such a tank, until it is back
        ("early_steps", "i8"), ("early_low_m", "f8"), ("early_high_m", "f8"),  # its band at first
        ("asked_step", "i8"), ("asked_low_m", "f8"), ("asked_high_m", "f8"),  # and in that one step
    ]
)  # fmt: skip

# The columns of a score. Excesses are shares of each tank's range.
OBJECTIVE, VIOLATION, BAND_SQUARES, END_SQUARES = range(4)
SCORE_SIZE = 4
FAULT_EXCESS = 0.1  # what a dead-headed pump or a failed solve counts for in one step


class Record(NamedTuple):
    """A row for each simulated step."""

    states: Array  # after the step
    scores: Array
    cost: Array  # of energy and water
    outflow_m3s: Array  # the mean, by outlet
    load_kw: Array  # by demand charge
    low_m: Array
    high_m: Array
    margins: Array
    faults: Array


class PrefixCache(NamedTuple):
    """States and scores by schedule prefix, in a hash table that overwrites on collision."""

    codes: Array  # by step and link; interchangeable pumps share theirs
    keys: Array
    states: Array
    scores: Array
    prefix_keys: Array
    state: Array
    settings: Array


@inner
def _score_step(
    engine: Engine, bands: Array, state: Array, step: int, settings: Array, score: Array
) -> float:
    """Advance `state` by a step and add what happened to `score`. Returns its cost."""
    cost = advance(engine, state, step, settings)
    score[OBJECTIVE] += cost
    for n in range(len(engine.peaks.per_kw)):
        score[OBJECTIVE] += engine.peaks.step_cost[n]
    for k in range(len(bands)):
        band, before_m = bands[k], engine.before_m[k]
        low_m = band.early_low_m if step < band.early_steps else band.low_m
        high_m = band.early_high_m if step < band.early_steps else band.high_m
        if step == band.asked_step:
            missed_m = max(
                band.asked_low_m - engine.low_m[k], engine.high_m[k] - band.asked_high_m, 0
            )
            score[VIOLATION] += missed_m / band.range_m
            score[BAND_SQUARES] += (missed_m / band.range_m) ** 2
        excess_m = max(low_m - engine.low_m[k], engine.high_m[k] - high_m)
        if excess_m <= 0:
            continue
        if band.recovery_cost > 0 and not low_m <= before_m <= high_m:
            score[OBJECTIVE] += band.recovery_cost * excess_m
            excess_m = max(band.deepest_m - engine.low_m[k], engine.high_m[k] - band.highest_m)
        excess = max(excess_m, 0) / band.range_m
        score[VIOLATION] += excess
        score[BAND_SQUARES] += excess**2
    for n in range(len(engine.margins)):
        excess = max(-engine.margins[n], 0) / MARGIN_RANGE
        score[VIOLATION] += excess
        score[BAND_SQUARES] += excess**2
    for n in range(len(engine.faults)):
        score[VIOLATION] += engine.faults[n] * FAULT_EXCESS
        score[BAND_SQUARES] += engine.faults[n] * FAULT_EXCESS**2
    score[VIOLATION] += engine.outflows.excess[0]
    score[BAND_SQUARES] += engine.outflows.excess[0] * FAULT_EXCESS
    if (step + 1) * engine.setup[0].step_s >= engine.price_edges_s[-1]:
        for k in range(len(bands)):
            excess_m = max(bands[k].end_m - state[k], state[k] - bands[k].high_m, 0)
            score[VIOLATION] += excess_m / bands[k].range_m
            score[END_SQUARES] += (excess_m / bands[k].range_m) ** 2
    return cost


@kernel
def run_steps(
    engine: Engine, bands: Array, settings: Array, first_step: int, chained: bool, record: Record
) -> None:
    """Simulate a step for each row of `settings`, from the state in the record's same row.

    Chained rows instead follow one another from the first row's state, in one unbroken run.
    """
    for row in range(len(settings)):
        state = record.states[row]
        if chained and row > 0:
            for n in range(len(state)):
                state[n] = record.states[row - 1, n]
        else:
            restore(engine, state, first_step)
        step = first_step + row if chained else first_step
        record.cost[row] = _score_step(
            engine, bands, state, step, settings[row], record.scores[row]
        )
        for k in range(len(bands)):
            record.low_m[row, k], record.high_m[row, k] = engine.low_m[k], engine.high_m[k]
        for n in range(len(engine.peaks.per_kw)):
            record.load_kw[row, n] = engine.peaks.step_kws[n] / engine.setup[0].step_s
        for n in range(len(engine.outflows.outlets)):
            record.outflow_m3s[row, n] = engine.outflows.step_m3[n] / engine.setup[0].step_s
        for n in range(len(engine.margins)):
            record.margins[row, n] = engine.margins[n]
        for n in range(len(engine.faults)):
            record.faults[row, n] = engine.faults[n]


@inner
def _scrambled(setting: float) -> Any:
    """So that no two sets of settings have the same sum. The mix is SplitMix64's."""
    mixed = np.uint64((setting + 10) * 1e6) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return mixed ^ (mixed >> np.uint64(27))


@kernel
def score_schedules(
    engine: Engine,
    bands: Array,
    memory: PrefixCache,
    initial: Array,
    schedules: Array,
    band_weight: float,
    cutoffs: Array,
    least_rest: Array,
    scores: Array,
) -> int:
    """Score each schedule of settings from its longest remembered prefix. Returns the steps simulated.

    A schedule gets an infinite objective as soon as it cannot beat its cutoff, even if the rest
    costs only `least_rest` for that step.
    """
    count, slots, simulated = schedules.shape[2], np.uint64(len(memory.keys)), 0
    for n in range(len(schedules)):
        score, key = scores[n], np.uint64(0)
        for t in range(count):
            key += memory.codes[t, -1]
            for link in range(schedules.shape[1]):
                key += memory.codes[t, link] * _scrambled(schedules[n, link, t])
            memory.prefix_keys[t] = key
        known = count
        while (
            known
            and memory.keys[memory.prefix_keys[known - 1] % slots] != memory.prefix_keys[known - 1]
        ):
            known -= 1
        slot = memory.prefix_keys[known - 1] % slots
        for i in range(len(initial)):
            memory.state[i] = memory.states[slot, i] if known else initial[i]
        for i in range(SCORE_SIZE):
            score[i] = memory.scores[slot, i] if known else 0.0
        for t in range(known, count):
            if score[OBJECTIVE] + band_weight * score[BAND_SQUARES] + least_rest[n, t] > cutoffs[n]:
                score[OBJECTIVE] = np.inf
                break
            if t == known:
                restore(engine, memory.state, t)
            for link in range(schedules.shape[1]):
                memory.settings[link] = schedules[n, link, t]
            _score_step(engine, bands, memory.state, t, memory.settings, score)
            simulated += 1
            slot = memory.prefix_keys[t] % slots
            memory.keys[slot] = memory.prefix_keys[t]
            for i in range(len(initial)):
                memory.states[slot, i] = memory.state[i]
            for i in range(SCORE_SIZE):
                memory.scores[slot, i] = score[i]
    return simulated
