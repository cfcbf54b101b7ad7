"""Beam search through time, on the true hydraulics, for networks with few pumps.

Each partial schedule is extended by every combination of pumps that its switching limits allow.
Those that stray far from the best known plan, in storage or in cost, are dropped. If too many
remain, each cell of a grid over the tank levels keeps the cheapest for each number of starts.
"""

import math
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.problem import Schedule
from scheduler_service.planning.optimiser.algorithms.peak_caps import PeakCaps
from scheduler_service.planning.optimiser.algorithms.sampling import log_uniform
from scheduler_service.planning.optimiser.evaluation import scoring_kernel as scoring
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.evaluation.switching_kernel import FREE, Array

# Tuning values, chosen by trial on the benchmark cases.
# A pair is a range, from which each pass draws.
_MOST_PUMPS = 7
_PASS_EFFORT_S = 2.5
_MOST_PATH_STEPS = 3e6
_FINALISTS = 12
_SORTING_EFFORT_S = 1e-6  # for each extension considered
_CORRIDOR = (0.15, 0.5)  # of all storage
_COST_GAP = (0.005, 0.03)  # of the guide's energy cost: how far behind a path may fall
_WORTH = (0.7, 1.0)  # what stored water is taken to be worth, against its cost
_PEAK_GRAIN = 0.2  # of a pump's power: paths whose peaks differ by more are kept apart
_COARSENESS = (4, 40)  # how much finer the grid is for total storage than for each tank


def affordable_width(evaluator: Evaluator) -> int:
    """How many paths a pass can carry; 0 where a beam is out of the question."""
    pumps, steps = len(evaluator.problem.pumps), evaluator.problem.step_count
    kinds = math.prod(len(rows) + 1 for rows in evaluator.twins)
    path_s = 0.4 * kinds * evaluator.run_effort_s + 2**pumps * steps * _SORTING_EFFORT_S
    return (
        int(min(_PASS_EFFORT_S / path_s, _MOST_PATH_STEPS / steps)) if pumps <= _MOST_PUMPS else 0
    )


class BeamStrategy:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._beam: _Beam | None = None
        self._passes = 0

    def work(self, budget: Budget, best: Trial) -> float:
        evaluator = budget.evaluator
        if self._beam is None:
            width = affordable_width(evaluator)
            # Where every path might fit, an unguided pass finds the optimum.
            kinds = math.prod(len(rows) + 1 for rows in evaluator.twins)
            is_tiny = evaluator.problem.step_count * math.log(kinds) < math.log(30 * width)
            is_guided = best.violation == 0 and not (is_tiny and self._passes == 0)
            self._beam = _Beam(evaluator, width, self._rng, best if is_guided else None)
            self._passes += 1
        effort_s, is_over = self._beam.advance(budget)
        if is_over:
            self._beam = None
        return effort_s + 3e-4


@dataclass
class _Paths:
    """Partial schedules. Those that differ only in which twin runs share a hydraulic state."""

    state: Array  # row in the beam's states
    on: Array  # by path and pump, like the rest
    owed: Array  # steps before the pump may switch
    starts: Array
    opened_on: Array  # in a repeating day: it ran in the first step

    def take(self, rows: Array) -> "_Paths":
        return _Paths(*(column[rows] for column in vars(self).values()))


class _Beam:
    """One pass."""

    def __init__(
        self, evaluator: Evaluator, width: int, rng: np.random.Generator, guide: Trial | None
    ) -> None:
        pumps = len(evaluator.problem.pumps)
        self.width, self._rng, self._guide = width, rng, guide
        self.is_exact = (
            guide is None and evaluator.problem.step_count <= evaluator.switching.rules["day"][0]
        )
        self.step = 0
        self._options = (np.arange(2**pumps)[:, None] >> np.arange(pumps) & 1).astype(bool)
        counts = np.column_stack([self._options[:, rows].sum(axis=1) for rows in evaluator.twins])
        _, self._examples, self._kind = np.unique(counts, True, True, axis=0)
        self._alike = _switching_twins(evaluator)
        none = np.zeros((1, pumps), dtype=np.int16)
        was_on = evaluator.switching.rules["was_on"][None] > 0
        self._paths = _Paths(np.zeros(1, dtype=int), was_on, none, none, none > 0)
        self._states, self._scores = (
            evaluator.initial_state[None],
            np.zeros((1, scoring.SCORE_SIZE)),
        )
        self._start_costs = np.zeros(1)
        self._trail: list[tuple[Array, Array]] = []  # for each step and path: parent and option
        self._cell_size = 0.05
        self._corridor, self._cost_gap = log_uniform(rng, *_CORRIDOR), log_uniform(rng, *_COST_GAP)
        self._coarseness = log_uniform(rng, *_COARSENESS)
        self._prices = evaluator.step_price_per_kw.mean(axis=1)
        self._worth = rng.uniform(*_WORTH)
        self._peak_grain_kw = PeakCaps(evaluator).pump_kw * _PEAK_GRAIN
        self._regression = np.array([0.0, 1e-12])

    @property
    def _water_values(self) -> Floats:
        """What a cubic metre costs in each step, going by the choices simulated so far."""
        return self._worth * self._prices * max(0, self._regression[0]) / self._regression[1]

    def advance(self, budget: Budget) -> tuple[float, bool]:
        """Take one step. Returns its nominal seconds, and whether the pass is over."""
        evaluator, kinds = budget.evaluator, len(self._examples)
        parents, options, paths, start_costs = self._extend(evaluator)
        wanted, paths.state = np.unique(
            paths.state * kinds + self._kind[options], return_inverse=True
        )
        steps = evaluator.problem.step_count
        if not len(wanted) or len(wanted) / steps > budget.evaluations_left - 1:
            return 0.01, True
        running = self._options[self._examples[wanted % kinds]].astype(np.uint8)
        record = evaluator.step_from(self._states[wanted // kinds], running, self.step)
        budget.count_steps(len(wanted))
        self._states, self._scores = record.states, self._scores[wanted // kinds] + record.scores
        self._learn_water_value(evaluator, wanted // kinds, record)
        self.step += 1
        kept = (
            self._select(evaluator, paths, start_costs)
            if self.step < steps
            else np.arange(len(parents))
        )
        self._paths, self._start_costs = paths.take(kept), start_costs[kept]
        self._trail.append((parents[kept].astype(np.int32), options[kept].astype(np.uint8)))
        if self.step == steps:
            self._confirm_finalists(budget)
        effort_s = len(wanted) * evaluator.step_effort_s + len(parents) * _SORTING_EFFORT_S
        return effort_s, self.step == steps

    def _learn_water_value(
        self, evaluator: Evaluator, parents: Array, record: scoring.Record
    ) -> None:
        """Regress cost on the water gained, among the ways out of each state."""
        stored_m3 = record.states[:, : len(evaluator.bands)] @ evaluator.areas_m2
        mean_m3 = np.bincount(parents, stored_m3)[parents] / np.bincount(parents)[parents]
        priced = (stored_m3 - mean_m3) * self._prices[self.step]
        self._regression += np.array([priced @ record.cost, priced @ priced]) / len(parents)

    def _extend(self, evaluator: Evaluator) -> tuple[Array, Array, _Paths, Floats]:
        switching, old, step = evaluator.switching, self._paths, self.step
        rules, forced = switching.rules, switching.forced[:, step]
        if step and step % rules["day"][0] == 0:  # repair mends what a rolling day then counts
            old.starts = np.zeros_like(old.starts)
        most = switching.allowed_starts[:, step]
        # A repeating day that opens with a run owes a start whenever that pump is off.
        may_start = old.starts < most
        may_stop = ~old.opened_on | may_start
        may_switch = (old.owed == 0) & np.where(old.on, may_stop, may_start)
        wraps = step == 0 and bool(rules["cyclic"][0])
        may_switch |= wraps
        bits = 1 << np.arange(len(rules))
        codes, fixed = np.arange(len(self._options)), (forced != FREE) @ bits
        held = (~may_switch @ bits) & ~fixed
        allowed = (codes ^ (old.on @ bits)[:, None]) & held[:, None] == 0
        parents, options = np.nonzero(allowed & (codes & fixed == (forced == 1) @ bits))
        new, on = old.take(parents), self._options[options]
        started = on & ~new.on
        least = np.where(on, rules["min_run"], rules["min_rest"])
        new.owed = np.maximum(np.where(on != new.on, least, new.owed) - 1, 0).astype(np.int16)
        if wraps:
            new.opened_on = started
        else:
            new.starts = new.starts + (started & (most < evaluator.problem.step_count))
        new.on = on
        return parents, options, new, self._start_costs[parents] + started @ rules["start_cost"]

    def _select(self, evaluator: Evaluator, paths: _Paths, start_costs: Floats) -> Array:
        violation = self._scores[:, scoring.VIOLATION]
        self.is_exact &= violation.min() == 0
        stored_m3 = self._states[:, : len(evaluator.bands)] @ evaluator.areas_m2
        hopeful = (violation <= 2 * violation.min()) & self._near_guide(evaluator, stored_m3)
        rows = np.flatnonzero(hopeful[paths.state])
        merit = (
            self._scores[:, scoring.OBJECTIVE] - stored_m3 * self._water_values[self.step :].mean()
        )
        rows = rows[np.argsort(merit[paths.state[rows]] + start_costs[rows])]
        futures = (
            self._hash(paths.take(rows), with_starts=True) + paths.state[rows] * 0x9E3779B97F4A7C1
        )
        (rows,) = _firsts(futures, rows)
        if len(rows) <= self.width:
            return rows
        self.is_exact = False
        return rows[self._thin_out(evaluator, paths.take(rows), stored_m3)]

    def _near_guide(self, evaluator: Evaluator, stored_m3: Floats) -> Array:
        if self._guide is None:
            return np.ones(len(stored_m3), dtype=bool)
        bands, record = evaluator.bands, self._guide.record
        extra_m3 = stored_m3 - record.states[self.step - 1, : len(bands)] @ evaluator.areas_m2
        behind = (
            self._scores[:, scoring.OBJECTIVE] - record.scores[: self.step, scoring.OBJECTIVE].sum()
        )
        # The guide may not have set its peaks yet, but will.
        behind -= evaluator.peak_cost(record.states[-1] - record.states[self.step - 1])
        behind -= extra_m3 * self._water_values[self.step]
        in_corridor = abs(extra_m3) <= self._corridor * (bands["range_m"] @ evaluator.areas_m2)
        return in_corridor & (behind < self._cost_gap * abs(record.cost).sum())

    def _thin_out(self, evaluator: Evaluator, paths: _Paths, stored_m3: Floats) -> Array:
        """Of paths that come best first, about `width`, with the grid sized to suit."""
        range_m, rng = evaluator.bands["range_m"], self._rng
        levels_m, links, _ = np.split(self._states, [len(range_m), evaluator.engine.first_peak], 1)
        links = np.hstack([links * 16, evaluator.rises_kw(self._states) / self._peak_grain_kw])
        storage = stored_m3 / max(range_m @ evaluator.areas_m2, 1)
        shares = np.column_stack([storage, levels_m / range_m / self._coarseness])
        shares += rng.random(shares.shape[1])
        modes = links.astype(int) @ rng.integers(2**62, size=links.shape[1])
        modes = modes[paths.state] + self._hash(paths, with_starts=False)
        mix = rng.integers(2**62, size=shares.shape[1])
        for _ in range(6):
            cells = ((shares // self._cell_size).astype(int) @ mix)[paths.state] + modes
            kept = _pareto(cells, paths.starts.sum(axis=1))
            crowding = len(kept) / self.width
            self._cell_size = np.clip(self._cell_size * np.clip(crowding, 0.1, 10) ** 0.6, 1e-9, 2)
            if 0.7 < crowding < 1.4:
                break
        return kept[: 2 * self.width]

    def _hash(self, paths: _Paths, with_starts: bool) -> Array:
        """Equal for paths that may switch in the same ways from here on."""
        codes = paths.starts.astype(int) * 2**16 * with_starts + paths.owed
        codes = (codes * 2 + paths.on) * 2 + paths.opened_on
        for rows in self._alike:
            codes[:, rows] = np.sort(codes[:, rows], axis=1)
        return codes @ self._rng.integers(2**62, size=codes.shape[1])

    def _confirm_finalists(self, budget: Budget) -> None:
        scores = self._scores[self._paths.state]
        order = np.lexsort(
            (scores[:, scoring.OBJECTIVE] + self._start_costs, scores[:, scoring.VIOLATION])
        )
        (order,) = _firsts(self._paths.state[order], order)
        for rank, path in enumerate(order[:_FINALISTS]):
            if not budget.can_evaluate:
                break
            schedule = self._schedule(path)
            trial = budget.simulate(schedule)
            if trial.violation == 0 and np.array_equal(trial.schedule, schedule):
                budget.fully_enumerated |= self.is_exact and rank == 0
                break

    def _schedule(self, path: int) -> Schedule:
        columns = []
        for parents, options in reversed(self._trail):
            columns.append(self._options[options[path]])
            path = parents[path]
        return np.array(columns[::-1], dtype=np.uint8).T


def _firsts(keys: Array, *columns: Array) -> tuple[Array, ...]:
    """The first row of each key, in their order."""
    rows = np.sort(np.unique(keys, return_index=True)[1])
    return tuple(column[rows] for column in columns)


def _pareto(cells: Array, starts: Array) -> Array:
    """Of rows that come best first, those with fewer starts than any better one in their cell."""
    order = np.argsort(cells, kind="stable")
    cell_number = np.cumsum(np.append(0, cells[order][1:] != cells[order][:-1]))
    # Each cell lies wholly below the one before, so one running minimum serves them all.
    sunk = starts[order] - cell_number * (int(starts.max()) + 1)
    return np.sort(order[np.append(True, sunk[1:] < np.minimum.accumulate(sunk)[:-1])])


def _switching_twins(evaluator: Evaluator) -> list[list[int]]:
    """Twins that are also under the same switching limits."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    for number, rows in enumerate(evaluator.twins):
        for row in rows:
            limits = b"".join(array[row].tobytes() for array in evaluator.switching)
            groups.setdefault((number, limits), []).append(row)
    return [rows for rows in groups.values() if len(rows) > 1]
