"""Keep the workers busy with short turns, hold the best verified schedule, and stop on time."""

import math
import pickle
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass, field
from typing import Any, Literal

from scheduler_service import jit
from scheduler_service.planning.formulation.problem import Schedule, SchedulingProblem
from scheduler_service.planning.optimiser.run.messages import Find, Rank, Turn, TurnResult, play
from scheduler_service.planning.verify import Verified
from scheduler_service.search.workers import Workers

StopReason = Literal["time limit", "evaluation limit", "no improvement", "request"]

_REPEATABLE_LANES = 4  # under an evaluation limit, whatever the number of workers
_SMALLEST_SHARE = 200  # evaluations; a thinner split would leave no lane able to do much
_POLL_S = 0.03
_SHORTEST_TURN_S = 0.1
_MOST_CRASHES = 3
_LEAST_PATIENCE_S = 15.0
_PATIENCE_RUNS = 2000
_REAL_GAIN = 1e-5
_COMPILING_ALLOWANCE_S = 60.0


@dataclass(frozen=True)
class Brief:
    algorithm: str
    bitabc: dict[str, Any]
    seed: int
    deadline: float  # on the monotonic clock
    flat_out_deadline: float  # holds instead while the best schedule runs every pump throughout
    max_evaluations: int | None
    should_stop: Callable[[], bool]
    on_progress: Callable[[Verified | None, int], None]


@dataclass
class SearchResult:
    find: Find | None = None
    evaluations: float = 0.0
    overran_s: float = 0.0
    stopped_by: StopReason = "time limit"
    warnings: list[str] = field(default_factory=list)


def search(
    problem: SchedulingProblem, starts: list[Schedule], brief: Brief, workers: Workers
) -> SearchResult:
    """Under an evaluation limit the lanes move in step, which makes the result repeatable."""
    return _Coordinator(problem, starts, brief, workers).run()


class _Coordinator:
    def __init__(
        self, problem: SchedulingProblem, starts: list[Schedule], brief: Brief, workers: Workers
    ):
        self._problem, self._starts = pickle.dumps(problem), starts
        self._brief, self._workers = brief, workers
        self._timed = brief.max_evaluations is None
        lanes = workers.count if self._timed else _REPEATABLE_LANES
        self._lane_states: list[bytes | None] = [None] * lanes
        self._running: dict[Future[TurnResult], int] = {}
        self._outcome = SearchResult()
        self._began = self._improved_at = time.monotonic()
        self._deadline = brief.deadline
        self._patience_s = _LEAST_PATIENCE_S
        self._exhausted = False
        self._crashes = 0
        # Workers killed while compiling would save nothing, and the next run would fare no better.
        self._compiling = not jit.is_cached(
            "anneal" if brief.algorithm == "auto" else "score_schedules"
        )

    def run(self) -> SearchResult:
        try:
            while (reason := self._reason_to_stop()) is None:
                self._hand_out()
                done, waiting = wait(self._running, _POLL_S, FIRST_COMPLETED)
                if self._timed or not waiting:
                    self._collect(done)
                elif done:
                    wait(waiting, _POLL_S)
                find = self._outcome.find
                self._brief.on_progress(
                    find.verified if find else None, int(self._outcome.evaluations)
                )
            self._collect({future for future in self._running if future.done()})
        finally:
            if self._running:
                self._workers.abandon()
        self._outcome.stopped_by = reason
        self._outcome.overran_s = self._deadline - self._brief.deadline
        if self._outcome.overran_s > 0:
            self._outcome.warnings.append(
                "The first run compiles the search, and overran its time."
            )
        return self._outcome

    @property
    def _rank(self) -> Rank:
        return self._outcome.find.rank if self._outcome.find else (math.inf, math.inf)

    @property
    def _evaluations_left(self) -> float:
        limit = self._brief.max_evaluations
        return math.inf if limit is None else limit - self._outcome.evaluations

    def _reason_to_stop(self) -> StopReason | None:
        now = time.monotonic()
        if self._brief.should_stop():
            return "request"
        if self._evaluations_left < 1:
            return "evaluation limit"
        if now >= self._hard_deadline:
            return "time limit"
        patience_s = max(self._patience_s, 2 * (self._improved_at - self._began))
        stalled = self._timed and self._rank[0] == 0 and now - self._improved_at > patience_s
        return "no improvement" if stalled or self._exhausted else None

    @property
    def _hard_deadline(self) -> float:
        grace = self._began + _COMPILING_ALLOWANCE_S if self._compiling else 0
        find = self._outcome.find
        is_flat_out = find is not None and find.rank[0] == 0 and find.schedule.all()
        return max(self._deadline, grace, self._brief.flat_out_deadline if is_flat_out else 0)

    def _hand_out(self) -> None:
        if self._running and not self._timed:
            return
        if time.monotonic() > self._hard_deadline - _SHORTEST_TURN_S:
            time.sleep(0 if self._running else _POLL_S)
            return
        idle = [n for n in range(len(self._lane_states)) if n not in self._running.values()]
        if not self._timed:
            idle = idle[: max(1, int(self._evaluations_left // _SMALLEST_SHARE))]
        find = self._outcome.find
        for lane in idle:
            turn = Turn(
                problem=self._problem,
                algorithm=self._brief.algorithm,
                bitabc=self._brief.bitabc,
                seed=self._brief.seed,
                lane=lane,
                lane_state=self._lane_states[lane],
                starts=[find.schedule] if find else self._starts,
                rank_to_beat=self._rank,
                deadline=time.time() + self._hard_deadline - time.monotonic(),
                allowance=self._evaluations_left / len(idle),
                timed=self._timed,
            )
            self._running[self._workers.submit(play, turn)] = lane

    def _collect(self, done: set[Future[TurnResult]]) -> None:
        for future in sorted(done, key=self._running.__getitem__):
            lane = self._running.pop(future)
            try:
                self._take(lane, future.result())
            except BrokenExecutor:
                self._note_crash(lane)

    def _take(self, lane: int, result: TurnResult) -> None:
        outcome, now = self._outcome, time.monotonic()
        self._lane_states[lane] = result.lane_state
        outcome.evaluations += result.evaluations if self._timed else max(1, result.evaluations)
        self._exhausted |= result.exhausted
        self._patience_s = max(_LEAST_PATIENCE_S, _PATIENCE_RUNS * result.run_effort_s)
        if self._compiling:
            self._compiling, self._deadline = False, max(self._deadline, now + 1.0)
        if result.find is not None and result.find.rank < self._rank:
            violation, objective = self._rank
            if violation > 0 or result.find.rank[1] < objective - _REAL_GAIN * abs(objective):
                self._improved_at = now
            outcome.find = result.find

    def _note_crash(self, lane: int) -> None:
        """One dead worker fails every lane's turn. The best schedule so far is safe here."""
        self._crashes += 1
        self._lane_states[lane] = None
        if self._crashes == 1:
            self._outcome.warnings.append(
                "A search worker crashed, so this plan may not be the best."
            )
        if self._crashes >= _MOST_CRASHES * len(self._lane_states):
            self._exhausted = True
