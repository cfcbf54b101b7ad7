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
from scheduler_service.sizing.optimiser.evaluator import DesignEvaluator, HydraulicState
from scheduler_service.sizing.problem import Choice
from scheduler_service.sizing.slack import M_PER_GROWTH_M, M_PER_M_S, STILL_M3S

_BREACH_PRICE = 0.3  # of the widest design's cost, for each metre
_NO_RATING_M = 1e4
_LPS = 1000.0  # flows are in L/s here, which keeps the coefficients near 1


@dataclass(frozen=True)
class LinearStep:
    """One hydraulic step, made linear."""

    step: int
    extra_loss_m: Floats  # by pipe and option, at the present flow
    laws: Floats  # by link: a, b and g, as `Resizable.linear_law` gives them
    reach_m3s: Floats | None  # by link: how far its flow may move; None where none can


@dataclass(frozen=True)
class ProgrammeSettings:
    allowed: NDArray[np.bool_]  # by pipe and option
    is_whole: bool  # one option for each pipe
    is_elastic: bool = True  # a limit may be broken, at a price
    clearance_m: float = 0.0
    gap: float = 1e-4
    seconds: float = np.inf
    most_nodes: int | None = None


@dataclass(frozen=True)
class ProgrammeSolution:
    shares: Floats  # by pipe and option
    is_optimal: bool
    is_infeasible: bool = False


def solve(
    evaluator: DesignEvaluator,
    solved: HydraulicState,
    choice: Choice,
    linear_steps: Sequence[LinearStep],
    settings: ProgrammeSettings,
) -> ProgrammeSolution | None:
    """None if the solver found nothing in its time."""
    programme = _Programme(evaluator, settings)
    for linear_step in linear_steps:
        programme.add_step(
            linear_step, solved.heads_m[linear_step.step], solved.flows_m3s[linear_step.step]
        )
    if evaluator.problem.limits.telescopic:
        programme.add_telescoping(
            choice, solved.flows_m3s[abs(solved.flows_m3s).sum(axis=1).argmax()]
        )
    return programme.solve()


class _Programme:
    def __init__(self, evaluator: DesignEvaluator, settings: ProgrammeSettings) -> None:
        self._problem, self._arrays, self._settings = evaluator.problem, evaluator.arrays, settings
        self._pipe, self._option = np.nonzero(settings.allowed)
        self._columns: list[tuple[Floats, Floats, Floats]] = []  # cost, least and most
        self._rows: list[tuple[Floats, Floats]] = []
        self._entries: list[Sequence[NDArray[np.float64]]] = []
        self._column_count = self._row_count = 0
        costs = self._problem.costs
        self._scale = max(float(costs.max(axis=1).sum()), 1e-9) / 1e4
        self._x = self._add_columns(len(self._pipe), costs[settings.allowed] / self._scale, 0, 1)
        self._enter(self._add_rows(len(costs), 1, 1)[self._pipe], self._x, 1)

    def add_step(self, linear_step: LinearStep, heads_m: Floats, flows_m3s: Floats) -> None:
        arrays, limits, count = self._arrays, self._problem.limits, self._arrays.junction_count
        is_fixed = np.arange(len(heads_m)) >= count
        free = np.where(is_fixed, 0, np.inf)
        head = self._add_columns(len(heads_m), 0, -free, free)
        reach = 0 if linear_step.reach_m3s is None else _LPS * linear_step.reach_m3s
        flow = self._add_columns(len(flows_m3s), 0, -reach, reach)
        laws, (a, b, g) = self._add_rows(len(flows_m3s), 0, 0), linear_step.laws.T
        self._enter(laws, head[arrays.starts], a)
        self._enter(laws, head[arrays.ends], -b)
        self._enter(laws, flow, -g / _LPS)
        self._enter(
            laws[arrays.sized][self._pipe],
            self._x,
            -linear_step.extra_loss_m[self._settings.allowed],
        )
        if linear_step.reach_m3s is not None:
            balances = self._add_rows(
                len(heads_m), np.where(is_fixed, -np.inf, 0), np.where(is_fixed, np.inf, 0)
            )
            self._enter(balances[arrays.starts], flow, -1)
            self._enter(balances[arrays.ends], flow, 1)
        for sign, bounds_m in ((1, limits.min_head_m), (-1, limits.max_head_m)):
            held = np.flatnonzero(np.isfinite(bounds_m))
            rows = self._at_least(
                sign * (bounds_m - heads_m[:count])[held] + self._settings.clearance_m
            )
            self._enter(rows, head[held], sign)
        self._add_ratings(head, heads_m)
        self._add_velocities(flow, flows_m3s)

    def add_telescoping(self, choice: Choice, flows_m3s: Floats) -> None:
        arrays = self._arrays
        _, fed, feeders = arrays.growth_slack(choice, flows_m3s)
        fixed_m = arrays.own_diameters_m.copy()
        fixed_m[arrays.sized] = 0
        rows = self._at_least(M_PER_GROWTH_M * (fixed_m[fed] - fixed_m[feeders] - 1e-9))
        for links, sign in ((feeders, 1), (fed, -1)):
            row, column = np.nonzero(links[:, None] == arrays.sized[self._pipe])
            widths = sign * M_PER_GROWTH_M * self._problem.diameters_m[self._option[column]]
            self._enter(rows[row], self._x[column], widths)

    def solve(self) -> ProgrammeSolution | None:
        from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

        settings = self._settings
        cost, least, most = map(np.concatenate, zip(*self._columns, strict=True))
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = coo_array((values, (rows, columns)), (self._row_count, self._column_count))
        options = {
            "time_limit": min(settings.seconds, 1e6),
            "mip_rel_gap": settings.gap,
            "node_limit": settings.most_nodes,
        }
        result = milp(
            cost,
            integrality=(np.arange(len(cost)) < len(self._x)) & settings.is_whole,
            bounds=Bounds(least, most),
            constraints=LinearConstraint(
                matrix.tocsc(), *map(np.concatenate, zip(*self._rows, strict=True))
            ),
            options=options,
        )
        shares = np.zeros(settings.allowed.shape)
        if result.x is None:
            return (
                ProgrammeSolution(shares, False, is_infeasible=True) if result.status == 2 else None
            )
        shares[settings.allowed] = result.x[: len(self._x)].clip(0, 1)
        return ProgrammeSolution(shares, result.status == 0)

    def _add_ratings(self, head: Choice, heads_m: Floats) -> None:
        arrays, ratings_m = self._arrays, self._problem.ratings_m
        for nodes in (arrays.starts, arrays.ends) if np.isfinite(ratings_m).any() else ():
            at = nodes[arrays.sized]
            pressure_m = np.maximum(heads_m - arrays.elevation_m, -_NO_RATING_M)[at]
            rows = self._at_least(pressure_m + self._settings.clearance_m)
            self._enter(rows, head[at], -1)
            self._enter(
                rows[self._pipe], self._x, np.minimum(ratings_m, _NO_RATING_M)[self._option]
            )

    def _add_velocities(self, flow: Choice, flows_m3s: Floats) -> None:
        """Each row is a flow against an area, scaled by the area that the present flow would need."""
        arrays, limits = self._arrays, self._problem.limits
        own_m3s = flows_m3s[arrays.sized]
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
                    -scale * abs(own_m3s) + self._settings.clearance_m * (own_m3s != 0)
                )
                self._enter(rows, flow[arrays.sized], scale * np.sign(own_m3s) / _LPS)
                self._enter(
                    rows[self._pipe],
                    self._x,
                    -scale[self._pipe] * speed * arrays.areas_m2[self._option],
                )

    def _at_least(self, bounds: Floats) -> Choice:
        rows = self._add_rows(len(bounds), bounds, np.inf)
        if self._settings.is_elastic:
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
