"""The Alarms tab. An alarm has the states of ISA-18.2, and leaves once cleared and acknowledged."""

from connectors.errors import sentence
from scheduler_service.web.operator.state import Json, OperatorState

_RANKS = {"critical": 0, "warning": 1}
_MARKS = {"critical": "✕", "warning": "▲"}


def alarms_tab(state: OperatorState) -> Json:
    latest_first = sorted(state.status["alarm_list"], key=lambda a: a["since"], reverse=True)
    listed = sorted(
        latest_first,
        key=lambda a: (bool(a["acknowledged_by"]), not a["active"], _RANKS.get(a["severity"], 2)),
    )
    history = [
        [
            state.when(entry["time"]),
            _severity(entry),
            entry["change"].capitalize() + (f" by {entry['who']}" if entry.get("who") else ""),
            _message(entry),
        ]
        for entry in state.alarm_history
    ]
    return {
        "alarms": [
            alarm
            | {
                "grade": _severity(alarm),
                "text": _message(alarm),
                "since": state.when(alarm["since"]),
                "state": _state(alarm),
            }
            for alarm in listed
        ],
        "history": history and [["Time", "Severity", "Change", "Alarm"], *history],
    }


def _severity(alarm: Json) -> str:
    return f"{_MARKS.get(alarm['severity'], '●')} {alarm['severity'].capitalize()}"


def _message(alarm: Json) -> str:
    return sentence(alarm["message"].rstrip("."))


def _state(alarm: Json) -> str:
    if alarm["acknowledged_by"]:
        return f"Active, acknowledged by {alarm['acknowledged_by']}"
    return f"{'Active' if alarm['active'] else 'Cleared'}, not acknowledged"
