"""A calibration as points for InfluxDB."""

from collections.abc import Iterator

from scheduler_service.calibration.result import Calibration, PumpFit
from scheduler_service.daemon.control.reporting.publisher import Json

Point = tuple[str, dict[str, str], Json]  # measurement, tags and fields

_ESTIMATE = {"value", "uncertainty", "determined"}


def calibration_points(document: Json) -> Iterator[Point]:
    """From what is published on `calibration`."""
    fields = {key: document.get(key) for key in ("adopted", "model_version", "reason", "verdict")}
    if not document["result"]:
        yield "calibration", {}, fields
        return
    result = Calibration.model_validate(document["result"])
    fields |= result.held_out.model_dump() if result.held_out else {}
    if levels := result.levels_ahead:
        fields["level_rmse_before_m"] = levels.rmse_before_m
        fields["level_rmse_after_m"] = levels.rmse_after_m
    yield "calibration", {}, fields
    for measurement, tag, estimates in (
        ("roughness", "group", result.roughness),
        ("tank_area", "tank", result.tank_areas),
        ("valve_setting", "valve", result.valve_settings),
    ):
        for name, estimate in estimates.items():
            yield measurement, {tag: name}, estimate.model_dump(include=_ESTIMATE)
    in_doubt = bool(result.doubts) or result.suspects_fault
    for name, pump in result.pumps.items():
        if pump.health:
            fields = pump.health.model_dump() | _trust(pump) | {"in_doubt": in_doubt}
            yield "pump_health", {"pump": name}, fields


def _trust(pump: PumpFit) -> Json:
    efficiency = pump.efficiency
    return {
        "head_determined": pump.head.determined,
        "head_uncertainty_percent": 100 * pump.head.uncertainty,
        "efficiency_determined": efficiency is not None and efficiency.determined,
        "efficiency_uncertainty_percent": efficiency and 100 * efficiency.uncertainty,
    }
