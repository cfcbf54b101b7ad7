"""Measure how the network answers each pump combination and each tank level, around one plan."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.engine_kernel import probe
from scheduler_service.hydraulics.simulation import Floats
from scheduler_service.planning.optimiser.bench import Bench
from scheduler_service.planning.optimiser.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.pump_groups import joint_groups
from scheduler_service.planning.problem import Schedule

_NUDGE = 0.05  # of a tank's range
_INSIDE_M = 0.002  # keeps a full tank open, so that what it would take can be seen
_SHORTEST_STRIDE_S = 1800
_LONGEST_STRIDE_S = 3 * 3600
_EFFORT_S = 3.0
PROBE_SOLVES = 2.5  # a probe starts further from its answer than an ordinary step does


class Combinations:
    """Numbers every on/off combination of every group, so that a pump's flip is one XOR."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.groups = sorted(joint_groups(evaluator.problem), key=len, reverse=True)
        sizes = [2 ** len(group) for group in self.groups]
        self.offsets = np.cumsum([0, *sizes[:-1]])  # the largest first keeps each one aligned
        self.group_of = np.repeat(np.arange(len(sizes)), sizes)
        self.pump_bits = np.zeros((len(sizes), len(evaluator.problem.pumps)), dtype=np.int64)
        for number, group in enumerate(self.groups):
            self.pump_bits[number, group] = 2 ** np.arange(len(group))
        self.members = self.pump_bits[self.group_of] > 0
        within = np.arange(sum(sizes)) - self.offsets[self.group_of]
        self.running = (within[:, None] & self.pump_bits[self.group_of]) > 0
        counts = [self.running[:, rows].sum(axis=1) for rows in evaluator.twins]
        kinds = np.column_stack([self.group_of, *counts])
        _, self.distinct, self.alike = np.unique(kinds, True, True, axis=0)

    def in_force(self, schedule: Schedule) -> NDArray[np.int64]:
        """By group and step."""
        return np.ascontiguousarray(self.pump_bits @ schedule + self.offsets[:, None])


@dataclass(frozen=True)
class Sensitivities:
    """Readings as the engine's probe gives them. One sample serves `stride` steps."""

    stride: int
    levels_m: Floats  # by sample: where the readings were taken
    base: Floats
    by_combination: Floats  # by sample and combination; each differs from the base in one group
    by_level: Floats  # by sample and tank, per metre


def measuring_effort_s(evaluator: Evaluator, combinations: Combinations, stride: int) -> float:
    probes = (len(combinations.distinct) + len(evaluator.bands) + 1) * len(
        evaluator.problem.demand_factors
    )
    return probes * PROBE_SOLVES * evaluator.solve_effort_s * evaluator.problem.step_count / stride


def choose_stride(evaluator: Evaluator, combinations: Combinations) -> int:
    step_s = evaluator.problem.step_s
    affordable = round(measuring_effort_s(evaluator, combinations, 1) / _EFFORT_S)
    return max(1, _SHORTEST_STRIDE_S // step_s, min(affordable, _LONGEST_STRIDE_S // step_s))


def measure(
    bench: Bench, combinations: Combinations, trial: Trial, stride: int
) -> Sensitivities | None:
    """None if the bench closes first."""
    evaluator = bench.evaluator
    problem, arrays, size = evaluator.problem, evaluator.engine.arrays, len(evaluator.bands)
    tanks = np.tile(arrays.tanks, len(problem.demand_factors))
    states = np.vstack([evaluator.initial_state, trial.record.states])
    width = size + len(arrays.pumps) + len(arrays.margins) + len(arrays.faults)
    into_step = 0.5 if problem.hydraulic_step_s < problem.step_s else 0.0
    distinct = combinations.distinct
    samples = []
    with evaluator.engine.probing():
        for first in range(0, problem.step_count, stride):
            step = min(first + stride // 2, problem.step_count - 1)
            probes = np.tile(states[step + 1], (1 + size + len(distinct), 1))
            levels_m = (1 - into_step) * states[step, :size] + into_step * states[step + 1, :size]
            levels_m = np.clip(levels_m, tanks["floor_m"] + _INSIDE_M, tanks["top_m"] - _INSIDE_M)
            upper_half = levels_m > (tanks["floor_m"] + tanks["top_m"]) / 2
            nudges_m = np.where(upper_half, -_NUDGE, _NUDGE) * evaluator.bands["range_m"]
            probes[:, :size] = levels_m
            probes[1 : 1 + size, :size] += np.diag(nudges_m)
            running = np.tile(trial.schedule[:, step], (len(probes), 1))
            running[1 + size :] = np.where(
                combinations.members[distinct], combinations.running[distinct], running[0]
            )
            cost_steps = (
                len(running) * len(problem.demand_factors) / evaluator.engine.solves_per_step
            )
            if not bench.is_open or bench.evaluations_left < 1 + cost_steps / problem.step_count:
                return None
            readings = np.zeros((len(probes), width))
            probe(arrays, probes, running, int((step + into_step) * problem.step_s), readings)
            bench.count_steps(cost_steps)
            by_level = (readings[1 : 1 + size] - readings[0]) / nudges_m[:, None]
            samples.append(
                (levels_m, readings[0], readings[1 + size :][combinations.alike], by_level)
            )
    return Sensitivities(stride, *(np.array(column) for column in zip(*samples, strict=True)))
