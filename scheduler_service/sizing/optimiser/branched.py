"""The exact method, for where no choice of diameter changes any flow."""

import time
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from scheduler_service.hydraulics.analysis.topology import number_groups
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.optimiser import programme
from scheduler_service.sizing.optimiser.estimates import Estimator
from scheduler_service.sizing.optimiser.evaluator import DesignEvaluator, HydraulicState
from scheduler_service.sizing.optimiser.programme import LinearStep, ProgrammeSettings
from scheduler_service.sizing.optimiser.tree import Tree, cheapest, head_prices
from scheduler_service.sizing.problem import SizingProblem

_HOPELESS_LOSS_M = 2000.0
_SAME_FLOW_M3S, _SAME_LOSS_M = 1e-6, 1e-4
_GAP = 1e-6
_WIDENING = 5
_WIDTHS = tuple(160 * _WIDENING**n for n in range(4))
_CLEARANCES_M = (0.0, 1e-5, 1e-4, 1e-3)  # in case the solver's tolerance lets a short node pass

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Verdict:
    is_proven: bool  # the evaluator's best is the cheapest, or no valid design exists


def solve_branched(evaluator: DesignEvaluator) -> Verdict | None:
    """None where the method does not apply. The design is left in `evaluator.best`."""
    problem = evaluator.problem
    if (parts := _parts(problem)) is None:
        return None
    base = evaluator.solve(problem.widest)
    if (tables := _extra_losses_m(evaluator, base)) is None:
        return None
    extra_m, allowed = tables
    allowed &= _within_speeds(evaluator, base)
    if _by_structure(evaluator, parts, base, extra_m, allowed):
        return Verdict(is_proven=True)
    if np.isfinite(problem.ratings_m).any():
        # Pipes that bear the highest pressure there can be give a valid design to fall back on.
        pressure_m = (base.heads_m - evaluator.arrays.elevation_m).max(axis=0)
        borne_m = np.maximum(
            pressure_m[evaluator.arrays.starts], pressure_m[evaluator.arrays.ends]
        )[evaluator.arrays.sized]
        _by_structure(
            evaluator, parts, base, extra_m, allowed & (borne_m[:, None] <= problem.ratings_m)
        )
    laws = np.tile([1.0, 1.0, 0.0], (base.flows_m3s.shape[1], 1))
    steps, clearances_m = [int(base.excess_m.argmax())], list(_CLEARANCES_M)
    while clearances_m:
        linear_steps = [
            LinearStep(s, extra_m[s], np.where((base.flows_m3s[s] == 0)[:, None], 0, laws), None)
            for s in steps
        ]
        settings = ProgrammeSettings(
            allowed, True, False, clearances_m[0], _GAP, 0.9 * evaluator.seconds_left
        )
        if (
            solution := programme.solve(evaluator, base, problem.widest, linear_steps, settings)
        ) is None:
            break
        if solution.is_infeasible:
            return Verdict(is_proven=True)
        choice = solution.shares.argmax(axis=1)
        if evaluator.excess_m(choice, problem.cost(choice)) == 0:
            return Verdict(solution.is_optimal)
        # Steps join the programme only once they bind.
        if (worst := int(evaluator.solve(choice).excess_m.argmax())) in steps:
            del clearances_m[0]
        steps = sorted({*steps, worst})
    return Verdict(is_proven=False)


def _parts(problem: SizingProblem) -> dict[Hashable, int] | None:
    """Number the nodes by the parts that the sized pipes join, with the sources in part 0.

    None if those pipes close a loop, or a path between two sources.
    """
    network, sized = problem.network, set(problem.pipes)
    sources = [*network.reservoirs, *network.tanks]
    links = network.links.values()
    others = [(sources[0], source) for source in sources] + [
        (link.start, link.end)
        for link in links
        if link.id not in sized and (link.starts_open or link.id in network.controlled_links)
    ]
    joins = [(link.start, link.end) for link in links if link.id in sized]
    parts, whole = (number_groups([*sources, *network.nodes], j) for j in (others, others + joins))
    is_open = all(network.links[pipe].starts_open for pipe in sized)
    return (
        parts if is_open and max(parts.values()) == len(sized) and not any(whole.values()) else None
    )


def _by_structure(
    evaluator: DesignEvaluator,
    parts: Mapping[Hashable, int],
    base: HydraulicState,
    extra_m: Floats,
    allowed: Mask,
) -> bool:
    """Meet the minimum heads at the step that loses most. True if that is valid and proven cheapest."""
    problem, arrays = evaluator.problem, evaluator.arrays
    part = np.array([parts[name] for name in evaluator.model.nodes])
    ends = np.column_stack([part[arrays.starts], part[arrays.ends]])[arrays.sized]
    graph = coo_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), (len(ends) + 1,) * 2)
    order, before = breadth_first_order(graph.tocsr(), 0, directed=False)
    rank, points_down = np.argsort(order), before[ends[:, 1]] == ends[:, 0]
    pipes = np.argsort(rank[np.where(points_down, ends[:, 1], ends[:, 0])])
    step = int(abs(base.flows_m3s[:, arrays.sized]).sum(axis=1).argmax())
    needs_m, count = np.full(len(order), -np.inf), arrays.junction_count
    np.maximum.at(
        needs_m, rank[part[:count]], problem.limits.min_head_m - base.heads_m[step, :count]
    )
    losses_m = (extra_m[step] * np.where(points_down, 1, -1)[:, None])[pipes]
    if not allowed.any(axis=1).all():
        return False
    tree = Tree(
        rank[before[order[1:]]].tolist(),
        needs_m,
        losses_m,
        np.where(allowed, problem.costs, np.inf)[pipes],
    )
    # A small tree's fronts need no thinning, and so no prices.
    unpriced = cheapest(tree, free := np.zeros(len(order)), _WIDTHS[0])
    prices = free if unpriced and unpriced[1] else head_prices(tree)
    for width in _WIDTHS:
        began = time.time()
        if prices is None or (found := cheapest(tree, prices, width)) is None:
            break
        choice = found[0][np.argsort(pipes)]
        if evaluator.excess_m(choice, problem.cost(choice)) > 0:
            break
        if found[1]:
            return True
        if evaluator.seconds_left < _WIDENING * (time.time() - began):
            break
    return False


def _within_speeds(evaluator: DesignEvaluator, base: HydraulicState) -> Mask:
    limits, flows_m3s = (
        evaluator.problem.limits,
        abs(base.flows_m3s[:, evaluator.arrays.sized, None]),
    )
    areas_m2 = np.maximum(evaluator.arrays.areas_m2, 1e-12)
    speeds = flows_m3s / areas_m2
    within = (limits.min_velocity_m_s <= speeds) & (speeds <= limits.max_velocity_m_s)
    return np.asarray((within | (flows_m3s == 0)).all(axis=0))


def _extra_losses_m(evaluator: DesignEvaluator, base: HydraulicState) -> tuple[Floats, Mask] | None:
    """By step, pipe and option, from EPANET itself, and which options are worth offering.

    None if flows move after all, as with emitters, or a valve makes up for a change of head.
    """
    problem, arrays = evaluator.problem, evaluator.arrays
    estimated_m = abs(Estimator(evaluator).losses_m(abs(base.flows_m3s).max(axis=0)))
    allowed = (estimated_m < _HOPELESS_LOSS_M) & (problem.diameters_m > 0)
    allowed[:, -1] = True
    unsized = np.setdiff1d(np.arange(len(arrays.starts)), arrays.sized)
    extra_m = np.zeros((len(base.heads_m), *allowed.shape))
    for option in range(problem.narrowest_built, allowed.shape[1] - 1):
        tried = evaluator.solve(np.where(allowed[:, option], option, problem.widest))
        if tried.flows_m3s.shape != base.flows_m3s.shape:
            return None
        moved_m = tried.heads_m - base.heads_m
        change_m = (moved_m[:, arrays.starts] - moved_m[:, arrays.ends]) * (base.flows_m3s != 0)
        is_same = np.allclose(tried.flows_m3s, base.flows_m3s, rtol=1e-4, atol=_SAME_FLOW_M3S)
        if not is_same or abs(change_m[:, unsized]).max(initial=0) > _SAME_LOSS_M:
            return None
        extra_m[..., option] = change_m[:, arrays.sized]
    return extra_m, allowed
