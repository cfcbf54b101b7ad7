"""Each source's counts, as the status, the metrics and InfluxDB give them."""

from datetime import datetime

from scheduler_service.daemon.control.reporting.publisher import Json
from scheduler_service.daemon.state.plant_state import PlantState


def source_status(state: PlantState, now: datetime) -> dict[str, Json]:
    found, heads_m = {}, state.source_levels.heads_m(now)
    for name, source in state.site.sources.items():
        use, flow_m3s = state.source_counts.latest(name)
        found[name] = {
            "today_m3": round(use.today_m3, 1),
            "this_year_m3": round(use.this_year_m3, 1),
            "left_today_m3": _left_m3(source.max_m3_per_day, use.today_m3),
            "left_this_year_m3": _left_m3(source.max_m3_per_year, use.this_year_m3),
            "changes_today": use.changes_today,
            "flow_lps": round(1000 * flow_m3s, 2),
            "metered": name in state.metered_sources,
            "level_m": heads_m.get(name),
        }
    return found


def _left_m3(licence_m3: float | None, drawn_m3: float) -> float | None:
    return None if licence_m3 is None else round(licence_m3 - drawn_m3, 1)
