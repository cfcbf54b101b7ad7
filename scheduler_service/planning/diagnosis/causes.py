"""Tell root causes from their consequences, and a hard model from a short search."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from connectors.errors import list_some
from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.hydraulics.analysis.topology import pressure_zones
from scheduler_service.hydraulics.editing.scenario import scale_demand
from scheduler_service.hydraulics.solving.simulation import Trace, replay
from scheduler_service.planning.diagnosis.cures import (
    Cure,
    freed_pumps,
    loosened_limit,
    with_idle_pumps,
)
from scheduler_service.planning.formulation.fallbacks import throughout, within_limits
from scheduler_service.planning.formulation.problem import CUT_OFF_M, SchedulingProblem
from scheduler_service.planning.plan import Finding, Violation
from scheduler_service.planning.ranked.severity import (
    PRESSURE_LIMITS,
    in_order_of_rank,
)
from scheduler_service.planning.verify import Verified, hydraulic_violations, verify

_MOST_FINDINGS = 6
_HALVINGS = 5  # which finds the demand that can be met to about 3%
_UPPER_LIMITS = ("full", "max_level", "max_pressure")
_LOWER_LIMITS = ("empty", "min_level", "end_level", "min_pressure")

Nearest = tuple[SchedulingProblem, Verified]  # which may leave some pumps to their own controls


def diagnose(
    problem: SchedulingProblem, own_controls: Trace, nearest: Nearest, deadline: float
) -> list[Finding]:
    """After `deadline`, on the monotonic clock, only the first root cause is looked into."""
    study, findings = _Study(problem, own_controls, nearest, deadline), list[Finding]()
    for group in root_causes(problem, nearest[1].violations)[:_MOST_FINDINGS]:
        if not findings or time.monotonic() < deadline:
            findings.append(study.finding(group))
    return findings


def root_causes(problem: SchedulingProblem, violations: list[Violation]) -> list[list[Violation]]:
    """The gravest first. All the junctions that break one pressure limit make one cause."""
    supply = trace_supply(problem.network)
    emptied = {each.asset or "": each.time for each in violations if each.limit == "empty"}
    dry = {junction for tank in emptied for junction in supply.tank_serves[tank]}

    def follows(each: Violation) -> bool:
        if each.limit in ("min_level", "end_level"):
            return each.asset in emptied
        is_later = bool(emptied) and each.time >= min(emptied.values())
        if each.limit == "min_pressure":
            return is_later and (each.asset in dry or each.amount > CUT_OFF_M)
        return is_later and each.limit in ("delivery", "convergence", "simulation")

    groups = defaultdict(list)
    for each in in_order_of_rank(v for v in violations if not follows(v)):
        groups[each.limit, None if each.limit in PRESSURE_LIMITS else each.asset].append(each)
    return [sorted(group, key=lambda each: -each.amount) for group in groups.values()]


def _breaks(violations: list[Violation], root: Violation) -> bool:
    """The same limit of the same asset, or any junction's where it is a pressure."""
    return any(
        each.limit == root.limit and (each.asset == root.asset or root.limit in PRESSURE_LIMITS)
        for each in violations
    )


class _Study:
    def __init__(
        self, problem: SchedulingProblem, own_controls: Trace, nearest: Nearest, deadline: float
    ) -> None:
        self._problem, self._nearest, self._deadline = problem, nearest, deadline
        self._own = hydraulic_violations(problem, own_controls)
        self._supply = trace_supply(problem.network)
        self._extremes: dict[bool, Verified] = {}

    def finding(self, group: list[Violation]) -> Finding:
        root = group[0]
        verdict, cure = self._verdict(root)
        cure = cure or self._loosened(root)
        lines = [cure.lines] if cure else [f"# {line}" for line in self._advice(root)]
        if root.limit in _LOWER_LIMITS and (share := self._demand_that_can_be_met(root)):
            lines.append(
                f"# It holds with all demand cut to {share:.0%}. Check the model's demands."
            )
        cause = f"{root.message} {verdict}".strip()
        return Finding(asset=root.asset, cause=cause, cure="\n".join(lines))

    def _verdict(self, root: Violation) -> tuple[str, Cure | None]:
        problem, running = self._problem, root.limit not in _UPPER_LIMITS
        if root.limit not in (*_LOWER_LIMITS, *_UPPER_LIMITS):
            return "", None
        how = f"with every pump {'on' if running else 'off'}"
        if problem.demand_margin and not _breaks(
            hydraulic_violations(problem, self._nearest[1].trace), root
        ):
            return "It holds at the forecast demand, and fails only by the demand margin.", None
        if _breaks(self._extreme(running).violations, root):
            if running and (idle := self._idle_pumps(root)):
                cure = with_idle_pumps(problem, idle)
                if not _breaks(self._flat_out(cure.problem).violations, root):
                    return f"The network can meet it, but not with {cure.removes}.", cure
            if _breaks(self._own, root):
                return (
                    f"This is beyond the network: it also fails {how} and under the model's own "
                    "controls, so more search time is unlikely to help.",
                    None,
                )
            return f"It also fails {how}, though not under the model's own controls.", None
        if running and _breaks(self._flat_out(problem).violations, root):
            for cure in freed_pumps(problem):
                if not _breaks(self._flat_out(cure.problem).violations, root):
                    return f"The network can meet it, but not with {cure.removes}.", cure
            return "The network can meet it, but not within the limits on its pumps.", None
        others = [v for v in self._extreme(running).violations if v.limit != "delivery"]
        if not others:
            return f"It holds {how}, so the search was too short. Try a longer time_limit.", None
        return (
            f"It holds {how}, but then this fails: {in_order_of_rank(others)[0].message} The two "
            "limits may conflict, or the search was too short.",
            None,
        )

    def _idle_pumps(self, root: Violation) -> list[str]:
        supply = self._supply
        reach = supply.serves if root.limit in PRESSURE_LIMITS else supply.feeds
        return [p for p in reach if root.asset in reach[p] and p not in self._problem.pumps]

    def _lower_neighbours(self, name: str) -> list[str]:
        """The tanks of its pressure zone whose water starts below this one's floor."""
        tanks, zones = self._problem.network.tanks, pressure_zones(self._problem.network)
        floor_m = tanks[name].elevation_m + tanks[name].floor_m
        return [
            other
            for other, limits in self._problem.tanks.items()
            if zones[other] == zones[name] and tanks[other].elevation_m + limits.start_m < floor_m
        ]

    def _loosened(self, root: Violation) -> Cure | None:
        """A limit that the nearest plan is then seen to keep."""
        problem, result = self._nearest
        cure = loosened_limit(problem, result, root)
        if cure is None or _breaks(verify(cure.problem, result.schedule).violations, root):
            return None
        return cure

    def _advice(self, root: Violation) -> Iterator[str]:
        """Where no setting can cure it."""
        problem, asset = self._problem, root.asset or ""
        label = problem.node_labels.get(asset, asset)
        if root.limit == "delivery":
            pump = problem.link_labels.get(asset, asset)
            yield f"Check {pump}'s curve and speed, and the valves on both sides of it."
        elif root.limit in ("convergence", "simulation"):
            yield "Run the model in EPANET, and mend what its status report names at that time."
        elif root.limit == "max_pressure":
            yield "A pump works against a shut system. Check the valves and tanks that it feeds."
        elif root.limit in _LOWER_LIMITS and not _breaks(self._extreme(True).violations, root):
            yield "Search for longer, or ease the limits that keep the pumps from running."
        elif root.limit in _LOWER_LIMITS:
            if asset in problem.tanks and not self._supply.feeders(asset):
                yield f"No pump can fill {label}. Check its level, and the links that feed it."
            elif asset in problem.tanks and (lower := self._lower_neighbours(asset)):
                others = list_some(problem.node_labels.get(name, name) for name in lower)
                yield f"{label}'s floor is above the water in {others}, so it drains there."
                yield "Check their elevations and starting levels, and any valve between them."
            yield "No site setting cures this."
        else:
            key = root.limit.removeprefix("source_")
            yield f"Change the {key} of {asset}, or the limit that it conflicts with."

    def _demand_that_can_be_met(self, root: Violation) -> float:
        problem, low, high = self._problem, 0.0, 1.0
        flat_out = self._extreme(True)
        if not _breaks(hydraulic_violations(problem, flat_out.trace), root):
            return 0.0
        for _ in range(_HALVINGS):
            if time.monotonic() > self._deadline:
                break
            share = round((low + high) / 2, 2)
            less = replace(problem, model=scale_demand(problem.network, problem.model, share))
            run = replay(problem.network, less.scheduled_model(flat_out.schedule))
            is_met = not _breaks(hydraulic_violations(less, run), root) and not run.stopped_because
            low, high = (share, high) if is_met else (low, share)
        return low

    def _extreme(self, running: bool) -> Verified:
        """Whatever the limits on the pumps."""
        if running not in self._extremes:
            schedule = throughout(self._problem, running)
            self._extremes[running] = verify(self._problem, schedule)
        return self._extremes[running]

    def _flat_out(self, problem: SchedulingProblem) -> Verified:
        schedule = within_limits(problem, throughout(problem, True))
        is_known = (
            np.array_equal(schedule, throughout(problem, True))
            and problem.pumps.keys() == self._problem.pumps.keys()
        )
        return self._extreme(True) if is_known else verify(problem, schedule)
