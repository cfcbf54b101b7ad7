"""Measure how each step of a plan answers its starting levels and each drive's speed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.devices import SPEED_GRAIN, Schedule
from scheduler_service.planning.optimiser.algorithms.outflow_limits import OutflowOutputs
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial

_NUDGE = 0.02  # of a tank's range
_STALL_SHARE = 0.4  # of the way to a speed at which a pump was seen not to deliver


@dataclass(frozen=True)
class Spells:
    """The speeds that may move: one for each drive and step, or for each spell at one speed where
    changes are limited. A drive's speed in one step is a cell."""

    spell: NDArray[np.int64]  # by cell, like the next
    step: NDArray[np.int64]
    pumps: NDArray[np.bool_]  # by cell and link
    lowest: Floats  # by spell: how far its speed may move
    highest: Floats

    def moved(self, codes: Schedule, offsets: Floats) -> Schedule:
        grains = np.zeros(codes.shape[::-1], dtype=int)
        np.add.at(
            grains,
            self.step,
            self.pumps * np.round(offsets / SPEED_GRAIN).astype(int)[self.spell, None],
        )
        return (codes - grains.T).astype(np.uint16)


@dataclass(frozen=True)
class Responses:
    """Outputs are the levels, margins and loads, those of `OutflowOutputs`, and last the cost."""

    by_level: Floats  # by step, level and output
    slope: Floats  # by cell and output, for a unit of speed
    bend: Floats  # for its square
    lowest: Floats  # by spell: how far down these can be trusted


def find_spells(evaluator: Evaluator, trial: Trial) -> Spells:
    coding, steppers, codes = (
        evaluator.coding,
        evaluator.switching.steppers,
        trial.codes.astype(int),
    )
    befores = dict(zip(steppers["link"].tolist(), steppers["before"].tolist(), strict=True))
    cells, limits = [], list(evaluator.problem.pumps.values())
    bounds: list[tuple[int, int]] = []
    for drive in coding.drives:
        rows, is_free = codes[drive.pumps], np.asarray(coding.is_free(drive).all(axis=0))
        shared = rows.max(axis=0)
        is_steady = any(pump in befores for pump in drive.pumps)
        is_new = (np.diff(shared, prepend=-1) != 0) | (not is_steady)
        for steps in np.split(np.arange(len(shared)), np.flatnonzero(is_new)[1:]):
            is_carried_in = steps[0] == 0 and any(
                befores.get(p) == codes[p, 0] > 0 for p in drive.pumps
            )
            if not shared[steps[0]] or not is_free[steps].all() or is_carried_in:
                continue
            for step in steps:
                running = np.isin(range(len(codes)), drive.pumps) & (codes[:, step] > 0)
                cells.append((len(bounds), step, running))
            used = rows[:, steps][rows[:, steps] > 0]
            bounds.append((used.max() - limits[drive.pumps[0]].slowest_code, used.min() - 1))
    spell, step, pumps = (np.array([cell[n] for cell in cells], dtype=int) for n in range(3))
    lowest, highest = SPEED_GRAIN * np.reshape(bounds, (-1, 2)).T
    return Spells(spell, step, pumps > 0, lowest, highest)


def measuring_steps(evaluator: Evaluator, spells: Spells, with_levels: bool) -> int:
    return 2 * len(spells.step) + evaluator.problem.step_count * (
        1 + with_levels * len(evaluator.bands)
    )


def measure(
    budget: Budget, trial: Trial, spells: Spells, reach: float, by_level: Floats | None
) -> Responses:
    """With two other speeds for each cell, within `reach`. `by_level` may be kept from before."""
    evaluator, size = budget.evaluator, len(budget.evaluator.bands)
    low, high = np.maximum(spells.lowest, -reach), np.minimum(spells.highest, reach)
    samples = np.column_stack(
        [np.where(low < -high / 3, low, high / 2), np.where(high > -low / 3, high, low / 2)]
    )
    samples = np.where(samples.any(axis=1, keepdims=True), samples, [-SPEED_GRAIN, SPEED_GRAIN])[
        spells.spell
    ]
    states = np.vstack([evaluator.initial_state, trial.record.states[:-1]])
    settings, tanks = evaluator.coding.settings(trial.codes).T, evaluator.tanks
    nudged = size if by_level is None else 0
    changes, is_stalled = np.zeros((len(samples), 2, 0)), np.zeros(samples.shape, dtype=bool)
    level_rows, outputs = [], OutflowOutputs(evaluator)
    for step, state in enumerate(states):
        cells = np.flatnonzero(spells.step == step)
        is_high = state[:size] > (tanks["floor_m"] + tanks["top_m"]) / 2
        nudges_m = (np.where(is_high, -_NUDGE, _NUDGE) * evaluator.bands["range_m"])[:nudged]
        starts = np.tile(state, (1 + nudged + 2 * len(cells), 1))
        starts[1 + np.arange(nudged), np.arange(nudged)] += nudges_m
        tried = np.tile(settings[step], (len(starts), 1))
        tried[1 + nudged :] += (samples[cells, :, None] * spells.pumps[cells, None]).reshape(
            -1, tried.shape[1]
        )
        record = evaluator.step_from(starts, tried, step)
        budget.count_steps(len(starts))
        outflows = outputs.of_step(step, record.outflow_m3s)
        found = np.column_stack(
            [record.states[:, :size], record.margins, record.load_kw, outflows, record.cost]
        )
        found, stalls = found[1:] - found[0], (record.faults[1:] > record.faults[0]).any(axis=1)
        level_rows.append(found[:nudged] / nudges_m[:, None])
        level_rows[-1][stalls[:nudged]] = np.eye(nudged, found.shape[1])[stalls[:nudged]]
        changes = changes if changes.shape[2] else np.zeros((len(samples), 2, found.shape[1]))
        changes[cells] = found[nudged:].reshape(len(cells), 2, found.shape[1])
        is_stalled[cells] = stalls[nudged:].reshape(-1, 2)
    secants = changes / samples[..., None]
    secants = np.where(is_stalled[..., None], secants[:, ::-1], secants)
    bend = (secants[:, 1] - secants[:, 0]) / np.diff(samples)
    lowest = low.copy()
    np.maximum.at(
        lowest,
        spells.spell,
        np.where(is_stalled & (samples < 0), _STALL_SHARE * samples, -1).max(axis=1),
    )
    by_level = np.array(level_rows) if by_level is None else by_level
    return Responses(by_level, secants[:, 0] - bend * samples[:, :1], bend, lowest)
