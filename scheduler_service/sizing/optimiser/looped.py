"""One episode of the search on a looped network.

The hard part is which way the water should go. Linear programmes settle that for pipes that may be
part one size and part another; a mixed-integer one then rounds a promising result, and annealing
finishes it on the true hydraulics.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.optimiser import programme
from scheduler_service.sizing.optimiser.annealing import anneal
from scheduler_service.sizing.optimiser.estimates import Estimator
from scheduler_service.sizing.optimiser.evaluator import (
    BudgetExhausted,
    DesignEvaluator,
    HydraulicState,
    Incumbent,
)
from scheduler_service.sizing.optimiser.programme import ProgrammeSettings, ProgrammeSolution
from scheduler_service.sizing.optimiser.routes import random_loop, shortest_path_tree
from scheduler_service.sizing.problem import Choice, SizingProblem

# Tuning values, chosen by trial on the benchmark cases.
# A reach is the share by which flows may move, round by round.
_REACHES = (0.5, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05, 0.02)
_ROUNDING_REACHES = (0.1, 0.05, 0.02, 0.01)
_GIVE_UP_AFTER, _HOPELESS = 4, 1.02  # rounds, and times the best design's cost
_MOST_LINEAR_STEPS = 4
_MOST_LOSS_M = 500.0
_NEARLY_VALID_M = 0.2
_PROMISE = 0.5  # of the gap between the best relaxed and whole designs
_ROUNDING_GAP, _ROUNDING_NODES, _ROUNDING_SHARE = 1e-3, 200, 0.1
_MOVES_A_PIPE, _LONGEST_ANNEAL_S = (100, 1000), 1.5
_FRESH_CHANCE, _ANNEAL_CHANCE = 0.2, 0.25


@dataclass(frozen=True)
class Relaxed:
    choice: Choice
    diameters_m: Floats
    cost: float


@dataclass(frozen=True)
class Episode:
    problem: SizingProblem
    seed: tuple[int, int]  # the search's, and this episode's number
    best: Incumbent
    relaxed: Relaxed | None  # the cheapest so far
    deadline: float
    max_evaluations: float  # evaluations; if finite, the result must not depend on the clock


@dataclass(frozen=True)
class EpisodeResult:
    best: Incumbent
    relaxed: Relaxed | None
    evaluations: int


def run_episode(episode: Episode) -> EpisodeResult:
    evaluator = DesignEvaluator(episode.problem)
    evaluator.open(episode.deadline, episode.max_evaluations, episode.best)
    runner = _EpisodeRunner(evaluator, episode)
    with suppress(BudgetExhausted):
        runner.run()
    return EpisodeResult(evaluator.best or episode.best, runner.relaxed, evaluator.evaluations)


class _EpisodeRunner:
    def __init__(self, evaluator: DesignEvaluator, episode: Episode) -> None:
        self._evaluator, self._episode, self._problem = evaluator, episode, episode.problem
        self._rng, self._estimator = np.random.default_rng(episode.seed), Estimator(evaluator)
        self._steps: list[int] = []
        self.relaxed: Relaxed | None = None

    def run(self) -> None:
        rng, best, known = self._rng, self._episode.best, self._episode.relaxed
        chance, is_first = rng.random(), self._episode.seed[1] == 0
        if chance < _ANNEAL_CHANCE and self._episode.seed[1] > 1:
            self._anneal(best.choice, math.exp(rng.uniform(math.log(0.05), math.log(2))), 1.0)
            return
        if known is None or chance > 1 - _FRESH_CHANCE:
            choice = self._problem.widest if is_first else self._random_start()
            diameters_m = self._problem.diameters_m[choice]
        elif rng.random() < 0.7:
            choice, diameters_m = self._rerouted(known.choice, known.diameters_m)
        else:
            choice, diameters_m = self._rerouted(
                best.choice, self._problem.diameters_m[best.choice]
            )
        if (relaxed := self._relax(choice, diameters_m)) is None:
            return
        worth = best.rank[1] - _PROMISE * (best.rank[1] - known.cost) if known else math.inf
        if relaxed.cost < worth or best.rank[0] > 0:
            self._anneal(self._round(relaxed), 0.1, 0.3)

    def _random_start(self) -> Choice:
        """Wide pipes along a random tree, and narrow ones elsewhere."""
        problem, arrays = self._problem, self._evaluator.arrays
        lengths_m = np.array(
            [problem.network.links[name].length_m for name in self._evaluator.model.links]
        )
        in_tree = shortest_path_tree(
            arrays, lengths_m * self._rng.lognormal(0, 0.7, len(lengths_m))
        )
        return np.where(in_tree[arrays.sized], problem.widest, problem.lowest)

    def _rerouted(self, choice: Choice, diameters_m: Floats) -> tuple[Choice, Floats]:
        """Throttle a pipe on a loop, and widen the others, so that the water takes another way."""
        problem, rng = self._problem, self._rng
        flows_m3s = self._evaluator.solve(choice, diameters_m).flows_m3s
        new = choice.copy()
        for _ in range(1 + rng.integers(2)):
            loop = random_loop(self._evaluator.arrays, abs(flows_m3s).max(axis=0), rng)
            on_loop = np.flatnonzero(np.isin(self._evaluator.arrays.sized, loop))
            if len(on_loop):
                new[on_loop] = np.maximum(
                    new[on_loop], np.sort(new[on_loop])[len(on_loop) * 3 // 4] + 1
                )
                cut = rng.choice(on_loop)
                new[cut] = problem.lowest[cut]
        new = np.minimum(new, problem.widest)
        return new, np.where(new == choice, diameters_m, problem.diameters_m[new])

    def _relax(self, choice: Choice, diameters_m: Floats) -> Relaxed | None:
        """None unless it ends nearly valid."""
        best, cost = self._episode.best, math.inf
        solved = self._evaluator.solve(choice, diameters_m)
        for number, reach in enumerate(_REACHES):
            settings = ProgrammeSettings(
                self._options(solved, choice, 2 if number else 99), False, seconds=self._seconds(1)
            )
            if (solution := self._solve(solved, choice, diameters_m, reach, settings)) is None:
                return None
            cost = float((solution.shares * self._problem.costs).sum())
            if number >= _GIVE_UP_AFTER and best.rank[0] == 0 and cost > _HOPELESS * best.rank[1]:
                return None
            choice, diameters_m = self._estimator.equivalent(
                solution.shares, solved.flows_m3s[self._steps[-1]]
            )
            solved = self._evaluator.solve(choice, diameters_m)
        relaxed = Relaxed(choice, diameters_m, cost)
        count, limits = self._evaluator.arrays.junction_count, self._problem.limits
        if (limits.min_head_m - solved.heads_m[:, :count]).max() < _NEARLY_VALID_M:
            self.relaxed = relaxed
        return self.relaxed if best.rank[0] == 0 else relaxed

    def _round(self, relaxed: Relaxed) -> Choice:
        evaluator, choice, diameters_m = self._evaluator, relaxed.choice, relaxed.diameters_m
        for number, reach in enumerate(_ROUNDING_REACHES):
            solved = evaluator.solve(choice, diameters_m)
            seconds = self._seconds(_ROUNDING_SHARE)
            settings = ProgrammeSettings(
                self._options(solved, choice, 1),
                True,
                True,
                0.002 * number,
                _ROUNDING_GAP,
                seconds,
                _ROUNDING_NODES,
            )
            if (solution := self._solve(solved, choice, diameters_m, reach, settings)) is None:
                break
            before, choice = choice, solution.shares.argmax(axis=1)
            diameters_m = self._problem.diameters_m[choice]
            if evaluator.excess_m(choice, self._problem.cost(choice)) == 0 or (
                number and (choice == before).all()
            ):
                break
        return choice

    def _anneal(self, start: Choice, start_temperature: float, share: float) -> None:
        network = self._problem.network
        run_s = (network.solve_effort_s + 2e-5) * (1 + network.times.duration_s / 1800)
        moves = len(start) * math.exp(self._rng.uniform(*np.log(_MOVES_A_PIPE)))
        anneal(
            self._evaluator,
            start,
            int(share * min(moves, 2 * _LONGEST_ANNEAL_S / run_s)),
            start_temperature,
            self._rng,
        )

    def _options(self, solved: HydraulicState, choice: Choice, within: int) -> np.ndarray:
        """The options within `within` sizes of each choice. None adds or omits a pipe."""
        options, built = np.arange(len(self._problem.diameters_m)), self._problem.diameters_m > 0
        losses_m = self._estimator.losses_m(abs(solved.flows_m3s).max(axis=0))
        sizes = np.unique(self._problem.diameters_m, return_inverse=True)[1]
        near = (abs(sizes - sizes[choice, None]) <= within) & (losses_m < _MOST_LOSS_M)
        return (near & built & built[choice, None]) | (options == choice[:, None])

    def _solve(
        self,
        solved: HydraulicState,
        choice: Choice,
        diameters_m: Floats,
        reach: float,
        settings: ProgrammeSettings,
    ) -> ProgrammeSolution | None:
        worst = int(solved.excess_m.argmax())
        earlier = [step for step in self._steps if step != worst and step < len(solved.excess_m)]
        self._steps = [*earlier, worst][-_MOST_LINEAR_STEPS:]
        linear_steps = [
            self._estimator.linear_step(solved, s, choice, diameters_m, reach) for s in self._steps
        ]
        solution = programme.solve(self._evaluator, solved, choice, linear_steps, settings)
        return None if solution is None or solution.is_infeasible else solution

    def _seconds(self, share: float) -> float:
        is_timed = math.isinf(self._episode.max_evaluations)
        return max(0.01, self._evaluator.seconds_left * (share if is_timed else 1))
