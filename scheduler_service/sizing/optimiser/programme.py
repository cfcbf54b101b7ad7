"""The network, made linear around one solved state, as a linear or mixed-integer programme.

The unknowns are each pipe's share of each option, and the changes in heads and flows. Where flows
cannot change, as in a branched network, nothing is approximate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.optimiser.evaluator import Bench, Solved
from scheduler_service.sizing.problem import Choice
from scheduler_service.sizing.slack import M_PER_GROWTH_M, M_PER_M_S, STILL_M3S

_BREACH_PRICE = 0.3  # of the widest design's cost, for each metre
_NO_RATING_M = 1e4
_LPS = 1000.0  # flows are in L/s here, which keeps the coefficients near 1


@dataclass(frozen=True)
class Moment:
    """One hydraulic step, made linear."""

    step: int
    extra_loss_m: Floats  # by pipe and option, at the present flow
    laws: Floats  # by link: a, b and g, as `Resizable.linear_law` gives them
    reach_m3s: Floats | None  # by link: how far its flow may move; None where none can


@dataclass(frozen=True)
class Ask:
    allowed: NDArray[np.bool_]  # by pipe and option
    is_whole: bool  # one option for each pipe
    is_elastic: bool = True  # a limit may be broken, at a price
    clearance_m: float = 0.0
    gap: float = 1e-4
    seconds: float = np.inf
    most_nodes: int | None = None


@dataclass(frozen=True)
class Answer:
    shares: Floats  # by pipe and option
    is_optimal: bool
    is_infeasible: bool = False


def solve(
    bench: Bench, solved: Solved, choice: Choice, moments: Sequence[Moment], ask: Ask
) -> Answer | None:
    """None if the solver found nothing in its time."""
    programme = _Programme(bench, ask)
    for moment in moments:
        programme.add_moment(moment, solved.heads_m[moment.step], solved.flows_m3s[moment.step])
    if bench.problem.limits.telescopic:
        programme.add_telescoping(
            choice, solved.flows_m3s[abs(solved.flows_m3s).sum(axis=1).argmax()]
        )
    return programme.solve()


class _Programme:
    def __init__(self, bench: Bench, ask: Ask) -> None:
        self._problem, self._gauge, self._ask = bench.problem, bench.gauge, ask
        self._pipe, self._option = np.nonzero(ask.allowed)
        self._columns: list[tuple[Floats, Floats, Floats]] = []  # cost, least and most
        self._rows: list[tuple[Floats, Floats]] = []
        self._entries: list[Sequence[NDArray[np.float64]]] = []
        self._column_count = self._row_count = 0
        costs = self._problem.costs
        self._scale = max(float(costs.max(axis=1).sum()), 1e-9) / 1e4
        self._x = self._add_columns(len(self._pipe), costs[ask.allowed] / self._scale, 0, 1)
        self._enter(self._add_rows(len(costs), 1, 1)[self._pipe], self._x, 1)

    def add_moment(self, moment: Moment, heads_m: Floats, flows_m3s: Floats) -> None:
        gauge, limits, count = self._gauge, self._problem.limits, self._gauge.junction_count
        is_fixed = np.arange(len(heads_m)) >= count
        free = np.where(is_fixed, 0, np.inf)
        head = self._add_columns(len(heads_m), 0, -free, free)
        reach = 0 if moment.reach_m3s is None else _LPS * moment.reach_m3s
        flow = self._add_columns(len(flows_m3s), 0, -reach, reach)
        laws, (a, b, g) = self._add_rows(len(flows_m3s), 0, 0), moment.laws.T
        self._enter(laws, head[gauge.starts], a)
        self._enter(laws, head[gauge.ends], -b)
        self._enter(laws, flow, -g / _LPS)
        self._enter(laws[gauge.sized][self._pipe], self._x, -moment.extra_loss_m[self._ask.allowed])
        if moment.reach_m3s is not None:
            balances = self._add_rows(
                len(heads_m), np.where(is_fixed, -np.inf, 0), np.where(is_fixed, np.inf, 0)
            )
            self._enter(balances[gauge.starts], flow, -1)
            self._enter(balances[gauge.ends], flow, 1)
        for sign, bounds_m in ((1, limits.min_head_m), (-1, limits.max_head_m)):
            held = np.flatnonzero(np.isfinite(bounds_m))
            rows = self._at_least(sign * (bounds_m - heads_m[:count])[held] + self._ask.clearance_m)
            self._enter(rows, head[held], sign)
        self._add_ratings(head, heads_m)
        self._add_velocities(flow, flows_m3s)

    def add_telescoping(self, choice: Choice, flows_m3s: Floats) -> None:
        gauge = self._gauge
        _, fed, feeders = gauge.growth_slack(choice, flows_m3s)
        fixed_m = gauge.own_diameters_m.copy()
        fixed_m[gauge.sized] = 0
        rows = self._at_least(M_PER_GROWTH_M * (fixed_m[fed] - fixed_m[feeders] - 1e-9))
        for links, sign in ((feeders, 1), (fed, -1)):
            row, column = np.nonzero(links[:, None] == gauge.sized[self._pipe])
            widths = sign * M_PER_GROWTH_M * self._problem.diameters_m[self._option[column]]
            self._enter(rows[row], self._x[column], widths)

    def solve(self) -> Answer | None:
        from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

        ask = self._ask
        cost, least, most = map(np.concatenate, zip(*self._columns, strict=True))
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = coo_array((values, (rows, columns)), (self._row_count, self._column_count))
        options = {
            "time_limit": min(ask.seconds, 1e6),
            "mip_rel_gap": ask.gap,
            "node_limit": ask.most_nodes,
        }
        result = milp(
            cost,
            integrality=(np.arange(len(cost)) < len(self._x)) & ask.is_whole,
            bounds=Bounds(least, most),
            constraints=LinearConstraint(
                matrix.tocsc(), *map(np.concatenate, zip(*self._rows, strict=True))
            ),
            options=options,
        )
        shares = np.zeros(ask.allowed.shape)
        if result.x is None:
            return Answer(shares, False, is_infeasible=True) if result.status == 2 else None
        shares[ask.allowed] = result.x[: len(self._x)].clip(0, 1)
        return Answer(shares, result.status == 0)

    def _add_ratings(self, head: Choice, heads_m: Floats) -> None:
        gauge, ratings_m = self._gauge, self._problem.ratings_m
        for nodes in (gauge.starts, gauge.ends) if np.isfinite(ratings_m).any() else ():
            at = nodes[gauge.sized]
            pressure_m = np.maximum(heads_m - gauge.elevation_m, -_NO_RATING_M)[at]
            rows = self._at_least(pressure_m + self._ask.clearance_m)
            self._enter(rows, head[at], -1)
            self._enter(
                rows[self._pipe], self._x, np.minimum(ratings_m, _NO_RATING_M)[self._option]
            )

    def _add_velocities(self, flow: Choice, flows_m3s: Floats) -> None:
        """Each row is a flow against an area, scaled by the area that the present flow would need."""
        gauge, limits = self._gauge, self._problem.limits
        own_m3s = flows_m3s[gauge.sized]
        for sign, speed in ((1, limits.min_velocity_m_s), (-1, limits.max_velocity_m_s)):
            if 0 < speed < np.inf:
                scale = (
                    sign
                    * M_PER_M_S
                    * speed
                    / np.maximum(abs(own_m3s), 100 * STILL_M3S)
                    * (own_m3s != 0)
                )
                rows = self._at_least(
                    -scale * abs(own_m3s) + self._ask.clearance_m * (own_m3s != 0)
                )
                self._enter(rows, flow[gauge.sized], scale * np.sign(own_m3s) / _LPS)
                self._enter(
                    rows[self._pipe],
                    self._x,
                    -scale[self._pipe] * speed * gauge.areas_m2[self._option],
                )

    def _at_least(self, bounds: Floats) -> Choice:
        rows = self._add_rows(len(bounds), bounds, np.inf)
        if self._ask.is_elastic:
            self._enter(rows, self._add_columns(len(rows), _BREACH_PRICE * 1e4, 0, np.inf), 1)
        return rows

    def _add_columns(
        self, count: int, cost: Floats | float, least: Floats | float, most: Floats | float
    ) -> Choice:
        zeros = np.zeros(count)
        self._columns.append((zeros + cost, zeros + least, zeros + most))
        self._column_count += count
        return np.arange(self._column_count - count, self._column_count)

    def _add_rows(self, count: int, least: Floats | float, most: Floats | float) -> Choice:
        self._rows.append((np.zeros(count) + least, np.zeros(count) + most))
        self._row_count += count
        return np.arange(self._row_count - count, self._row_count)

    def _enter(self, rows: Choice, columns: Choice, values: Floats | float) -> None:
        self._entries.append(np.broadcast_arrays(rows, columns, np.asarray(values, dtype=float)))
