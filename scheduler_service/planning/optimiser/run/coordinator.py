"""Hand time slices to the workers, hold the best verified schedule, and stop on time.

This is an island model: each island is a portfolio of algorithms with its own random numbers, and
begins every slice from the best schedule that any island has found.
"""

import math
import pickle
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass, field
from typing import Any, Literal

from scheduler_service import jit
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.optimiser.run.messages import (
    Incumbent,
    Rank,
    SliceRequest,
    SliceResult,
    is_proven,
)
from scheduler_service.planning.verify import Verified
from scheduler_service.search.workers import Workers

StopReason = Literal["time limit", "evaluation limit", "no improvement", "request"]

_REPEATABLE_ISLANDS = 4  # under an evaluation limit, whatever the number of workers
_SMALLEST_SHARE = 200  # evaluations; a thinner split would leave no island able to do much
_POLL_S = 0.03
_SHORTEST_SLICE_S = 0.1
_MOST_CRASHES = 3  # for each island
# Stop after this long without a gain, or the time of this many simulations if that is longer.
# Both were chosen by trial on the benchmark cases.
_LEAST_PATIENCE_S = 15.0
_PATIENCE_RUNS = 2000
_REAL_GAIN = 1e-5  # of the objective: a smaller one does not count as an improvement
_COMPILING_ALLOWANCE_S = 90.0
_AFTER_COMPILING_S = (1.0, 5.0)  # the search then gets its own time again, within these bounds
_KERNELS = ("run_steps", "score_schedules", "anneal", "look_up")


@dataclass(frozen=True)
class SearchSettings:
    algorithm: str
    bitabc: dict[str, Any]
    seed: int
    deadline: float  # on the monotonic clock
    flat_out_deadline: float  # holds instead while the best schedule runs every pump throughout
    max_evaluations: int | None
    should_stop: Callable[[], bool]
    on_progress: Callable[[Verified | None, int], None]
    should_give_up: Callable[[], bool] = bool  # lets the slices in hand finish, to keep the workers
    give_up_evaluations: float = math.inf  # no slice goes past these while nothing is valid


@dataclass
class SearchResult:
    incumbent: Incumbent | None = None
    evaluations: float = 0.0
    simulated_days: float = 0.0
    least_cost: float = -math.inf  # no valid schedule costs less
    overran_s: float = 0.0
    stopped_by: StopReason = "time limit"
    warnings: list[str] = field(default_factory=list)


def search(
    problem: SchedulingProblem, starts: list[Schedule], settings: SearchSettings, workers: Workers
) -> SearchResult:
    """Under an evaluation limit the islands move in step, which makes the result repeatable."""
    return _Coordinator(problem, starts, settings, workers).run()


def _run_in_worker(request: SliceRequest) -> SliceResult:
    """Runs in a worker. The import is here so that the coordinating process never loads numba."""
    from scheduler_service.planning.optimiser.run.worker import run_slice

    return run_slice(request)


class _Coordinator:
    def __init__(
        self,
        problem: SchedulingProblem,
        starts: list[Schedule],
        settings: SearchSettings,
        workers: Workers,
    ):
        self._problem, self._starts = pickle.dumps(problem), starts
        self._settings, self._workers = settings, workers
        self._timed = settings.max_evaluations is None
        islands = workers.count if self._timed else _REPEATABLE_ISLANDS
        self._portfolio_states: list[bytes | None] = [None] * islands
        self._running: dict[Future[SliceResult], int] = {}
        self._outcome = SearchResult()
        self._began = self._improved_at = time.monotonic()
        self._deadline = settings.deadline
        self._patience_s = _LEAST_PATIENCE_S
        self._cannot_improve, self._lower_bound = False, -math.inf
        self._crashes = 0
        # Workers killed while compiling would save nothing, and the next run would fare no better.
        kernels = _KERNELS if settings.algorithm == "auto" else _KERNELS[:2]
        self._compiling = not all(map(jit.is_cached, kernels))

    def run(self) -> SearchResult:
        try:
            while (reason := self._reason_to_stop()) is None:
                self._hand_out()
                done, waiting = wait(self._running, _POLL_S, FIRST_COMPLETED)
                if self._timed or not waiting:
                    self._collect(done)
                elif done:
                    wait(waiting, _POLL_S)
                incumbent = self._outcome.incumbent
                self._settings.on_progress(
                    incumbent.verified if incumbent else None, int(self._outcome.evaluations)
                )
            self._collect({future for future in self._running if future.done()})
        finally:
            if self._running:
                self._workers.abandon()
        self._outcome.stopped_by = reason
        self._outcome.overran_s = self._deadline - self._settings.deadline
        if self._outcome.overran_s > 0:
            self._outcome.warnings.append(
                "The first run compiles the search, and overran its time."
            )
        return self._outcome

    @property
    def _rank(self) -> Rank:
        return self._outcome.incumbent.rank if self._outcome.incumbent else (math.inf, math.inf)

    @property
    def _evaluations_left(self) -> float:
        limit = self._settings.max_evaluations
        return math.inf if limit is None else limit - self._outcome.evaluations

    def _reason_to_stop(self) -> StopReason | None:
        now = time.monotonic()
        if self._settings.should_stop():
            return "request"
        if self._evaluations_left < 1:
            return "evaluation limit"
        if now >= self._hard_deadline:
            return "time limit"
        patience_s = max(self._patience_s, 2 * (self._improved_at - self._began))
        stalled = self._timed and self._rank[0] == 0 and now - self._improved_at > patience_s
        stalled |= not self._running and self._settings.should_give_up()
        return "no improvement" if stalled or self._cannot_improve else None

    @property
    def _hard_deadline(self) -> float:
        grace = self._began + _COMPILING_ALLOWANCE_S if self._compiling else 0
        incumbent = self._outcome.incumbent
        is_flat_out = (
            incumbent is not None and incumbent.rank[0] == 0 and (incumbent.schedule == 1).all()
        )
        return max(self._deadline, grace, self._settings.flat_out_deadline if is_flat_out else 0)

    def _hand_out(self) -> None:
        if (self._running and not self._timed) or self._settings.should_give_up():
            return
        if time.monotonic() > self._hard_deadline - _SHORTEST_SLICE_S:
            time.sleep(0 if self._running else _POLL_S)
            return
        idle = [n for n in range(len(self._portfolio_states)) if n not in self._running.values()]
        if not self._timed:
            idle = idle[: max(1, int(self._evaluations_left // _SMALLEST_SHARE))]
        incumbent, allowed = self._outcome.incumbent, self._evaluations_left
        until_giving_up = self._settings.give_up_evaluations - self._outcome.evaluations
        if self._rank[0] > 0 and until_giving_up > 0:
            allowed = min(allowed, until_giving_up + len(idle))
        for island in idle:
            request = SliceRequest(
                problem=self._problem,
                algorithm=self._settings.algorithm,
                bitabc=self._settings.bitabc,
                seed=self._settings.seed,
                island=island,
                portfolio_state=self._portfolio_states[island],
                starts=[incumbent.schedule] if incumbent else self._starts,
                rank_to_beat=self._rank,
                deadline=time.time() + self._hard_deadline - time.monotonic(),
                max_evaluations=allowed / len(idle),
                timed=self._timed,
                must_compile=self._compiling,
            )
            self._running[self._workers.submit(_run_in_worker, request)] = island

    def _collect(self, done: set[Future[SliceResult]]) -> None:
        for future in sorted(done, key=self._running.__getitem__):
            island = self._running.pop(future)
            try:
                self._take(island, future.result())
            except BrokenExecutor:
                self._note_crash(island)

    def _take(self, island: int, result: SliceResult) -> None:
        outcome, now = self._outcome, time.monotonic()
        self._portfolio_states[island] = result.portfolio_state
        outcome.evaluations += result.evaluations if self._timed else max(1, result.evaluations)
        outcome.simulated_days += result.simulated_days
        self._lower_bound = max(self._lower_bound, result.lower_bound)
        outcome.least_cost = self._lower_bound if result.is_cost else -math.inf
        self._patience_s = max(_LEAST_PATIENCE_S, _PATIENCE_RUNS * result.run_effort_s)
        if self._compiling:
            least_s, most_s = _AFTER_COMPILING_S
            again_s = min(max(self._settings.deadline - self._began, least_s), most_s)
            self._compiling, self._deadline = False, max(self._deadline, now + again_s)
        if result.incumbent is not None and result.incumbent.rank < self._rank:
            violation, objective = self._rank
            if violation > 0 or result.incumbent.rank[1] < objective - _REAL_GAIN * abs(objective):
                self._improved_at = now
            outcome.incumbent = result.incumbent
        self._cannot_improve |= self._rank[0] == 0 and is_proven(self._rank[1], self._lower_bound)

    def _note_crash(self, island: int) -> None:
        """Restart the island. One dead worker fails every running slice, but loses no incumbent."""
        self._crashes += 1
        self._portfolio_states[island] = None
        if self._crashes == 1:
            self._outcome.warnings.append(
                "A search worker crashed, so this plan may not be the best."
            )
        if self._crashes >= _MOST_CRASHES * len(self._portfolio_states):
            self._cannot_improve = True
