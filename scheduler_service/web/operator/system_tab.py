"""The System tab: inputs, events, the calibration and pump health."""

from connectors.times import format_duration
from scheduler_service.calibration.result import Calibration
from scheduler_service.calibration.wording import (
    error_rows,
    level_rows,
    pump_notes,
    pump_rows,
    sensor_rows,
)
from scheduler_service.hydraulics.model.flow_labels import flow_label
from scheduler_service.planning.results.equipment_wording import state_words
from scheduler_service.web.equipment import Table
from scheduler_service.web.operator.state import Json, OperatorState

_SOURCES = {
    "incoming": "arrives over MQTT",
    "history": "is made from the demand history",
    "patterns": "is the model's patterns",
}
_INPUTS_LISTED = 500


def system_tab(state: OperatorState) -> Json:
    site, news = state.site, state.calibration
    fit = Calibration.model_validate(news["result"]) if news and news["result"] else None
    return {
        "inputs": _input_table(state),
        "doubtful_inputs": sum(each["quality"] != "good" for each in state.inputs),
        "forecast": _forecast_words(state),
        "events": [
            ["Time", "Event"],
            *([state.when(e["time"]), e["message"]] for e in state.events),
        ],
        "calibration": news,
        "calibrated_at": news and state.when(news["time"]),
        "fit": [rows(site, fit) for rows in (level_rows, error_rows, sensor_rows)] if fit else [],
        "pump_health": pump_rows(site, fit) if fit else [],
        "pump_notes": list(pump_notes(fit)) if fit else [],
    }


def _input_table(state: OperatorState) -> Table:
    """Those in doubt come first."""
    site, rows = state.site, [["Input", "Value", "Age", "Quality"]]
    for each in sorted(state.inputs, key=lambda e: e["quality"] == "good")[:_INPUTS_LISTED]:
        kind, name = each["kind"], each["element"]
        if kind != "power":
            name = (site.node_label if kind in ("level", "pressure") else site.link_label)(name)
        age = "" if each["age_s"] is None else format_duration(each["age_s"])
        value = "" if each["value"] is None else _shown(state, each)
        quality = each["quality"] if each["quality"] == "good" else f"▲ {each['quality']}"
        rows.append(
            [f"{name}, {'state' if kind in ('pump', 'valve') else kind}", value, age, quality]
        )
    return rows


def _shown(state: OperatorState, reading: Json) -> str:
    units, value = state.site.network.units, reading["value"]
    match reading["kind"]:
        case "level":
            return units.show_length(value)
        case "pressure":
            return units.show_pressure(value)
        case "flow":
            return f"{value / 1000 / units.m3s_per_flow:,.1f} {flow_label(units.flow)}"
        case "pump":
            return "on" if value else "off"
        case "speed":
            return f"{value:.0%}"
        case "valve":
            valve = state.status.get("valves", {}).get(reading["element"], {})
            return state_words(valve.get("measured") or value)
    return f"{value:,.1f} kW"


def _forecast_words(state: OperatorState) -> str:
    forecast, units = state.status["forecast"], state.site.network.units
    words = f"The demand forecast {_SOURCES[forecast['source']]}."
    if forecast["error_percent"] is not None:
        mae = f"{forecast['mae_lps'] / 1000 / units.m3s_per_flow:,.1f} {flow_label(units.flow)}"
        words += f" Its mean error is {mae}, and over six hours it seldom errs by more than "
        words += f"{forecast['error_percent']:g}%."
    return words
