"""Write an attempt up as a plan that says what was given up."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from connectors.errors import list_some
from scheduler_service.planning.formulation.problem import TankLimits
from scheduler_service.planning.naming import named
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.ranked.attempts import Attempt, Attempts
from scheduler_service.planning.ranked.easing import with_tanks
from scheduler_service.planning.results.write_up import demand_margin, write_up


def write_up_attempt(attempts: Attempts, attempt: Attempt, issued_at: datetime) -> Plan:
    """It is feasible if it keeps the user's own limits."""
    prepared, searches = attempts.prepared, attempts.searches
    tanks = {name: _limits_kept(attempts, attempt, name) for name in prepared.problem.tanks}
    notes = [*searches[-1].warnings, *_what_was_given_up(attempts, attempt, tanks)]
    prepared = replace(
        prepared,
        problem=with_tanks(prepared.problem, tanks),
        warnings=[*prepared.warnings, *dict.fromkeys(notes)],
    )
    summary = searches[-1].summary.model_copy(
        update={
            "evaluations": sum(each.summary.evaluations for each in searches),
            "elapsed_s": round(sum(each.summary.elapsed_s for each in searches), 2),
            "simulated_days": round(sum(each.summary.simulated_days or 0 for each in searches), 1),
            "lower_bound": None,  # a replan is held to the published runs, and its bound with it
            "gap_percent": None,
        }
    )
    result = replace(attempt.result, violations=attempt.breaches)
    plan = write_up(attempts.site, prepared, result, summary, issued_at)
    if not attempt.problem.demand_margin:
        return plan
    costs = (each.cost_without_margin for each in reversed(searches))
    cost_without = next((cost for cost in costs if cost is not None), None)
    margin = demand_margin(attempt.problem, plan, cost_without)
    return plan.model_copy(update={"demand_margin": margin})


def without_margin(attempts: Attempts, attempt: Attempt) -> list[str]:
    """The tanks for which the demand margin was given up."""
    if not attempts.prepared.problem.demand_margin:
        return []
    asked = attempt.problem
    return [
        name
        for name, limits in asked.margin_tanks.items()
        if (limits.is_waived or not asked.demand_margin) and not asked.tanks[name].is_waived
    ]


def _limits_kept(attempts: Attempts, attempt: Attempt, name: str) -> TankLimits:
    wanted, asked = attempts.prepared.problem.tanks[name], attempt.problem.tanks[name]
    stated = attempts.stated.tanks[name]
    if asked.is_waived:
        asked = replace(stated, end_m=wanted.end_m)
    return replace(
        wanted,
        min_m=max(asked.min_m, stated.min_m),
        max_m=min(asked.max_m, stated.max_m),
        end_m=max(asked.end_m, stated.end_m),
    )


def _what_was_given_up(
    attempts: Attempts, attempt: Attempt, kept: dict[str, TankLimits]
) -> Iterator[str]:
    problem, valves = attempts.prepared.problem, attempts.layout.inlet_valves
    show, tolerance_m = problem.network.units.show_length, problem.level_tolerance_m
    planned = [name for name in kept if not attempt.problem.tanks[name].is_waived]
    for name in planned:
        if kept[name].end_m < problem.tanks[name].end_m - tolerance_m:
            yield (
                f"{named('Tank', name, problem.node_labels)} "
                f"cannot be refilled to {show(problem.tanks[name].end_m)} within this "
                f"plan, so its end level is lowered to {show(kept[name].end_m)}."
            )
    if names := without_margin(attempts, attempt):
        yield (
            f"No plan was found that holds with {problem.demand_margin:.0%} more or less demand, "
            f"so that margin is dropped for {list_some(names)}."
        )
    by_valve = [n for n in planned if n in valves and valves[n][1] < problem.tanks[n].min_m]
    for name in by_valve:
        yield (
            f"{named('Tank', name, problem.node_labels)} "
            f"fills through {valves[name][0]}, whose own control opens it only at "
            f"{show(valves[name][1])}. No pump can keep the tank above that."
        )
    if names := [
        name
        for name in planned
        if (kept[name].min_m < problem.tanks[name].min_m - tolerance_m and name not in valves)
        or kept[name].max_m > problem.tanks[name].max_m + tolerance_m
    ]:
        yield f"No plan was found that keeps the whole reserve in {list_some(names)}."
