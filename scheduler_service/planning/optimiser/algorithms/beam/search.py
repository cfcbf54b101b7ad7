"""One pass of beam search, on the true hydraulics.

Each partial schedule is extended in every way that its switching limits allow. A guide says which
are hopeless: a table of costs to go, or else the best known plan. If too many remain, each cell of
a grid over the tank levels keeps the cheapest for each number of starts. The least that any dropped
path could have cost is a lower bound, so a pass that drops none in vain proves its result.
"""

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.algorithms.beam.cost_to_go import CostToGo
from scheduler_service.planning.optimiser.algorithms.beam.paths import Options, Paths
from scheduler_service.planning.optimiser.algorithms.peak_caps import PeakCaps
from scheduler_service.planning.optimiser.algorithms.sampling import log_uniform
from scheduler_service.planning.optimiser.evaluation import scoring_kernel as scoring
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.evaluation.switching_kernel import Array
from scheduler_service.search.protocol import Bits

# Tuning values, chosen by trial on the benchmark cases.
# A pair is a range, from which each pass draws.
SORTING_EFFORT_S = 1e-6  # for each extension considered
_FINALISTS = 12
_CORRIDOR = (0.15, 0.5)  # of all storage
_COST_GAP = (0.005, 0.03)  # of the guide's energy cost: how far behind a path may fall
_WORTH = (0.7, 1.0)  # what stored water is taken to be worth, against its cost
_PEAK_GRAIN = 0.2  # of a pump's power: paths whose peaks differ by more are kept apart
_COARSENESS = (4, 40)  # how much finer the grid is for total storage than for each tank
_TABLE_SLACK = (0.002, 0.02)  # of the best cost: how far a table that is no bound may overestimate
_SHORTLIST = (2, 30)  # times the width: how many of the most promising paths go on to be thinned


class Beam:
    def __init__(
        self,
        evaluator: Evaluator,
        options: Options,
        width: int,
        rng: np.random.Generator,
        guide: CostToGo | Trial | None,
    ) -> None:
        self._options, self._width, self._rng, self._guide = options, width, rng, guide
        self._step = 0
        self._bound = np.inf if _is_exhaustive(evaluator) else -np.inf  # of what was dropped
        self._paths = options.first_path(evaluator)
        self._states = evaluator.initial_state[None]
        self._scores = np.zeros((1, scoring.SCORE_SIZE))
        self._trail: list[tuple[Array, Array]] = []  # for each step and path: parent and option
        self._cell_size = 0.05
        self._corridor, self._cost_gap = log_uniform(rng, *_CORRIDOR), log_uniform(rng, *_COST_GAP)
        self._coarseness = log_uniform(rng, *_COARSENESS)
        self._slack, self._shortlist = (
            log_uniform(rng, *_TABLE_SLACK),
            log_uniform(rng, *_SHORTLIST),
        )
        self._prices = evaluator.step_price_per_kw.mean(axis=1)
        self._worth = rng.uniform(*_WORTH)
        self._peak_grain_kw = PeakCaps(evaluator).pump_kw * _PEAK_GRAIN
        self._regression = np.array([0.0, 1e-12])

    @property
    def _water_values(self) -> Floats:
        """What a cubic metre costs in each step, going by the choices simulated so far."""
        return self._worth * self._prices * max(0, self._regression[0]) / self._regression[1]

    def advance(self, budget: Budget, best: Trial) -> tuple[float, bool]:
        """Take one step. Returns its nominal seconds, and whether the pass is over."""
        evaluator, kind_bits = budget.evaluator, self._options.kind_bits
        steps, kinds = evaluator.problem.step_count, len(kind_bits)
        parents, options, paths = self._options.extend(evaluator, self._paths, self._step)
        wanted, paths.state = np.unique(
            paths.state * kinds + self._options.kind[options], return_inverse=True
        )
        if not len(wanted) or len(wanted) / steps > budget.evaluations_left - 1:
            return 0.01, True
        settings = evaluator.settings_at(self._step, kind_bits)[wanted % kinds]
        record = evaluator.step_from(self._states[wanted // kinds], settings, self._step)
        budget.count_steps(len(wanted))
        self._states, self._scores = record.states, self._scores[wanted // kinds] + record.scores
        self._learn_water_value(evaluator, wanted // kinds, record)
        self._step += 1
        kept = (
            self._select(evaluator, paths, best) if self._step < steps else np.arange(len(parents))
        )
        self._paths = paths.take(kept)
        self._trail.append((parents[kept].astype(np.int32), options[kept].astype(np.uint8)))
        if self._step == steps:
            self._confirm_finalists(budget)
        is_over = self._step == steps or not len(kept)
        if is_over and np.isfinite(self._bound):
            budget.lower_bound = max(budget.lower_bound, self._bound)
        return len(wanted) * evaluator.step_effort_s + len(parents) * SORTING_EFFORT_S, is_over

    def _learn_water_value(
        self, evaluator: Evaluator, parents: Array, record: scoring.Record
    ) -> None:
        """Regress cost on the water gained, among the ways out of each state."""
        stored_m3 = record.states[:, : len(evaluator.bands)] @ evaluator.areas_m2
        mean_m3 = np.bincount(parents, stored_m3)[parents] / np.bincount(parents)[parents]
        priced = (stored_m3 - mean_m3) * self._prices[self._step]
        self._regression += np.array([priced @ record.cost, priced @ priced]) / len(parents)

    def _select(self, evaluator: Evaluator, paths: Paths, best: Trial) -> Array:
        violation, guide = self._scores[:, scoring.VIOLATION], self._guide
        stored_m3 = self._states[:, : len(evaluator.bands)] @ evaluator.areas_m2
        if isinstance(guide, CostToGo):
            rest = guide.at(self._step, self._states)
        else:
            rest = -stored_m3 * self._water_values[self._step :].mean()
        merit = (self._scores[:, scoring.OBJECTIVE] + rest)[paths.state] + paths.cost
        rows = np.flatnonzero((violation <= 2 * violation.min())[paths.state] & np.isfinite(merit))
        rows = rows[np.argsort(merit[rows])]
        futures = self._options.futures(paths.take(rows), True, self._rng)
        (rows,) = _firsts(futures + paths.state[rows] * 0x9E3779B97F4A7C1, rows)
        kept = rows[self._is_hopeful(evaluator, best, stored_m3, paths.state[rows], merit[rows])]
        if isinstance(guide, CostToGo):
            kept = kept[: int(self._shortlist * self._width)]
        if len(kept) > self._width:
            kept = kept[self._thin_out(evaluator, paths.take(kept), stored_m3)]
        dropped = np.setdiff1d(rows[violation[paths.state[rows]] == 0], kept, assume_unique=True)
        if len(dropped):
            is_bound = isinstance(guide, CostToGo) and guide.is_bound
            self._bound = min(self._bound, merit[dropped].min() if is_bound else -np.inf)
        return kept

    def _is_hopeful(
        self, evaluator: Evaluator, best: Trial, stored_m3: Floats, states: Array, merit: Floats
    ) -> Array:
        guide = self._guide
        if isinstance(guide, Trial):
            return self._near(evaluator, guide, stored_m3)[states]
        if guide is None or best.violation > 0:
            return np.ones(len(states), dtype=bool)
        slack = 0 if guide.is_bound else self._slack * abs(best.record.cost).sum()
        return merit < best.objective + slack

    def _near(self, evaluator: Evaluator, guide: Trial, stored_m3: Floats) -> Array:
        bands, record, step = evaluator.bands, guide.record, self._step
        extra_m3 = stored_m3 - record.states[step - 1, : len(bands)] @ evaluator.areas_m2
        behind = self._scores[:, scoring.OBJECTIVE] - record.scores[:step, scoring.OBJECTIVE].sum()
        # The guide may not have set its peaks yet, but will.
        behind -= evaluator.peak_cost(record.states[-1] - record.states[step - 1])
        behind -= extra_m3 * self._water_values[step]
        in_corridor = abs(extra_m3) <= self._corridor * (bands["range_m"] @ evaluator.areas_m2)
        return in_corridor & (behind < self._cost_gap * abs(record.cost).sum())

    def _thin_out(self, evaluator: Evaluator, paths: Paths, stored_m3: Floats) -> Array:
        """Of paths that come best first, about `width`, with the grid sized to suit."""
        range_m, rng, engine = evaluator.bands["range_m"], self._rng, evaluator.engine
        quotas = engine.arrays.outflows.quotas
        cuts = [len(range_m), engine.first_quota, engine.first_quota + len(quotas)]
        levels_m, links, totals, _ = np.split(self._states, cuts, axis=1)
        links = np.hstack([links * 16, evaluator.rises_kw(self._states) / self._peak_grain_kw])
        storage = stored_m3 / max(range_m @ evaluator.areas_m2, 1)
        others = np.hstack([levels_m / range_m, totals / np.maximum(quotas["bound"], 1)])
        shares = np.column_stack([storage, others / self._coarseness])
        shares += rng.random(shares.shape[1])
        links = np.hstack([links, totals[:, quotas["counts_changes"] > 0]])
        modes = links.astype(int) @ rng.integers(2**62, size=links.shape[1])
        modes = modes[paths.state] + self._options.futures(paths, False, rng)
        mix = rng.integers(2**62, size=shares.shape[1])
        for _ in range(6):
            cells = ((shares // self._cell_size).astype(int) @ mix)[paths.state] + modes
            kept = _pareto(cells, paths.switches)
            crowding = len(kept) / self._width
            self._cell_size = np.clip(self._cell_size * np.clip(crowding, 0.1, 10) ** 0.6, 1e-9, 2)
            if 0.7 < crowding < 1.4:
                break
        return kept[: 2 * self._width]

    def _confirm_finalists(self, budget: Budget) -> None:
        scores = self._scores[self._paths.state]
        costs, violation = (
            scores[:, scoring.OBJECTIVE] + self._paths.cost,
            scores[:, scoring.VIOLATION],
        )
        self._bound = min(self._bound, costs[violation == 0].min(initial=np.inf))
        order = np.lexsort((costs, violation))
        (order,) = _firsts(self._paths.state[order], order)
        for path in order[:_FINALISTS]:
            if not budget.can_evaluate:
                break
            schedule = self._schedule(path)
            trial = budget.simulate(schedule)
            if trial.violation == 0 and np.array_equal(trial.schedule, schedule):
                break

    def _schedule(self, path: int) -> Bits:
        columns = []
        for parents, options in reversed(self._trail):
            columns.append(self._options.bits[options[path]])
            path = parents[path]
        return np.array(columns[::-1], dtype=np.uint8).T


def _is_exhaustive(evaluator: Evaluator) -> bool:
    """Whether every valid schedule is among the paths."""
    rules, problem = evaluator.switching.rules, evaluator.problem
    wraps_spells = problem.cyclic and max(rules["min_run"].max(), rules["min_rest"].max()) > 1
    return problem.step_count <= rules["day"][0] and not (wraps_spells or evaluator.coding.drives)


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
