"""The Plan tab: what it costs, what changed, why each pump runs, and the plans before it."""

from scheduler_service.planning.results.wording import costs, money
from scheduler_service.web import equipment
from scheduler_service.web.operator.course import Course
from scheduler_service.web.operator.state import Json, OperatorState
from scheduler_service.web.plan_report import run_table

_PLANS_LISTED = 30


def plan_tab(state: OperatorState) -> Json:
    plan, axis = state.plan, Course(state).axis
    return {
        "costs": list(costs(plan)) if plan else [],
        "runs": run_table(axis, plan, state.now) if plan else [],
        "planned_valves": equipment.valve_table(axis, plan) if plan else [],
        "planned_sources": equipment.source_table(state.site, plan) if plan else [],
        "past_plans": [
            {
                "sequence": each.sequence,
                "issued": state.when(each.issued_at),
                "cost": money(each.cost.total, each.currency),
                "reason": each.reason or "",
                "changes": each.changes,
            }
            for each in state.plans[:_PLANS_LISTED]
        ],
    }
