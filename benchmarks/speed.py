"""Candidates scored in a second on one core, against the loops that it replaces.

python -m benchmarks.speed SITE
"""

import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers import ToolkitLoop, load_problem, wntr_loop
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


def rates(site_path: Path) -> dict[str, float]:
    """The searches are timed whole, breeding included. The loops rerun the GA's candidates."""
    problem = load_problem(site_path)
    evaluator, found = _Recording(problem), {}
    start = np.ones((len(problem.pumps), problem.step_count), dtype=np.uint8)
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
            found[f"{name} on the shared evaluator"] = budget.evaluations / (
                time.perf_counter() - began
            )
    candidates = np.random.default_rng(0).permutation(np.concatenate(evaluator.seen))[:3000]

    def per_second(count: int, run: Callable[[], object]) -> float:
        began = time.perf_counter()
        run()
        return count / (time.perf_counter() - began)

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
    toolkit, wntr = measured["plain toolkit loop"], measured["wntr EpanetSimulator loop"]
    lines = [
        "| Scoring | Candidates/s | Times the toolkit loop | Times wntr |",
        "|---|--:|--:|--:|",
    ]
    lines += [
        f"| {n} | {r:,.0f} | {r / toolkit:.2f} | {r / wntr:.0f} |" for n, r in measured.items()
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    print(table(Path(sys.argv[1])))
