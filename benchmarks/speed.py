"""Candidates scored in a second on one core, against the loops that it replaces.

python -m benchmarks.speed CASE
"""

import math
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import write_case
from benchmarks.peers import ToolkitLoop, load_problem, wntr_loop
from connectors.times import DAY_S
from scheduler_service.planning.optimiser.algorithms.population import PopulationStrategy
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator
from scheduler_service.search.binary_ga import BinaryGa
from scheduler_service.search.bitabc import BitAbc

_SEARCH_S = 5.0


class _Recording(Evaluator):
    seen: list[Any]

    def score(self, schedules: Any, *rest: Any) -> Any:
        self.seen.append(schedules)
        return super().score(schedules, *rest)


def rates(site_path: Path) -> dict[str, Any]:
    """Candidates, and days simulated. The searches are timed whole; the loops rerun the GA's."""
    problem = load_problem(site_path)
    evaluator, found = _Recording(problem), {}
    day_steps = DAY_S / problem.step_s
    start = np.ones((evaluator.coding.row_count, problem.step_count), dtype=np.uint8)
    for name, make, seconds in (
        ("", BinaryGa, 0.5),
        ("BitABC", BitAbc, _SEARCH_S),
        ("GA", BinaryGa, _SEARCH_S),
    ):
        evaluator.seen = []
        evaluator.forget()
        budget, strategy = (
            Budget(evaluator, math.inf, math.inf, True),
            PopulationStrategy(make, np.random.default_rng(0)),
        )
        best, began = budget.simulate(start), time.perf_counter()
        while time.perf_counter() - began < seconds:
            strategy.work(budget, budget.best or best)
        if name:  # the first pass only loads the compiled code
            counts = np.array([budget.evaluations, evaluator.simulated_steps / day_steps])
            found[f"{name} on the shared evaluator"] = counts / (time.perf_counter() - began)
    candidates = np.random.default_rng(0).permutation(np.concatenate(evaluator.seen))[:3000]

    def per_second(count: int, run: Callable[[], object]) -> Any:
        began = time.perf_counter()
        run()
        return count * np.array([1, problem.horizon_s / DAY_S]) / (time.perf_counter() - began)

    loop = ToolkitLoop(problem)
    wntr_loop(problem, candidates[:1])
    return found | {
        "compiled, whole day, no memory": per_second(
            3000, lambda: [*map(evaluator.simulate, candidates)]
        ),
        "plain toolkit loop": per_second(3000, lambda: [*map(loop.score, candidates)]),
        "wntr EpanetSimulator loop": per_second(200, lambda: wntr_loop(problem, candidates[:200])),
    }


def table(site_path: Path) -> str:
    measured = rates(site_path)
    toolkit, wntr = measured["plain toolkit loop"][1], measured["wntr EpanetSimulator loop"][1]
    lines = [
        "| Scoring | Candidates/s | Days simulated/s | Days, times the toolkit loop | Days, times wntr |",
        "|---|--:|--:|--:|--:|",
    ]
    lines += [
        f"| {n} | {r:,.0f} | {d:,.0f} | {d / toolkit:.2f} | {d / wntr:.0f} |"
        for n, (r, d) in measured.items()
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(table(write_case(sys.argv[1], Path(folder))))
