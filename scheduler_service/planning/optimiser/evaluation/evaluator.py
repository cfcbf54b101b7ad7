"""The one evaluator that every search shares: EPANET, driven by compiled code."""

import time
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import median_low
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.hydraulics.solving.engine import OpenEngine
from scheduler_service.hydraulics.solving.engine_kernel import WALL_M
from scheduler_service.hydraulics.solving.peak_kernel import PEAK_STATE_SIZE, RISE_KW
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.problem import (
    SchedulingProblem,
    TankLimits,
)
from scheduler_service.planning.optimiser.evaluation import scoring_kernel as scoring
from scheduler_service.planning.optimiser.evaluation.coding import CodeTable, Coding
from scheduler_service.planning.optimiser.evaluation.engine_setup import (
    dearest_water_per_m3,
    engine_spec,
)
from scheduler_service.planning.optimiser.evaluation.switching import build_switching
from scheduler_service.planning.optimiser.evaluation.switching_kernel import LEDGER_COLUMNS, repair
from scheduler_service.planning.optimiser.evaluation.useful_speeds import slowest_useful
from scheduler_service.search.protocol import Bits

_CACHE_BYTES = 32 * 2**20
_FAR_M = 1e6  # a bound that no level reaches; infinity would spoil sums
_RECOVERY_PRICE_FACTOR = 20  # per hour outside the band, times the dearest cost of that water


@dataclass(frozen=True)
class Trial:
    """A schedule and its unbroken simulation."""

    schedule: Bits
    table: CodeTable
    codes: Schedule  # what those two stand for
    objective: float
    violation: float
    record: scoring.Record

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective


class Switches(NamedTuple):
    broken: NDArray[np.int64]  # limits on switching, by schedule
    starts: NDArray[np.int64]  # by schedule and row
    cost: Floats  # of the starts and the changes of speed


class Evaluator:
    def __init__(self, problem: SchedulingProblem) -> None:
        self.problem = problem
        self.prices = problem.prices
        if not self.prices.per_kwh.any():
            self.prices = replace(self.prices, per_kwh=self.prices.per_kwh + 1)
        self.dearest_water_per_m3 = dearest_water_per_m3(problem, self.prices)
        self.engine = OpenEngine(engine_spec(problem, self.prices))
        cases = len(problem.demand_factors)
        self.tanks = np.tile(self.engine.arrays.tanks, cases)  # each demand case has its own
        self.areas_m2 = self.tanks["area_m2"]
        self.bands = self._bands()
        is_early = np.arange(problem.step_count)[:, None] < self.bands["early_steps"]
        self.low_m = np.where(is_early, self.bands["early_low_m"], self.bands["low_m"])  # by step
        self.high_m = np.where(is_early, self.bands["early_high_m"], self.bands["high_m"])
        is_asked = np.arange(problem.step_count)[:, None] == self.bands["asked_step"]
        np.maximum(self.low_m, self.bands["asked_low_m"], out=self.low_m, where=is_asked)
        np.minimum(self.high_m, self.bands["asked_high_m"], out=self.high_m, where=is_asked)
        self.initial_state = self.engine.empty_state.copy()
        self.initial_state[: len(self.bands)] = [t.start_m for t in problem.tanks.values()] * cases
        self.coding = Coding(
            problem, partial(slowest_useful, problem, self.engine, self.initial_state)
        )
        self.switching = build_switching(problem, self.coding)
        self.twins = self.coding.twins
        self._kinds = np.arange(self.coding.row_count)
        for rows in self.twins:
            self._kinds[rows] = rows[0]
        self.step_price_per_kw = self.prices.per_kw(problem.boundaries_s)
        # Of each reading that costs something: each pump's kW, then each outlet's m³/s.
        per_m3s = self.engine.arrays.outflows.outlets["cost_per_m3"] * problem.step_s
        self.step_prices = np.hstack(
            [self.step_price_per_kw, np.tile(per_m3s, (problem.step_count, 1))]
        )
        self.simulated_steps = 0.0  # since it last forgot
        self.solve_effort_s = problem.network.solve_effort_s
        self.step_effort_s = self.solve_effort_s * self.engine.solves_per_step
        self.run_effort_s = self.step_effort_s * problem.step_count
        self._run_times_s = deque([self.run_effort_s], maxlen=3)

    @property
    def run_time_s(self) -> float:
        """Of the latest runs. A single one can take twenty times as long, as with every pump on."""
        return median_low(self._run_times_s)

    @property
    def is_objective_the_cost(self) -> bool:
        """It is not where the search is steered by more than the bill, or sees only part of that."""
        problem, prices = self.problem, self.problem.prices.per_kwh
        is_steered = (
            problem.spares_starts or problem.is_lenient or self.bands["recovery_cost"].any()
        )
        is_tiered = problem.billing.tiered or any(
            p.tiers or p.carried for p in problem.billing.peaks
        )
        return bool(prices.any() and prices.min() >= 0 and not (is_steered or is_tiered))

    @cached_property
    def lies_below(self) -> NDArray[np.bool_]:
        """By tank and tank, in every demand case: a pump lifts water from the first to the second."""
        supply, tanks = trace_supply(self.problem.network), list(self.problem.tanks)
        lifts = {
            (a, b) for pump, fed in supply.feeds.items() for a in supply.draws[pump] for b in fed
        }
        pairs = np.array([[(a, b) in lifts for b in tanks] for a in tanks], dtype=bool)
        return np.tile(
            pairs.reshape(len(tanks), len(tanks)), [len(self.problem.demand_factors)] * 2
        )

    def rises_kw(self, states: Floats) -> Floats:
        """How far each demand charge's peak has risen, in a state or in each of several."""
        return states[..., self.engine.first_peak + RISE_KW :: PEAK_STATE_SIZE]

    def peak_cost(self, states: Floats) -> Floats:
        return self.rises_kw(states) @ self.engine.arrays.peaks.per_kw

    def bill(self, trial: Trial) -> float:
        return float(trial.record.cost.sum() + self.peak_cost(trial.record.states[-1]))

    def count_switching(self, schedules: Bits, table: CodeTable | None = None) -> Switches:
        """Mend switching in place, and count it for each schedule."""
        count, switching = len(schedules), self.switching
        found = Switches(
            np.zeros(count, np.int64), np.zeros(schedules.shape[:2], np.int64), np.zeros(count)
        )
        ledger = np.zeros((len(self._kinds), len(LEDGER_COLUMNS)), dtype=np.int64)
        switching = switching if table is None else switching._replace(table=table)
        repair(switching, self._kinds, ledger, schedules, *found)
        found.cost[:] += found.starts @ switching.rules["start_cost"]
        return found

    def simulate(self, schedule: Bits, table: CodeTable | None = None) -> Trial:
        """Repair a copy and run it from the start, exactly as the final check will."""
        table = self.coding.table if table is None else table
        repaired = np.array([schedule], dtype=np.uint8, order="C")
        broken, _, switching_cost = self.count_switching(repaired, table)
        codes = self.coding.codes(repaired[0], table)
        states = np.tile(self.initial_state, (self.problem.step_count, 1))
        began = time.perf_counter()
        record = self._run_steps(states, self.coding.settings(codes).T, 0, chained=True)
        self._run_times_s.append(time.perf_counter() - began)
        total = record.scores.sum(axis=0)
        objective = float(total[scoring.OBJECTIVE] + switching_cost[0])
        violation = float(total[scoring.VIOLATION] + broken[0])
        return Trial(repaired[0], table, codes, objective, violation, record)

    def settings_at(self, step: int, options: Bits, table: CodeTable | None = None) -> Floats:
        """For columns of bits given as rows, a row of settings each."""
        table = self.coding.table if table is None else table
        return self.coding.settings(self.coding.codes(options.T, table, step)).T

    def step_from(self, states: Floats, settings: Floats, step: int) -> scoring.Record:
        """Simulate one step from each state, with the settings of the same row."""
        return self._run_steps(states.copy(), settings, step, chained=False)

    def score(self, schedules: Bits, band_weight: float, cutoffs: Floats) -> tuple[Floats, int]:
        """Repair in place and score, simulating only what is new. Also returns the steps run."""
        broken, _, switching_cost = self.count_switching(schedules)
        scores = np.zeros((len(schedules), scoring.SCORE_SIZE))
        simulated = scoring.score_schedules(
            self.engine.arrays,
            self.bands,
            self._cache,
            self.initial_state,
            np.ascontiguousarray(
                self.coding.settings(self.coding.codes(schedules, self.coding.table))
            ),
            band_weight,
            cutoffs - switching_cost,
            self._least_rest(schedules),
            scores,
        )
        self.simulated_steps += simulated
        scores[:, scoring.OBJECTIVE] += switching_cost
        scores[:, [scoring.VIOLATION, scoring.BAND_SQUARES]] += broken[:, None]
        return scores, simulated

    def forget(self) -> None:
        """Drop all that earlier work left behind, so that results do not depend on it."""
        if "_cache" in vars(self):
            self._cache.keys[:] = 0
        flat_out = np.ones((1, self.coding.row_count), np.uint8)
        self.step_from(self.initial_state[None], self.settings_at(0, flat_out), 0)
        self.simulated_steps = 0.0

    def _least_rest(self, schedules: Bits) -> Floats:
        """A floor under the cost from each step on. There is none while prices go negative."""
        may_earn = self.step_price_per_kw.min(axis=1) < 0
        floor = np.where(np.logical_or.accumulate(may_earn[::-1])[::-1], -np.inf, 0.0)
        return np.tile(floor, (len(schedules), 1))

    def _run_steps(
        self, states: Floats, settings: Floats, step: int, chained: bool
    ) -> scoring.Record:
        rows, arrays = len(states), self.engine.arrays
        record = scoring.Record(
            states=states,
            scores=np.zeros((rows, scoring.SCORE_SIZE)),
            cost=np.zeros(rows),
            outflow_m3s=np.zeros((rows, len(arrays.outflows.outlets))),
            load_kw=np.zeros((rows, len(arrays.peaks.per_kw))),
            low_m=np.zeros((rows, len(self.bands))),
            high_m=np.zeros((rows, len(self.bands))),
            margins=np.zeros((rows, len(arrays.margins))),
            faults=np.zeros((rows, len(arrays.faults))),
        )
        scoring.run_steps(arrays, self.bands, np.ascontiguousarray(settings), step, chained, record)
        self.simulated_steps += rows
        return record

    @cached_property
    def _cache(self) -> scoring.PrefixCache:
        steps, links, size = (
            self.problem.step_count,
            len(self.problem.links),
            len(self.initial_state),
        )
        codes = np.random.default_rng(0).integers(2**64, size=(steps, links + 1), dtype=np.uint64)
        codes[:, : self.coding.pump_count] = codes[:, self._kinds[: self.coding.pump_count]]
        slots = _CACHE_BYTES // (8 * (1 + size + scoring.SCORE_SIZE))
        return scoring.PrefixCache(
            codes=codes,
            keys=np.zeros(slots, dtype=np.uint64),
            states=np.zeros((slots, size)),
            scores=np.zeros((slots, scoring.SCORE_SIZE)),
            prefix_keys=np.zeros(steps, dtype=np.uint64),
            state=np.zeros(size),
            settings=np.zeros(links),
        )

    def _bands(self) -> scoring.Array:
        problem = self.problem
        rows = [
            (*self._band(name, limits, has_end=factor == 1), *self._asked(limits, factor))
            for factor in problem.demand_factors
            for name, limits in problem.tanks_at(factor).items()
        ]
        return np.array(rows, dtype=scoring.BAND)

    def _asked(self, limits: TankLimits, factor: float) -> tuple[float, ...]:
        if limits.asked is None or limits.is_waived or factor != 1:
            return -1, -np.inf, np.inf
        slack_m = self.problem.level_tolerance_m * 0.99
        return limits.asked.step, limits.asked.low_m - slack_m, limits.asked.high_m + slack_m

    def _band(self, name: str, limits: TankLimits, has_end: bool) -> tuple[float, ...]:
        problem, tank = self.problem, self.problem.network.tanks[name]
        range_m, slack_m = max(tank.range_m, 0.01), problem.level_tolerance_m * 0.99
        if limits.is_waived:
            return -_FAR_M, np.inf, -_FAR_M, range_m, 0, -_FAR_M, np.inf, 0, -_FAR_M, np.inf
        floor_m, top_m = tank.floor_m + WALL_M, np.inf if limits.may_fill else tank.top_m - WALL_M
        lows_m, highs_m = limits.band_at([0, problem.horizon_s])
        lows_m, highs_m = (
            np.maximum(lows_m - slack_m, floor_m),
            np.minimum(highs_m + slack_m, top_m),
        )
        highs_m[highs_m > tank.top_m] = np.inf
        recovery_cost = 0.0
        if not limits.min_m - slack_m <= limits.start_m <= limits.max_m + slack_m:
            per_m = self.dearest_water_per_m3 * tank.mean_area_m2
            recovery_cost = _RECOVERY_PRICE_FACTOR * per_m * problem.step_s / 3600
        return (
            lows_m[1],
            highs_m[1],
            limits.end_m - slack_m if has_end else lows_m[1],
            range_m,
            recovery_cost,
            max(limits.deepest_m, floor_m),
            min(limits.highest_m, top_m),
            limits.clearance.early_until_s // problem.step_s,
            lows_m[0],
            highs_m[0],
        )
