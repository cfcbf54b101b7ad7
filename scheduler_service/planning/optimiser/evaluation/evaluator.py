"""The one evaluator that every search shares: EPANET, driven by compiled code."""

import time
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median_low

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.engine import Cap, EngineSpec, OpenEngine, PeakPrice
from scheduler_service.hydraulics.solving.engine_kernel import WALL_M
from scheduler_service.hydraulics.solving.peak_kernel import PEAK_STATE_SIZE, RISE_KW
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.problem import (
    PRESSURE_TOLERANCE_M,
    Schedule,
    SchedulingProblem,
    TankLimits,
)
from scheduler_service.planning.optimiser.evaluation import scoring_kernel as scoring
from scheduler_service.planning.optimiser.evaluation.pump_groups import twins
from scheduler_service.planning.optimiser.evaluation.switching import build_switching
from scheduler_service.planning.optimiser.evaluation.switching_kernel import LEDGER_COLUMNS, repair

_CACHE_BYTES = 32 * 2**20
_KWH_PER_M3_AND_M = 9.81 / 3600 / 0.7  # to lift water, at an assumed efficiency of 70%
_FAR_M = 1e6  # a bound that no level reaches; infinity would spoil sums
_RECOVERY_PRICE_FACTOR = 20  # per hour outside the band, times the dearest cost of that water


@dataclass(frozen=True)
class Trial:
    """A schedule and its unbroken simulation."""

    schedule: Schedule
    objective: float
    violation: float
    record: scoring.Record

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective


class Evaluator:
    def __init__(self, problem: SchedulingProblem) -> None:
        self.problem = problem
        self.prices = problem.prices
        if not self.prices.per_kwh.any():
            self.prices = replace(self.prices, per_kwh=self.prices.per_kwh + 1)
        self.engine = OpenEngine(self._engine_spec())
        self.switching = build_switching(problem)
        self.twins = twins(problem)
        self._kinds = np.zeros(len(problem.pumps), dtype=np.int64)
        for rows in self.twins:
            self._kinds[rows] = rows[0]
        cases = len(problem.demand_factors)
        self.tanks = np.tile(self.engine.arrays.tanks, cases)  # each demand case has its own
        self.areas_m2 = self.tanks["area_m2"]
        self.bands = self._bands()
        is_early = np.arange(problem.step_count)[:, None] < self.bands["early_steps"]
        self.low_m = np.where(is_early, self.bands["early_low_m"], self.bands["low_m"])  # by step
        self.high_m = np.where(is_early, self.bands["early_high_m"], self.bands["high_m"])
        self.initial_state = np.zeros(self.engine.state_size)
        self.initial_state[: len(self.bands)] = [t.start_m for t in problem.tanks.values()] * cases
        self.step_price_per_kw = self.prices.per_kw(problem.boundaries_s)
        self.solve_effort_s = problem.network.solve_effort_s
        self.step_effort_s = self.solve_effort_s * self.engine.solves_per_step
        self.run_effort_s = self.step_effort_s * problem.step_count
        self._run_times_s = deque([self.run_effort_s], maxlen=3)

    @property
    def run_time_s(self) -> float:
        """Of the latest runs. A single one can take twenty times as long, as with every pump on."""
        return median_low(self._run_times_s)

    @cached_property
    def dearest_water_per_m3(self) -> float:
        """Roughly the most that a cubic metre can cost: the highest lift at the highest price."""
        network = self.problem.network
        lifts_m = [pump.head_curve[0][1] for pump in network.pumps.values() if pump.head_curve]
        return (
            _KWH_PER_M3_AND_M * max(lifts_m, default=100.0) * float(abs(self.prices.per_kwh).max())
        )

    def rises_kw(self, states: Floats) -> Floats:
        """How far each demand charge's peak has risen, in a state or in each of several."""
        return states[..., self.engine.first_peak + RISE_KW :: PEAK_STATE_SIZE]

    def peak_cost(self, states: Floats) -> Floats:
        return self.rises_kw(states) @ self.engine.arrays.peaks.per_kw

    def bill(self, trial: Trial) -> float:
        return float(trial.record.cost.sum() + self.peak_cost(trial.record.states[-1]))

    def count_switching(self, schedules: Schedule) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Mend switching in place. For each schedule: limits still broken, and each pump's starts."""
        broken = np.zeros(len(schedules), dtype=np.int64)
        starts = np.zeros(schedules.shape[:2], dtype=np.int64)
        ledger = np.zeros((len(self._kinds), len(LEDGER_COLUMNS)), dtype=np.int64)
        repair(self.switching, self._kinds, ledger, schedules, broken, starts)
        return broken, starts

    def simulate(self, schedule: Schedule) -> Trial:
        """Repair a copy and run it from the start, exactly as the final check will."""
        repaired = np.array([schedule], dtype=np.uint8, order="C")
        broken, starts = self.count_switching(repaired)
        start_cost = starts @ self.switching.rules["start_cost"]
        states = np.tile(self.initial_state, (self.problem.step_count, 1))
        began = time.perf_counter()
        record = self._run_steps(states, repaired[0].T, 0, chained=True)
        self._run_times_s.append(time.perf_counter() - began)
        total = record.scores.sum(axis=0)
        objective = float(total[scoring.OBJECTIVE] + start_cost[0])
        return Trial(repaired[0], objective, float(total[scoring.VIOLATION] + broken[0]), record)

    def step_from(self, states: Floats, running: Schedule, step: int) -> scoring.Record:
        """Simulate one step from each state, with the pumps of the same row."""
        return self._run_steps(states.copy(), running, step, chained=False)

    def score(self, schedules: Schedule, band_weight: float, cutoffs: Floats) -> tuple[Floats, int]:
        """Repair in place and score, simulating only what is new. Also returns the steps run."""
        broken, starts = self.count_switching(schedules)
        start_cost = starts @ self.switching.rules["start_cost"]
        scores = np.zeros((len(schedules), scoring.SCORE_SIZE))
        simulated = scoring.score_schedules(
            self.engine.arrays,
            self.bands,
            self._cache,
            self.initial_state,
            schedules,
            band_weight,
            cutoffs - start_cost,
            self._least_rest(schedules),
            scores,
        )
        scores[:, scoring.OBJECTIVE] += start_cost
        scores[:, [scoring.VIOLATION, scoring.BAND_SQUARES]] += broken[:, None]
        return scores, simulated

    def forget(self) -> None:
        """Drop all that earlier work left behind, so that results do not depend on it."""
        if "_cache" in vars(self):
            self._cache.keys[:] = 0
        self.step_from(self.initial_state[None], np.ones((1, len(self.problem.pumps)), np.uint8), 0)

    def _least_rest(self, schedules: Schedule) -> Floats:
        """A floor under the cost from each step on. There is none while prices go negative."""
        may_earn = self.step_price_per_kw.min(axis=1) < 0
        floor = np.where(np.logical_or.accumulate(may_earn[::-1])[::-1], -np.inf, 0.0)
        return np.tile(floor, (len(schedules), 1))

    def _run_steps(
        self, states: Floats, running: Schedule, step: int, chained: bool
    ) -> scoring.Record:
        rows, arrays = len(states), self.engine.arrays
        record = scoring.Record(
            states=states,
            scores=np.zeros((rows, scoring.SCORE_SIZE)),
            cost=np.zeros(rows),
            load_kw=np.zeros((rows, len(arrays.peaks.per_kw))),
            low_m=np.zeros((rows, len(self.bands))),
            high_m=np.zeros((rows, len(self.bands))),
            margins=np.zeros((rows, len(arrays.margins))),
            faults=np.zeros((rows, len(arrays.faults))),
        )
        scoring.run_steps(arrays, self.bands, np.ascontiguousarray(running), step, chained, record)
        return record

    @cached_property
    def _cache(self) -> scoring.PrefixCache:
        steps, pumps, size = (
            self.problem.step_count,
            len(self.problem.pumps),
            len(self.initial_state),
        )
        codes = np.random.default_rng(0).integers(2**64, size=(steps, pumps + 1), dtype=np.uint64)
        codes[:, :-1] = codes[:, self._kinds]
        slots = _CACHE_BYTES // (8 * (1 + size + scoring.SCORE_SIZE))
        return scoring.PrefixCache(
            codes=codes,
            keys=np.zeros(slots, dtype=np.uint64),
            states=np.zeros((slots, size)),
            scores=np.zeros((slots, scoring.SCORE_SIZE)),
            prefix_keys=np.zeros(steps, dtype=np.uint64),
            state=np.zeros(size),
            running=np.zeros(pumps, dtype=np.uint8),
        )

    def _engine_spec(self) -> EngineSpec:
        problem = self.problem
        caps = [
            Cap(station.pumps, most, counts_pumps)
            for station in problem.stations.values()
            for most, counts_pumps in (
                (station.max_kw, False),
                (None if station.max_running is None else station.max_running + 0.5, True),
            )
            if most is not None
        ]
        return EngineSpec(
            network=problem.network,
            models=[problem.model_at(factor) for factor in problem.demand_factors],
            step_s=problem.step_s,
            hydraulic_step_s=problem.hydraulic_step_s,
            speeds={name: pump.speed for name, pump in problem.pumps.items()},
            least_flows_m3s={name: problem.least_flow_m3s(name) for name in problem.pumps},
            may_fill=[name for name, tank in problem.tanks.items() if tank.may_fill],
            min_pressure_m=problem.min_pressure_m - PRESSURE_TOLERANCE_M / 2,
            max_pressure_m=problem.max_pressure_m + PRESSURE_TOLERANCE_M / 2,
            caps=caps,
            price_edges_s=self.prices.edges_s,
            prices_per_kwh=self.prices.per_kwh,
            peaks=[
                PeakPrice(peak.per_kw, peak.pumps, peak.edges_s, peak.other_kw - peak.so_far_kw)
                for peak in problem.billing.peaks
            ],
        )

    def _bands(self) -> scoring.Array:
        problem = self.problem
        rows = [
            self._band(name, limits, has_end=factor == 1)
            for factor in problem.demand_factors
            for name, limits in problem.tanks_at(factor).items()
        ]
        return np.array(rows, dtype=scoring.BAND)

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
