"""The branched MILP with minimum heads alone, solved through its structure.

Branch and bound cannot close the gap on a thousand pipes. Dynamic programming from the leaves can:
each subtree has a front of the head that it needs against what it costs. A front is thinned by the
linear relaxation's prices, which also bound whatever was dropped, and so prove the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.problem import Choice

_NO_NEED_M = -1e6
_GAP = 1e-8


@dataclass(frozen=True)
class Tree:
    """Node 0 is the source, and pipe n leads to node n + 1, which comes after its parent."""

    parents: Sequence[int]  # by pipe
    needs_m: Floats  # by node: the least head, where the source's is 0
    losses_m: Floats  # by pipe and option
    costs: Floats  # likewise; infinite for an option that is ruled out


@dataclass(frozen=True)
class _Front:
    """Needs rise and costs fall."""

    needs_m: Floats
    costs: Floats

    def beside(self, other: "_Front") -> "_Front":
        needs_m = np.union1d(self.needs_m, other.needs_m)
        needs_m = needs_m[needs_m >= max(self.needs_m[0], other.needs_m[0])]
        return _Front(
            needs_m, self.costs[self.within(needs_m)] + other.costs[other.within(needs_m)]
        )

    def within(self, heads_m: Floats | float) -> Choice:
        return np.asarray(np.searchsorted(self.needs_m, heads_m, "right") - 1)


def head_prices(tree: Tree) -> Floats | None:
    """What a metre more at each node would cost in the linear relaxation; None if that has no solution."""
    from scipy.optimize import linprog  # slower to import than a small tree is to solve

    pipes, options = np.nonzero(np.isfinite(tree.costs))
    count, shares, every = len(tree.parents), np.arange(len(pipes)), np.arange(len(tree.parents))
    rows = [pipes, count + pipes, count + every, count + every]
    columns = [shares, shares, len(pipes) + every + 1, len(pipes) + np.array(tree.parents)]
    values = [np.ones(len(pipes)), tree.losses_m[pipes, options], np.ones(count), -np.ones(count)]
    least = np.concatenate([np.zeros(len(pipes) + 1), tree.needs_m[1:]])
    most = np.where(np.arange(len(least)) == len(pipes), 0, np.inf)
    result = linprog(
        np.append(tree.costs[pipes, options], np.zeros(count + 1)),
        A_eq=coo_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))),
        b_eq=np.repeat([1.0, 0.0], count),
        bounds=np.column_stack([least, most]),
    )
    return np.append(0, result.lower.marginals[-count:].clip(0)) if result.success else None


def cheapest(tree: Tree, prices: Floats, width: int) -> tuple[Choice, bool] | None:
    """The best design with fronts of that width, and whether it is proven. None if there is none."""
    count, needs_m = len(tree.parents), np.maximum(tree.needs_m, _NO_NEED_M)
    most_m, price = np.zeros(count + 1), prices.copy()
    for pipe, parent in enumerate(tree.parents):
        most_m[pipe + 1] = most_m[parent] - tree.losses_m[pipe][np.isfinite(tree.costs[pipe])].min()
    fronts = [_Front(np.array([need_m]), np.zeros(1)) for need_m in needs_m]
    # By node, of cost plus priced need: a floor, and how far above it anything dropped must lie.
    floors, dropped_above = prices * needs_m, np.full(count + 1, np.inf)
    trail: dict[int, tuple[_Front, Choice, Floats]] = {}
    for pipe in reversed(range(count)):
        node, parent, options = (
            pipe + 1,
            tree.parents[pipe],
            np.flatnonzero(np.isfinite(tree.costs[pipe])),
        )
        below, losses_m, costs = (
            fronts.pop(),
            tree.losses_m[pipe, options],
            tree.costs[pipe, options],
        )
        all_needs_m, all_costs = (
            (below.needs_m + losses_m[:, None]).ravel(),
            (below.costs + costs[:, None]).ravel(),
        )
        order = np.argsort(all_needs_m, kind="stable")
        order = order[all_needs_m[order] <= most_m[parent] + 1e-9]
        if not len(order):
            return None
        kept = order[np.append(True, np.diff(np.minimum.accumulate(all_costs[order])) < 0)]
        merits = all_costs[kept] + price[node] * all_needs_m[kept]
        dropped = floors[node] + dropped_above[node] + (costs + price[node] * losses_m).min()
        if len(kept) > width:
            cut = np.partition(merits, width)[width]
            # The least needy stays, so that a design remains possible.
            kept, dropped = kept[(merits < cut) | (kept == kept[0])], min(dropped, cut)
        floor, front = min(merits.min(), dropped), _Front(all_needs_m[kept], all_costs[kept])
        option, row = np.divmod(kept, len(below.costs))
        trail[pipe], fronts[parent] = (
            (front, options[option], below.needs_m[row]),
            fronts[parent].beside(front),
        )
        floors[parent] += floor
        dropped_above[parent] = min(dropped_above[parent], dropped - floor)
        price[parent] += price[node]
    heads_m, choice = np.full(count + 1, 1e-9), np.zeros(count, dtype=np.int64)
    for pipe, parent in enumerate(tree.parents):
        front, options, needs_below_m = trail[pipe]
        row = front.within(heads_m[parent])
        choice[pipe], heads_m[pipe + 1] = options[row], needs_below_m[row]
    cost = tree.costs[range(count), choice].sum()
    return choice, bool(floors[0] + dropped_above[0] >= cost * (1 - _GAP))
