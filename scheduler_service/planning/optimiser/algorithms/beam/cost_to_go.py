"""What the rest of the plan costs from any tank levels, by dynamic programming.

EPANET simulates each step from a coarse grid of levels, and a fine grid interpolates between those.
Limits on switching are left out, so the answer is on the low side. With one tank that may not fill
and no drive, each cell takes the best case within it and within the interpolation's error. That
makes the answer a lower bound.
"""

from itertools import product

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.algorithms.beam import cost_to_go_kernel as compiled
from scheduler_service.planning.optimiser.algorithms.beam.paths import Options
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial

# Tuning values, chosen by trial on the benchmark cases.
_TABULATING_EFFORT_S, _SOLVING_EFFORT_S = 1.0, 0.4
_COARSE_POINTS = {1: (5, 65), 2: (4, 9), 3: (3, 5)}  # by the number of tanks: the least and most
_MOST_CELLS, _MOST_VALUES = 32_768, 800_000  # in one step, and in all
_CORNER_EFFORT_S = 12e-9  # for each grid point, kind and corner of a cell
_PENALTY_FACTOR = 3  # times the dearest water, for water outside a band
_ERROR_FACTOR = 0.5  # of a second difference. A parabola's error is 1/8 of it, a kink's up to 1/2.


def coarse_points(evaluator: Evaluator, options: Options) -> int:
    """For each tank; 0 where a table is out of the question."""
    tanks, bands = len(evaluator.problem.tanks), evaluator.bands
    is_odd = (
        any(t.is_waived for t in evaluator.problem.tanks.values()) or bands["recovery_cost"].any()
    )
    if tanks not in _COARSE_POINTS or is_odd:
        return 0
    affordable = _TABULATING_EFFORT_S / (len(options.kind_bits) * evaluator.run_effort_s)
    points, (least, most) = round(affordable ** (1 / tanks)), _COARSE_POINTS[tanks]
    return min(points, most) if points >= least else 0


class CostToGo:
    """Built a step at a time, from the last."""

    def __init__(self, evaluator: Evaluator, options: Options) -> None:
        problem, arrays = evaluator.problem, evaluator.engine.arrays
        self._options, self._coarse = options, coarse_points(evaluator, options)
        self._count = count = len(problem.tanks)
        self.is_sharp = count == 1 and not len(arrays.driven_links)
        self.is_bound = self.is_sharp and not (
            evaluator.coding.drives or arrays.tanks["may_fill"][0]
        )
        self._lowest_m = evaluator.low_m.min(axis=0)[:count]
        highest_m = np.minimum(evaluator.high_m.max(axis=0), evaluator.tanks["top_m"])[:count]
        self._span_m = np.maximum(highest_m - self._lowest_m, 1e-3)
        values = min(_MOST_CELLS, _MOST_VALUES / problem.step_count)
        self._point_effort_s = len(options.kind_bits) * 2**count * _CORNER_EFFORT_S
        values = min(values, _SOLVING_EFFORT_S / problem.step_count / self._point_effort_s)
        self._fine = max(self._coarse, int(values ** (1 / count)))
        if self.is_bound:
            self._fine -= self._fine % (self._coarse - 1)
        self._cell_m = self._span_m / (self._fine if self.is_bound else self._fine - 1)
        per_m = _PENALTY_FACTOR * evaluator.dearest_water_per_m3 * evaluator.areas_m2[:count]
        self._penalties = np.append(per_m * self._cell_m, (per_m * self._span_m).mean() / 10)
        self._values = np.zeros((problem.step_count + 1, self._fine**count))
        self._values[-1] = self._end_values(evaluator)
        self._step = problem.step_count

    @property
    def is_complete(self) -> bool:
        return self._step == 1

    @property
    def step_simulations(self) -> int:
        return int(self._coarse**self._count * len(self._options.kind_bits))

    def at(self, step: int, states: Floats) -> Floats:
        """From the start of this step."""
        places = self._cells(states[:, : self._count]).clip(0, self._fine - 1)
        if self.is_bound:
            return self._values[step, places[:, 0].astype(int)]
        found = np.zeros(len(places))
        compiled.look_up(self._values[step], self._fine, np.ascontiguousarray(places), found)
        return found

    def add_step(self, budget: Budget, like: Trial) -> float:
        """The model's own controls stand as they do in `like`. Returns the nominal seconds."""
        self._step -= 1
        evaluator, step, count = budget.evaluator, self._step, self._count
        table = self._tabulate(evaluator, like)
        budget.count_steps(table.shape[0] * table.shape[1])
        bands = self._cells(np.array([evaluator.low_m[step], evaluator.high_m[step]])[:, :count])
        bands, later, now = (
            np.ascontiguousarray(bands.T),
            self._values[step + 1],
            self._values[step],
        )
        if self.is_bound:
            blocks = np.minimum.reduceat(later, range(0, len(later), compiled.BLOCK))
            compiled.bound_step(table, _interpolation_errors(table), bands[0], later, blocks, now)
        else:
            work = np.zeros((table.shape[1] + 1, table.shape[2]))
            grid = self._coarse, self._fine
            compiled.estimate_step(table, *grid, bands, self._penalties, work, later, now)
        return table[..., 0].size * evaluator.step_effort_s + len(now) * self._point_effort_s

    def _cells(self, levels_m: Floats) -> Floats:
        return (levels_m - self._lowest_m) / self._cell_m

    def _end_values(self, evaluator: Evaluator) -> Floats:
        ends = self._cells(evaluator.bands["end_m"][: self._count])
        points = np.indices([self._fine] * self._count).reshape(self._count, -1).T
        if self.is_bound:
            return np.where(points[:, 0] + 1 >= ends[0], 0, np.inf)
        return (ends - points).clip(0) @ self._penalties[:-1]

    def _tabulate(self, evaluator: Evaluator, like: Trial) -> Floats:
        options, step = self._options, self._step
        kinds = options.kind_bits[np.unique(options.kind[options.unforced(evaluator, step)])]
        shares = np.array(list(product(np.linspace(0, 1, self._coarse), repeat=self._count)))
        levels_m = np.repeat(self._lowest_m + shares * self._span_m, len(kinds), axis=0)
        states = np.tile(like.record.states[step - 1], (len(levels_m), 1))
        states[:, : len(evaluator.bands)] = np.tile(levels_m, len(evaluator.problem.demand_factors))
        settings = np.tile(evaluator.settings_at(step, kinds), (len(shares), 1))
        with evaluator.engine.without_tops():  # a kink at the top would spoil the interpolation
            record = evaluator.step_from(states, settings, step)
        margins = record.margins.min(axis=1, initial=1.0)
        margins = np.where(record.faults[:, :-1].any(axis=1), -1.0, margins)
        columns = [self._cells(record.states[:, : self._count]), record.cost, margins]
        return np.column_stack(columns).reshape(len(shares), len(kinds), -1)


def _interpolation_errors(table: Floats) -> Floats:
    """By interval, from the bend at each of its ends."""
    bends = _ERROR_FACTOR * abs(np.diff(table, n=2, axis=0))
    bends = np.concatenate([bends[:1], bends, bends[-1:]])
    return np.maximum(bends[:-1], bends[1:])
