"""What the operator should do now, and the headline that follows from it."""

from collections.abc import Iterator
from dataclasses import dataclass

from connectors.errors import counted, list_some, sentence
from scheduler_service.planning.plan import ValveState
from scheduler_service.planning.results.equipment_wording import state_words
from scheduler_service.web.operator.state import Json, OperatorState

# Wider than the daemon's own tolerances, so that the page never asks for what it would accept.
_SPEED_SLACK, _SETTING_SLACK = 0.04, 0.06
_MOST_REASONS = 4


@dataclass(frozen=True)
class Action:
    link: str
    order: str  # such as "Stop Intake 1"
    because: str
    is_urgent: bool = False


@dataclass(frozen=True)
class Headline:
    style: str  # ok, waiting, degraded or failed
    text: str
    details: list[str]


def actions(state: OperatorState) -> list[Action]:
    """The urgent ones first. An outage counts even where no advice is given."""
    found = (
        (_pump_action if kind == "pump" else _valve_action)(state, name, status)
        for kind, name, status in state.links()
    )
    return sorted(filter(None, found), key=lambda action: not action.is_urgent)


def headline(state: OperatorState, to_do: list[Action]) -> Headline:
    """It says that all is well only if the advice is given in full, and nothing departs from it."""
    status = state.status
    details = [sentence(reason) for reason in state.reasons]
    if more := len(details[_MOST_REASONS:]):
        details[_MOST_REASONS:] = [f"And {more} more; see Alarms and System."]
    is_critical = any(alarm["severity"] == "critical" for alarm in status.get("alarms", ()))
    style = "failed" if is_critical or any(a.is_urgent for a in to_do) else "degraded"
    if to_do:
        also = [f"Also: {each}" for each in details[:1]]  # lest it be read as the order's reason
        orders = list_some([action.order for action in to_do], 3)
        return Headline(style, f"Act now: {orders}", also + details[1:])
    if waiting := status["awaiting_approval"]:
        return Headline(style, f"Plan {waiting['sequence']} waits for approval", details)
    if state.condition == "waiting":
        return Headline("waiting", "Waiting for a first plan", details)
    if state.condition == "degraded":
        return Headline(style, "Needs attention", details)
    if status["shadow"]:
        return Headline("waiting", "Shadow mode: plans are made, but no advice is given", [])
    if unadvised := _unadvised(state):
        return Headline("waiting", f"No advice for {list_some(unadvised)}: own controls decide", [])
    return Headline("ok", "All is well", [])


def standing_notes(state: OperatorState) -> Iterator[str]:
    """What holds for now, and needs no action."""
    if state.status["planning"]:
        yield "A search for a new plan is under way."
    if state.plan and not state.status["shadow"]:
        for name, zone in state.status["zones"].items():
            if zone["mode"] == "handed_back" and (zone["pumps"] or zone.get("valves")):
                yield f"{state.zone_label(name)}: on own controls, because {zone['reason']}."
    yield from (each["text"] for each in state.status["overrides"] if each["active"])
    if out := [state.site.link_label(n) for _, n, link in state.links() if state.outage_now(link)]:
        yield f"Out of service: {list_some(out, 10)}."
    if new := sum(not each["acknowledged_by"] for each in state.status["alarm_list"]):
        yield f"Not yet acknowledged: {counted(new, 'alarm')}."


def _unadvised(state: OperatorState) -> list[str]:
    scheduled = set(state.site.scheduled_links)
    return [
        state.site.link_label(name)
        for _, name, link in state.links()
        if name in scheduled and link["advised"] is None
    ]


def _pump_action(state: OperatorState, name: str, pump: Json) -> Action | None:
    label, advised, measured = state.site.link_label(name), pump["advised"], pump["measured"]
    if measured and state.outage_now(pump):
        return Action(name, f"Stop {label}", "It runs although it is out of service.", True)
    if advised is None or measured is None:
        return None
    if measured and not advised:
        return Action(name, f"Stop {label}", "It runs, but is advised off.")
    wanted, found = pump.get("advised_speed"), pump.get("measured_speed")
    if advised and not measured:
        at = f" at {wanted:.0%}" if wanted else ""
        return Action(name, f"Start {label}{at}", "It is stopped, but is advised on.")
    if advised and wanted and found and abs(wanted - found) > _SPEED_SLACK:
        return Action(name, f"Set {label} to {wanted:.0%}", f"It runs at {found:.0%}.")
    return None


def _valve_action(state: OperatorState, name: str, valve: Json) -> Action | None:
    label, wanted, found = state.site.link_label(name), valve["advised"], valve["measured"]
    if wanted is None or found is None or _is_alike(found, wanted):
        return None
    orders = {"open": f"Open {label}", "closed": f"Close {label}"}
    order = orders.get(wanted, f"Set {label} to {state_words(wanted)}")
    return Action(name, order, f"It is {found if isinstance(found, str) else f'at {found:g}'}.")


def _is_alike(found: ValveState, wanted: ValveState) -> bool:
    if isinstance(found, str) or isinstance(wanted, str):
        return found == wanted
    return abs(found - wanted) <= _SETTING_SLACK * max(wanted, 1.0)
