"""Drives, valves and sources as they stand now, as tables for the operator page."""

from scheduler_service.planning.plan import ValveState
from scheduler_service.planning.results.equipment_wording import state_words
from scheduler_service.web.equipment import Table
from scheduler_service.web.operator.state import Json, OperatorState


def drive_table(state: OperatorState) -> Table:
    def speed(share: float | None, absent: str) -> str:
        return absent if share is None else f"{share:.0%}" if share else "stopped"

    rows = [
        [
            state.site.link_label(name),
            speed(pump["advised_speed"], "no advice"),
            speed(pump["measured_speed"], "no reading"),
            str(pump["speed_changes_in_24h"]),
        ]
        for name, pump in state.status["pumps"].items()
        if "advised_speed" in pump
    ]
    return rows and [["Pump", "Advised", "Measured", "Changes in 24 h"], *rows]


def valve_table(state: OperatorState) -> Table:
    def words(given: ValveState | None, absent: str) -> str:
        return absent if given is None else state_words(given)

    rows = [
        [
            state.site.link_label(name),
            words(valve["advised"], "no advice"),
            words(valve["measured"], "no reading"),
            str(valve["switches_in_24h"]),
        ]
        for name, valve in state.status.get("valves", {}).items()
    ]
    return rows and [["Valve", "Advised", "Measured", "Switches in 24 h"], *rows]


def source_table(state: OperatorState) -> Table:
    def drawn(source: Json, period: str) -> str:
        text, left_m3 = f"{source[f'{period}_m3']:,.0f} m³", source[f"left_{period}_m3"]
        if left_m3 is None:
            return text
        if round(left_m3) < 0:
            return f"▲ {text}, {-left_m3:,.0f} over the licence"
        return f"{text}, {abs(left_m3):,.0f} left"

    units = state.site.network.units
    rows = [
        [
            state.site.node_label(name),
            units.show_flow(source["flow_lps"] / 1000)
            + ("" if source["metered"] else " (estimated)"),
            drawn(source, "today"),
            drawn(source, "this_year"),
        ]
        for name, source in state.status.get("sources", {}).items()
    ]
    return rows and [["Source", "Flow", "Drawn today", "Drawn this licence year"], *rows]
