"""Compiled metering of what leaves reservoirs and tanks, as a run advances."""

from typing import NamedTuple

import numpy as np

from scheduler_service.hydraulics.solving.bindings_kernel import Array
from scheduler_service.jit import inner

OUTLET = np.dtype(
    [
        ("node", "i8"), ("cost_per_m3", "f8"),
        ("least_m3s", "f8"), ("most_m3s", "f8"), ("margin", "i8"),  # -1: neither is a limit
        ("typical_m3s", "f8"),  # the scale on which a flow's excess is judged
        ("most_change_m3s", "f8"), ("steady_within", "f8"), ("least_change_m3s", "f8"),
    ]
)  # fmt: skip
QUOTA = np.dtype(
    [
        ("outlet", "i8"), ("start_s", "i8"), ("end_s", "i8"),
        ("counts_changes", "i8"),  # of the flow from step to step; otherwise it counts m³
        ("bound", "f8"), ("sign", "f8"),  # 1: the bound is the most; -1: the least
        ("scale", "f8"),  # the excess that weighs as much as a whole tank
    ]
)  # fmt: skip

# A state has an entry for each quota, then these for each outlet. Below 0 they are not yet known.
LAST_M3S, HELD_M3S = 0, 1
OUTLET_STATE_SIZE = 2


class Outflows(NamedTuple):
    outlets: Array
    quotas: Array
    first: int  # where its entries begin in a state
    now_m3s: Array  # by outlet, at the last solve
    step_m3: Array  # and over the last step
    excess: Array  # one number: how far the last step went past the quotas and the limits on change


@inner
def draw(outflows: Outflows, state: Array, start_s: int, end_s: int) -> float:
    """Hold the present flows between two times. Returns what the water costs."""
    cost = 0.0
    for n in range(len(outflows.outlets)):
        volume_m3 = outflows.now_m3s[n] * (end_s - start_s)
        outflows.step_m3[n] += volume_m3
        cost += volume_m3 * outflows.outlets[n].cost_per_m3
    for n in range(len(outflows.quotas)):
        quota = outflows.quotas[n]
        within_s = min(end_s, quota.end_s) - max(start_s, quota.start_s)
        if within_s > 0 and not quota.counts_changes:
            _count(outflows, state, n, outflows.now_m3s[quota.outlet] * within_s)
    return cost


@inner
def _count(outflows: Outflows, state: Array, n: int, amount: float) -> None:
    quota = outflows.quotas[n]
    state[outflows.first + n] += amount
    if quota.sign > 0:
        over = min(amount, max(state[outflows.first + n] - quota.bound, 0))
        outflows.excess[0] += over / quota.scale


@inner
def close_step(outflows: Outflows, state: Array, start_s: int, end_s: int) -> None:
    """Judge each outlet's change since the step before, and each least volume that is now due."""
    for n in range(len(outflows.outlets)):
        outlet, flow_m3s = outflows.outlets[n], outflows.step_m3[n] / (end_s - start_s)
        at = outflows.first + len(outflows.quotas) + OUTLET_STATE_SIZE * n
        if state[at + LAST_M3S] < 0:
            state[at + LAST_M3S], state[at + HELD_M3S] = flow_m3s, flow_m3s
        jump_m3s, held_m3s = abs(flow_m3s - state[at + LAST_M3S]), state[at + HELD_M3S]
        outflows.excess[0] += max(jump_m3s - outlet.most_change_m3s, 0) / outlet.typical_m3s
        state[at + LAST_M3S] = flow_m3s
        steady_m3s = max(outlet.steady_within * max(flow_m3s, held_m3s), outlet.least_change_m3s)
        if abs(flow_m3s - held_m3s) > steady_m3s:
            state[at + HELD_M3S] = flow_m3s
            for q in range(len(outflows.quotas)):
                quota = outflows.quotas[q]
                is_due = quota.outlet == n and quota.start_s <= start_s < quota.end_s
                if is_due and quota.counts_changes:
                    _count(outflows, state, q, 1.0)
    for q in range(len(outflows.quotas)):
        quota = outflows.quotas[q]
        if quota.sign < 0 and start_s < quota.end_s <= end_s:
            outflows.excess[0] += max(quota.bound - state[outflows.first + q], 0) / quota.scale
