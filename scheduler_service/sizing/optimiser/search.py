"""Run the chosen algorithm within its budget."""

import math
import re
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import count

import numpy as np

from connectors.errors import suggest
from scheduler_service.search import continuous
from scheduler_service.search.continuous.task import Points, Task
from scheduler_service.search.protocol import OnProgress
from scheduler_service.search.workers import available_cores, inline_or_local
from scheduler_service.sizing.optimiser import looped
from scheduler_service.sizing.optimiser.annealing import descend
from scheduler_service.sizing.optimiser.branched import solve_branched
from scheduler_service.sizing.optimiser.evaluator import BudgetExhausted, DesignEvaluator, Incumbent
from scheduler_service.sizing.optimiser.penalties import fixed_penalty, relative_penalty
from scheduler_service.sizing.problem import SizingProblem
from scheduler_service.sizing.result import StopReason

ALGORITHMS = ("auto", *continuous.SIZING_ALGORITHMS)
_ALIASES = {"kh": "krill", "krill-herd": "krill", "iabc": "improved-abc"}
# Tuning values, chosen by trial on the benchmark cases.
_MOST_STALLED_RUNS = 2
_REPEATABLE_BATCH_SIZE = 4
_LEAST_PATIENCE, _PATIENCE_A_PIPE = 40, 6  # episodes without a gain
_DESCENT_SHARE, _POLL_S = 0.03, 0.05


@dataclass(frozen=True, kw_only=True)
class SizingOptions:
    algorithm: str = "auto"
    time_limit_s: float = 60.0
    max_evaluations: int | None = None
    seed: int = 0
    workers: int | None = None
    should_stop: Callable[[], bool] = bool
    on_progress: OnProgress | None = None


@dataclass(frozen=True)
class SearchResult:
    best: Incumbent
    evaluations: int
    best_after: int  # evaluations
    stopped_by: StopReason


def parse_algorithm(text: str) -> str:
    name = re.sub(r"[ _]", "-", text.strip().lower())
    if (name := _ALIASES.get(name, name)) not in ALGORITHMS:
        raise ValueError(f"{text!r} is not a sizing algorithm. {suggest(text, ALGORITHMS)}")
    return name


def search(problem: SizingProblem, sizing_options: SizingOptions) -> SearchResult:
    """The file's own diameters are ignored: every method begins from the widest pipes, or at random."""
    return _Search(problem, sizing_options).run()


class _Search:
    def __init__(self, problem: SizingProblem, sizing_options: SizingOptions) -> None:
        self._problem, self._sizing_options, self._evaluator = (
            problem,
            sizing_options,
            DesignEvaluator(problem),
        )
        self._deadline = time.time() + sizing_options.time_limit_s
        self._most = sizing_options.max_evaluations or math.inf
        self._evaluator.excess_m(problem.widest, problem.cost(problem.widest))
        self._evaluator.deadline, self._evaluator.max_evaluations = self._deadline, self._most
        self._best_after = 1

    @property
    def _best(self) -> Incumbent:
        assert self._evaluator.best is not None
        return self._evaluator.best

    def run(self) -> SearchResult:
        reason: StopReason | None = None
        with suppress(BudgetExhausted):
            reason = (
                self._auto() if self._sizing_options.algorithm == "auto" else self._population()
            )
        reason = reason or self._limit_reached() or "time limit"
        return SearchResult(self._best, self._evaluator.evaluations, self._best_after, reason)

    def _limit_reached(self) -> StopReason | None:
        if self._sizing_options.on_progress is not None:
            excess_m, cost = self._best.rank
            self._sizing_options.on_progress(
                self._evaluator.evaluations, None if excess_m else cost
            )
        if self._sizing_options.should_stop():
            return "request"
        if self._evaluator.evaluations >= self._most:
            return "evaluation limit"
        return "time limit" if time.time() >= self._deadline else None

    def _auto(self) -> StopReason | None:
        verdict = solve_branched(self._evaluator)
        self._best_after = self._evaluator.evaluations
        if verdict is not None and verdict.is_proven:
            return "proof"
        reason = self._episodes()
        if self._best.rank[0] == 0 and reason != "request":
            with suppress(BudgetExhausted):
                descend(self._evaluator, self._best.choice)
        return reason

    def _episodes(self) -> StopReason:
        """Under an evaluation limit they run in batches, which makes the result repeatable."""
        evaluator, sizing_options, is_timed = (
            self._evaluator,
            self._sizing_options,
            self._sizing_options.max_evaluations is None,
        )
        cores = sizing_options.workers or available_cores()
        until = self._deadline - _DESCENT_SHARE * sizing_options.time_limit_s
        patience = _LEAST_PATIENCE + _PATIENCE_A_PIPE * len(self._problem.pipes)
        relaxed, number, gained_at = None, 0, 0
        running: list[Future[looped.EpisodeResult]] = []
        with closing(inline_or_local(cores)) as workers:
            while (reason := self._limit_reached()) is None:
                if number - gained_at > patience and not running:
                    return "no improvement"
                if time.time() > until and not running:
                    return "time limit"
                batch_size = (
                    cores - len(running) if is_timed else 0 if running else _REPEATABLE_BATCH_SIZE
                )
                left = self._most - evaluator.evaluations
                for slot in range(
                    batch_size if number - gained_at <= patience and time.time() < until else 0
                ):
                    max_evaluations = left if is_timed else (left + slot) // batch_size
                    episode = looped.Episode(
                        self._problem,
                        (sizing_options.seed, number),
                        self._best,
                        relaxed,
                        until,
                        max_evaluations,
                    )
                    running.append(workers.submit(looped.run_episode, episode))
                    number += 1
                done, waiting = wait(
                    running, _POLL_S, FIRST_COMPLETED if is_timed else "ALL_COMPLETED"
                )
                for future in [f for f in running if f in done and (is_timed or not waiting)]:
                    running.remove(future)
                    outcome = future.result()
                    evaluator.evaluations += outcome.evaluations
                    if outcome.relaxed and (relaxed is None or outcome.relaxed.cost < relaxed.cost):
                        relaxed = outcome.relaxed
                    if _beats(outcome.best, self._best):
                        evaluator.best, self._best_after, gained_at = (
                            outcome.best,
                            evaluator.evaluations,
                            number,
                        )
        return reason

    def _population(self) -> StopReason | None:
        """With no evaluation limit, it runs again with twice the budget for as long as that gains."""
        problem, evaluator, sizing_options = self._problem, self._evaluator, self._sizing_options
        algorithm = continuous.SIZING_ALGORITHMS[sizing_options.algorithm]
        rng, widest = np.random.default_rng(sizing_options.seed), problem.widest
        widest_cost = problem.cost(widest)

        def penalised(point: Points) -> float:
            before, choice = self._best, np.minimum(point.astype(int), widest)
            excess_m = evaluator.excess_m(choice, cost := problem.cost(choice))
            if _beats(self._best, before):
                self._best_after = evaluator.evaluations
            best_excess_m, best_cost = self._best.rank
            if algorithm.is_as_stated or best_excess_m > 0:
                return fixed_penalty(cost, excess_m, widest_cost)
            return relative_penalty(cost, excess_m, best_cost)

        def should_stop() -> bool:
            return evaluator.evaluations % 256 == 0 and self._limit_reached() is not None

        stalled_runs = 0
        for run in count():
            before, budget = (
                self._best,
                sizing_options.max_evaluations or algorithm.evaluations * 2**run,
            )
            task = Task(
                penalised,
                problem.lowest.astype(float),
                (problem.widest + 1).astype(float),
                budget,
                should_stop,
            )
            continuous.minimise(sizing_options.algorithm, task, rng)
            stalled_runs = 0 if _beats(self._best, before) else stalled_runs + 1
            if (reason := self._limit_reached()) or stalled_runs >= _MOST_STALLED_RUNS:
                break
        return reason or "no improvement"


def _beats(one: Incumbent, other: Incumbent) -> bool:
    """By more than rounding."""
    (excess_m, cost), (other_m, other_cost) = one.rank, other.rank
    return excess_m < other_m * (1 - 1e-3) or (
        excess_m <= other_m and cost < other_cost * (1 - 1e-10)
    )
