"""Local search on the true hydraulics: annealing, and a last descent."""

import numpy as np

from scheduler_service.sizing.optimiser.evaluator import DesignEvaluator
from scheduler_service.sizing.problem import Choice

# Tuning values, chosen by trial on the benchmark cases.
_STAGE_MOVES = 100
_COOLED_TO = 0.05  # of the starting temperature
_PENALTY_FACTOR_STEP = 1.15  # up after a stage that ends invalid, otherwise down


def anneal(
    evaluator: DesignEvaluator,
    start: Choice,
    moves: int,
    start_temperature: float,
    rng: np.random.Generator,
) -> None:
    """`start_temperature` is in typical costs of one size up. The penalty factor adapts."""
    problem, choice = evaluator.problem, start.copy()
    costs, lowest, top = (
        problem.costs.tolist(),
        problem.lowest.tolist(),
        len(problem.diameters_m) - 1,
    )
    pipes, neighbours = np.arange(len(choice)), _neighbours(evaluator)
    below = np.clip(choice - 1, 0, max(top - 1, 0))
    typical = float(
        abs(problem.costs[pipes, np.minimum(below + 1, top)] - problem.costs[pipes, below]).mean()
    )
    cost = problem.cost(choice)
    excess_m, penalty_factor, seen = (
        evaluator.excess_m(choice, cost),
        max(typical, 1e-9),
        dict[bytes, float](),
    )
    stages = max(1, moves // _STAGE_MOVES)
    for stage in range(stages):
        temperature = typical * start_temperature * _COOLED_TO ** (stage / stages)
        thresholds = (-temperature * np.log(rng.random(_STAGE_MOVES) + 1e-300)).tolist()
        for (kind, way, first, second), threshold in zip(
            rng.random((_STAGE_MOVES, 4)).tolist(), thresholds, strict=True
        ):
            edits = _propose(choice, lowest, top, neighbours, kind, way, first, second)
            change = sum(costs[pipe][new] - costs[pipe][choice[pipe]] for pipe, new in edits)
            if not edits or change > threshold + penalty_factor * excess_m:
                continue
            trial = choice.copy()
            for pipe, new in edits:
                trial[pipe] = new
            if (trial_m := seen.get(key := trial.astype(np.uint8).tobytes())) is None:
                trial_m = seen[key] = evaluator.excess_m(trial, cost + change)
            if change + penalty_factor * (trial_m - excess_m) <= threshold:
                choice, cost, excess_m = trial, cost + change, trial_m
        penalty_factor = (
            min(penalty_factor * _PENALTY_FACTOR_STEP, 1e6 * typical)
            if excess_m
            else penalty_factor / _PENALTY_FACTOR_STEP
        )


def descend(evaluator: DesignEvaluator, start: Choice) -> None:
    """Narrow one pipe at a time, the greatest saving first, until none can be."""
    problem, choice, pipes = evaluator.problem, start.copy(), np.arange(len(start))
    improving = True
    while improving:
        improving, narrower = False, np.maximum(choice - 1, problem.lowest)
        savings = problem.costs[pipes, choice] - problem.costs[pipes, narrower]
        for pipe in np.argsort(-savings)[: int((savings > 0).sum())]:
            trial = np.where(pipes == pipe, narrower, choice)
            if evaluator.excess_m(trial, problem.cost(trial)) == 0:
                choice, improving = trial, True


def _propose(
    choice: Choice,
    lowest: list[int],
    top: int,
    neighbours: list[list[int]],
    kind: float,
    way: float,
    first: float,
    second: float,
) -> list[tuple[int, int]]:
    """From four uniform draws: a step, a jump, a trade between two pipes, or a swap of their sizes."""
    pipe, step = int(first * len(choice)), 1 if way < 0.5 else -1
    near = neighbours[pipe]
    other = near[int(second * len(near))] if near and kind < 0.75 else int(second * len(choice))
    if kind < 0.35 or other == pipe:
        edits = [(pipe, choice[pipe] + step)]
    elif kind < 0.45:
        edits = [(pipe, lowest[pipe] if way < 0.4 else int(second * (top + 1)))]
    elif kind < 0.52 or kind > 0.97:
        edits = [(pipe, choice[other]), (other, choice[pipe])]
    else:
        edits = [(pipe, choice[pipe] + step), (other, choice[other] - step)]
    is_possible = all(lowest[p] <= new <= top and new != choice[p] for p, new in edits)
    return edits if is_possible else []


def _neighbours(evaluator: DesignEvaluator) -> list[list[int]]:
    arrays, at_node = evaluator.arrays, dict[int, list[int]]()
    ends = list(
        zip(arrays.starts[arrays.sized].tolist(), arrays.ends[arrays.sized].tolist(), strict=True)
    )
    for pipe, nodes in enumerate(ends):
        for node in nodes:
            at_node.setdefault(node, []).append(pipe)
    return [
        [p for node in nodes for p in at_node[node] if p != pipe] for pipe, nodes in enumerate(ends)
    ]
