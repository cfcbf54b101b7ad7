"""Measure how the network answers each pump combination and each tank level, around one plan."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.engine_kernel import RAW_CLOSED
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.algorithms.annealing.moves_kernel import PLACE
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.search.protocol import Bits

# Tuning values, chosen by trial on the benchmark cases.
_NUDGE = 0.05  # of a tank's range
_NEARLY_FULL = 0.15  # of the range
_STRONGEST_EVENT = 5  # the most that a control event may amplify a change in its tank's level
_INSIDE_M = 0.002  # keeps a full tank open, so that what it would take can be seen
_SHORTEST_STRIDE_S = 1800
_HURRIED_STRIDE_S, _LONGEST_STRIDE_S = 3600, 3 * 3600
_EFFORT_S, _MOST_SHARE = 4.0, 0.25  # for one measuring: its nominal time, and of the time left
PROBE_SOLVES = 5  # a probe starts further from its answer than an ordinary step does


class Combinations:
    """Numbers every combination of every group's bits, so that a flip is one XOR."""

    def __init__(self, evaluator: Evaluator) -> None:
        coding = evaluator.coding
        self.pump_count = coding.pump_count
        self.groups = sorted(coding.groups, key=len, reverse=True)
        sizes = [2 ** len(group) for group in self.groups]
        self.offsets = np.cumsum([0, *sizes[:-1]])  # the largest first keeps each one aligned
        self.group_of = np.repeat(np.arange(len(sizes)), sizes)
        self.pump_bits = np.zeros((len(sizes), coding.row_count), dtype=np.int64)
        self.mates = np.concatenate(self.groups)
        self.places = np.zeros(len(self.mates), dtype=PLACE)
        for number, group in enumerate(self.groups):
            self.pump_bits[number, group] = 2 ** np.arange(len(group))
            first = self.mates.tolist().index(group[0])
            for pump in group:
                self.places[pump] = (
                    number,
                    self.pump_bits[number, pump],
                    first,
                    len(group),
                    pump < self.pump_count,
                )
        self.members = self.pump_bits[self.group_of] > 0
        within = np.arange(sum(sizes)) - self.offsets[self.group_of]
        self.running = (within[:, None] & self.pump_bits[self.group_of]) > 0
        self.paces = self.running @ coding.weights[: self.pump_count].T  # higher is faster
        kinds = np.column_stack([self.group_of, coding.kinds(self.running)])
        _, self.distinct, self.alike = np.unique(kinds, True, True, axis=0)

    def in_force(self, schedule: Bits) -> NDArray[np.int64]:
        """By group and step."""
        return np.ascontiguousarray(self.pump_bits @ schedule + self.offsets[:, None])


@dataclass(frozen=True)
class Sensitivities:
    """Readings as the engine's probe gives them. One sample serves `stride` steps."""

    stride: int
    feeders: NDArray[np.int64]  # by tank: the group that moves it most
    levels_m: Floats  # by sample: where the readings were taken
    base: Floats
    by_combination: Floats  # by sample and combination; each differs from the base in one group
    by_level: Floats  # by sample and tank, per metre
    by_filling: dict[tuple[int, int, int], Floats]  # by sample, tank and distinct combination


@dataclass(frozen=True)
class ControlEvent:
    """A tank's level sets off one of the model's own controls."""

    step: int
    tank: int
    change: Floats  # in the readings, for each metre by which a higher level brings it forward


def measuring_effort_s(evaluator: Evaluator, combinations: Combinations, stride: int) -> float:
    probes = len(combinations.distinct) + len(evaluator.bands) + 1
    solves = probes * PROBE_SOLVES * len(evaluator.problem.demand_factors)
    return solves * evaluator.solve_effort_s * evaluator.problem.step_count / stride


def choose_stride(evaluator: Evaluator, combinations: Combinations, seconds_left: float) -> int:
    step_s = evaluator.problem.step_s
    effort_s = min(_EFFORT_S, _MOST_SHARE * max(seconds_left, 0.1))
    affordable = round(measuring_effort_s(evaluator, combinations, 1) / effort_s)
    return max(1, _SHORTEST_STRIDE_S // step_s, min(affordable, _LONGEST_STRIDE_S // step_s))


def measure(
    budget: Budget, combinations: Combinations, trial: Trial, stride: int
) -> Sensitivities | None:
    """None if the budget runs out first."""
    prober = _Prober(budget, combinations, trial, stride)
    samples = range(math.ceil(budget.evaluator.problem.step_count / stride))
    try:
        with budget.evaluator.engine.probing():
            readings = [prober.open_tanks(sample) for sample in samples]
            levels_m, base, by_combination, by_level = map(np.array, zip(*readings, strict=True))
            swing = abs(by_combination - base[:, None])[..., : levels_m.shape[1]].mean(axis=0)
            feeders = combinations.group_of[swing.argmax(axis=0)]
            by_filling: dict[tuple[int, int, int], Floats] = {}
            for sample in samples:
                by_filling |= prober.full_tanks(sample, feeders, by_combination[sample])
    except _BudgetExhausted:
        return None
    return Sensitivities(stride, feeders, levels_m, base, by_combination, by_level, by_filling)


def measure_control_events(
    budget: Budget, combinations: Combinations, trial: Trial
) -> list[ControlEvent]:
    """The moments at which a tank's level sets off one of the model's own controls."""
    prober = _Prober(budget, combinations, trial, 1)
    try:
        with budget.evaluator.engine.probing():
            return list(prober.control_events())
    except _BudgetExhausted:
        return []


class _BudgetExhausted(Exception):
    pass


class _Prober:
    def __init__(
        self, budget: Budget, combinations: Combinations, trial: Trial, stride: int
    ) -> None:
        self._budget, self._combinations, self._trial, self._stride = (
            budget,
            combinations,
            trial,
            stride,
        )
        evaluator = budget.evaluator
        self._problem, self._arrays, self._size = (
            evaluator.problem,
            evaluator.engine.arrays,
            len(evaluator.bands),
        )
        self._tanks, self._range_m = evaluator.tanks, evaluator.bands["range_m"]
        self._states = np.vstack([evaluator.initial_state, trial.record.states])
        # A step of one solve is decided at its start; a longer one is best judged at its middle.
        self._into_step = 0.5 if self._problem.hydraulic_step_s < self._problem.step_s else 0.0

    def open_tanks(self, sample: int) -> tuple[Floats, Floats, Floats, Floats]:
        step, state = self._moment(sample)
        size, distinct, tanks = self._size, self._combinations.distinct, self._tanks
        upper_half = state[:size] > (tanks["floor_m"] + tanks["top_m"]) / 2
        nudges_m = np.where(upper_half, -_NUDGE, _NUDGE) * self._range_m
        states = np.tile(state, (1 + size + len(distinct), 1))
        states[1 : 1 + size, :size] += np.diag(nudges_m)
        as_planned = np.tile(self._trial.schedule[:, step], (1 + size, 1))
        readings = self._probe(step, states, np.vstack([as_planned, self._running(step, distinct)]))
        by_level = (readings[1 : 1 + size] - readings[0]) / nudges_m[:, None]
        faults = readings[: 1 + size, -len(self._arrays.faults) :]
        by_level[(faults[1:] != faults[0]).any(axis=1)] = 0  # a jump is no slope
        return state[:size], readings[0], readings[1 + size :][self._combinations.alike], by_level

    def full_tanks(
        self, sample: int, feeders: NDArray[np.int64], by_combination: Floats
    ) -> dict[tuple[int, int, int], Floats]:
        """What changes when a nearly full tank shuts its inlet, while those already full stay so."""
        step, state = self._moment(sample)
        top_m, high_m, stride = self._tanks["top_m"], self._trial.record.high_m, self._stride
        around_m = high_m[max(0, (sample - 1) * stride) : (sample + 2) * stride].max(axis=0)
        near = self._tanks["may_fill"] & (around_m > top_m - _NEARLY_FULL * self._range_m)
        is_full = self._tanks["may_fill"] & (high_m[step] > top_m - _INSIDE_M)
        state[: self._size] = np.where(is_full, top_m, state[: self._size])
        distinct, group_of = self._combinations.distinct, self._combinations.group_of
        # Where measuring is dear, one combination speaks for all with as many pumps running.
        is_hurried = self._stride * self._problem.step_s > _HURRIED_STRIDE_S
        counts = self._combinations.running[:, : self._combinations.pump_count].sum(axis=1)
        alike = defaultdict(list)
        for tank in np.flatnonzero(near).tolist():
            for row in distinct[group_of[distinct] == feeders[tank]].tolist():
                if by_combination[row, tank] > 0:
                    alike[tank, counts[row] if is_hurried else row].append(row)
        if not alike:
            return {}
        tanks, rows = np.repeat(
            [(tank, each[-1]) for (tank, _), each in alike.items()], 2, axis=0
        ).T
        states = np.tile(state, (len(rows), 1))
        states[np.arange(len(rows)), tanks] = top_m[tanks] - np.tile([_INSIDE_M, 0], len(alike))
        readings = self._probe(step, states, self._running(step, rows))
        changes = zip(alike.items(), readings[1::2] - readings[::2], strict=True)
        return {
            (sample, tank, row): change for ((tank, _), each), change in changes for row in each
        }

    def control_events(self) -> Iterator[ControlEvent]:
        driven, size = self._arrays.driven_links, self._size
        links = self._states[:, size : self._budget.evaluator.engine.first_quota].reshape(
            len(self._states), len(self._arrays.projects) * len(driven), 2
        )
        modes = np.stack([links[..., 0] == RAW_CLOSED, links[..., 1]], axis=-1)
        for row, column in np.argwhere((modes[2:] != modes[1:-1]).any(axis=-1)).tolist():
            case, link = divmod(column, len(driven))
            if driven["tank"][link] < 0:
                continue
            step, state = self._moment(row + 1)
            states, at = np.tile(state, (2, 1)), size + 2 * column
            states[0, at : at + 2] = links[step, column]
            before, after = self._probe(
                step, states, np.tile(self._trial.schedule[:, step], (2, 1))
            )
            tank = case * len(self._arrays.tanks) + int(driven["tank"][link])
            # A tank that barely moves towards the threshold makes the timing wildly uncertain.
            speed = max(abs(before[tank]), abs(after[tank] - before[tank]) / _STRONGEST_EVENT, 1e-9)
            yield ControlEvent(step, tank, (after - before) / math.copysign(speed, before[tank]))

    def _moment(self, sample: int) -> tuple[int, Floats]:
        step = min(sample * self._stride + self._stride // 2, self._problem.step_count - 1)
        before, state, size = self._states[step], self._states[step + 1].copy(), self._size
        levels_m = before[:size] + self._into_step * (state[:size] - before[:size])
        walls = self._tanks["floor_m"] + _INSIDE_M, self._tanks["top_m"] - _INSIDE_M
        state[:size] = np.clip(levels_m, *walls)
        return step, state

    def _running(self, step: int, rows: NDArray[np.int64]) -> Bits:
        members, running = self._combinations.members[rows], self._combinations.running[rows]
        return np.where(members, running, self._trial.schedule[:, step]).astype(np.uint8)

    def _probe(self, step: int, states: Floats, running: Bits) -> Floats:
        budget, problem = self._budget, self._problem
        steps = len(states) * len(problem.demand_factors) / budget.evaluator.engine.solves_per_step
        if not budget.can_evaluate or budget.evaluations_left < 1 + steps / problem.step_count:
            raise _BudgetExhausted
        settings = budget.evaluator.settings_at(step, running, self._trial.table)
        time_s = int((step + self._into_step) * problem.step_s)
        readings = budget.evaluator.engine.probe(states, settings, time_s)
        budget.count_steps(steps)
        budget.evaluator.simulated_steps += steps
        return readings
