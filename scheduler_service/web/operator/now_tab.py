"""The first screen: what to do now, what comes next, and the course of the day."""

from collections.abc import Iterator
from datetime import datetime

from connectors.errors import list_some, sentence
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.results.equipment_wording import spells, state_words
from scheduler_service.web import equipment, equipment_status
from scheduler_service.web.operator.actions import Action, actions, standing_notes
from scheduler_service.web.operator.course import Course
from scheduler_service.web.operator.state import Json, OperatorState
from scheduler_service.web.plan_report import planned_rows
from scheduler_service.web.timeline import Axis, Timeline

_NEXT_SWITCHES = 4
_MOST_NAMES = 14


def now_tab(state: OperatorState) -> Json:
    course, to_do, proposed = Course(state), actions(state), state.proposed
    (timeline, idle_pumps), (tanks, other_tanks) = course.timeline(), course.tanks()
    return {
        "actions": to_do,
        "notes": list(standing_notes(state)),
        "proposed_timeline": proposed and _proposed_timeline(state, proposed),
        "running": _running(state, to_do),
        "switches": _next_switches(state),
        "today": course.today(),
        "timeline": timeline,
        "idle_pumps": idle_pumps,
        "tanks": tanks,
        "other_tanks": other_tanks,
        "pumps": _pump_table(state, to_do),
        "drives": equipment_status.drive_table(state),
        "valves": equipment_status.valve_table(state),
        "sources": equipment_status.source_table(state),
    }


def _proposed_timeline(state: OperatorState, plan: Plan) -> Timeline:
    axis = Axis(state.site, plan.start, plan.expires_at, state.now)
    return axis.timeline(planned_rows(state.site, plan))


def _running(state: OperatorState, to_do: list[Action]) -> Json:
    pumps, label = state.status["pumps"], state.site.link_label
    on = [n for n, p in pumps.items() if (p["advised"] if p["measured"] is None else p["measured"])]
    amiss = {action.link for action in to_do}
    unseen = {name: pump["advised"] for name, pump in pumps.items() if pump["measured"] is None}
    unknown = [name for name, advised in unseen.items() if advised is None]
    return {
        "count": f"{len(on)} of {len(pumps)}" if len(unknown) < len(pumps) else "Unknown",
        "names": list_some([label(name) for name in on if name not in amiss], _MOST_NAMES),
        "amiss": list_some([label(name) for name in on if name in amiss], _MOST_NAMES),
        "assumed": list_some([label(name) for name in unseen if name not in unknown]),
        "unknown": list_some(map(label, unknown)),
    }


def _next_switches(state: OperatorState) -> list[tuple[str, str]]:
    switches: dict[datetime, dict[str, list[str]]] = {}
    if plan := state.plan:
        for moment, verb, link, ending in _planned_changes(state, plan):
            if state.now < moment < plan.expires_at:
                what = state.site.link_label(link) + ending
                switches.setdefault(moment, {}).setdefault(verb, []).append(what)
    return [
        (
            state.when(moment),
            "; ".join(f"{v} {list_some(n, _MOST_NAMES)}" for v, n in switches[moment].items()),
        )
        for moment in sorted(switches)[:_NEXT_SWITCHES]
    ]


def _planned_changes(state: OperatorState, plan: Plan) -> Iterator[tuple[datetime, str, str, str]]:
    """When, the verb, the link, and the words that follow its name.

    They are of what is being advised, or in shadow mode of what would be. A pump that the guard
    holds against the plan is left out, since the plan's times do not apply to it.
    """
    for kind, name, status in state.links():
        planned = (plan.pumps if kind == "pump" else plan.valves).get(name)
        is_shadowed = state.status["shadow"] and planned is not None and planned.scheduled
        if planned is None or not (is_shadowed or status["advised"] is not None):
            continue
        if kind == "valve":
            for moment, _, setting in spells(plan, plan.valves[name].states):
                if isinstance(setting, str):
                    yield moment, "open" if setting == "open" else "close", name, ""
                else:
                    yield moment, "set", name, f" to {state_words(setting)}"
        elif is_shadowed or status["advised"] == plan.pumps[name].is_running(state.now):
            pump = plan.pumps[name]
            speeds = {start: speed for start, _, speed in spells(plan, pump.speeds or []) if speed}
            for run in pump.runs:
                speed = speeds.pop(run.start, None)
                yield run.start, "start", name, f" at {speed:.0%}" if speed else ""
                yield run.end, "stop", name, ""
            for moment, speed in speeds.items():
                yield moment, "set", name, f" to {speed:.0%}"


def _pump_table(state: OperatorState, to_do: list[Action]) -> equipment.Table:
    """Those that need the operator come first."""
    amiss, rows = {action.link for action in to_do}, []
    for name, pump in sorted(state.status["pumps"].items(), key=lambda e: e[0] not in amiss):
        advised = {True: "on", False: "off", None: "no advice"}[pump["advised"]]
        measured = {True: "running", False: "stopped", None: "no reading"}[pump["measured"]]
        mark = "▲ " if name in amiss else ""
        rows.append(
            [state.site.link_label(name), advised, mark + measured, _why(state, name, pump)]
        )
    return [["Pump", "Advised", "Measured", "Why"], *rows]


def _why(state: OperatorState, name: str, pump: Json) -> str:
    if outage := state.outage_now(pump):
        return sentence(": ".join(filter(None, ["out of service", outage["reason"]])))
    if pump["held"]:
        return sentence(pump["held"])
    planned = state.plan.pumps.get(name) if state.plan else None
    if pump["advised"] is None or planned is None:
        return "Its own controls decide."
    if (run := next((run for run in planned.runs if run.end > state.now), None)) is None:
        return "This plan has no further run for it."
    until = f"Until {state.when(run.end)}."
    lead = until if run.start <= state.now else f"Next run at {state.when(run.start)}."
    return f"{lead} {run.why or ''}".strip()
