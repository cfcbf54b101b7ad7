"""Simulate designs within a budget, measure how far they break the limits, and keep the best."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.solving.resizing import Resizable, Size, finely_solved
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.problem import Choice, SizingProblem
from scheduler_service.sizing.slack import LimitArrays

_UNSOLVED_M = 1e4
_WORST_M = 1e3  # a cut-off node is short by millions

Rank = tuple[float, float]  # how far from valid, in metres or their like, then the cost


class BudgetExhausted(Exception):
    """The time or the evaluations have run out."""


@dataclass(frozen=True)
class Incumbent:
    choice: Choice
    rank: Rank


@dataclass(frozen=True)
class HydraulicState:
    """A row for each hydraulic step."""

    heads_m: Floats
    flows_m3s: Floats
    excess_m: Floats
    laws: list[dict[int, tuple[float, float, float]]]  # of the pumps and valves, by link


class DesignEvaluator:
    def __init__(self, problem: SizingProblem) -> None:
        self.problem, network = problem, problem.network
        self.model = Resizable(network, finely_solved(problem.model(problem.widest)))
        self.arrays = LimitArrays(problem, self.model)
        self._as_written = Resizable(network, problem.model(problem.widest))
        self._indices = [self.model.links[pipe] for pipe in problem.pipes]
        self._may_omit = problem.may_omit.tolist()
        self._applied = np.full(len(problem.pipes), -1)
        self.open(math.inf, math.inf, None)

    def open(self, deadline: float, max_evaluations: float, best: Incumbent | None) -> None:
        """`deadline` is in seconds since 1970, so that it means the same in every process."""
        self.deadline, self.max_evaluations, self.best, self.evaluations = (
            deadline,
            max_evaluations,
            best,
            0,
        )
        self.model.converged = False  # so that no earlier flows are carried in

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.time()

    def excess_m(self, choice: Choice, cost: float) -> float:
        """How far a design is from valid. One that would be the best is checked from scratch."""
        self._count_evaluation()
        self._apply(choice)
        excess_m = self._excess_m(self.model, choice, afresh=False)
        if self.best is None or (excess_m, cost) < self.best.rank:
            if excess_m == 0:
                excess_m = self._excess_m(self.model, choice, afresh=True) or self._as_user_runs_it(
                    choice
                )
            if self.best is None or (excess_m, cost) < self.best.rank:
                self.best = Incumbent(choice.copy(), (excess_m, cost))
        return excess_m

    def solve(self, choice: Choice, diameters_m: Floats | None = None) -> HydraulicState:
        """The whole state, perhaps with diameters between the catalogue's."""
        self._count_evaluation()
        self._apply(choice)
        for n, diameter_m in enumerate(() if diameters_m is None else diameters_m):
            if diameter_m != (size := self.problem.sizes[n][choice[n]]).diameter_m:
                self.model.resize(self._indices[n], Size(diameter_m, size.roughness), None)
                self._applied[n] = -1
        model, arrays, rows = self.model, self.arrays, []
        for _ in model.run(afresh=True):
            heads_m, flows_m3s = np.nan_to_num(model.heads_m()), np.nan_to_num(model.flows_m3s())
            losses_m = heads_m[arrays.starts] - heads_m[arrays.ends]
            laws = {
                n: model.linear_law(name, flows_m3s[n], losses_m[n]) for n, name in arrays.fittings
            }
            worst_m = max(
                -slack.min(initial=np.inf) for slack in arrays.slacks(choice, heads_m, flows_m3s)
            )
            rows.append((heads_m, flows_m3s, worst_m, laws))
        heads, flows, excess, all_laws = zip(*rows, strict=True)
        return HydraulicState(np.array(heads), np.array(flows), np.array(excess), list(all_laws))

    def _count_evaluation(self) -> None:
        if self.evaluations >= self.max_evaluations or time.time() > self.deadline:
            raise BudgetExhausted
        self.evaluations += 1

    def _apply(self, choice: Choice) -> None:
        for n in (choice != self._applied).nonzero()[0].tolist():
            self._resize(self.model, n, choice[n])
            self._applied[n] = choice[n]

    def _resize(self, model: Resizable, n: int, option: int) -> None:
        size = self.problem.sizes[n][option]
        model.resize(self._indices[n], size, bool(size.diameter_m) if self._may_omit[n] else None)

    def _as_user_runs_it(self, choice: Choice) -> float:
        for n, option in enumerate(choice):
            self._resize(self._as_written, n, option)
        return self._excess_m(self._as_written, choice, afresh=True)

    def _excess_m(self, model: Resizable, choice: Choice, afresh: bool) -> float:
        total_m = 0.0
        for slack in self._slacks(model, choice, afresh):
            total_m -= np.maximum(slack[slack < 0], -_WORST_M).sum()
        return float(total_m) if model.converged else _UNSOLVED_M + float(total_m)

    def _slacks(self, model: Resizable, choice: Choice, afresh: bool) -> Iterator[Floats]:
        arrays, busiest = self.arrays, np.zeros(1)
        for _ in model.run(afresh):
            flows_m3s = model.flows_m3s() if arrays.needs_flows else None
            yield from arrays.slacks(choice, model.heads_m(), flows_m3s)
            if flows_m3s is not None and abs(flows_m3s).sum() >= abs(busiest).sum():
                busiest = flows_m3s
        if self.problem.limits.telescopic:
            yield arrays.growth_slack(choice, busiest)[0]
