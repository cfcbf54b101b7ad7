"""Compare the unit in which a sensor is read with the one that it seems to send."""

import math

from connectors.payloads import brief
from scheduler_service.hydraulics.model.units import M3S_PER_FLOW_UNIT, M_PER_LENGTH_UNIT
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import SPEED_PER_UNIT, Sensor

_NO_VALUE_CODES = (999, 9999, 99999, 32767, 65535)
_LEAST_SHARE = 0.05  # of a tank's depth; any number fits as a few millimetres
_SPELLINGS = {
    **dict.fromkeys(("metre", "metres", "meter", "meters", "mh2o", "mwc"), "m"),
    **dict.fromkeys(("feet", "foot"), "ft"),
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("percent", "pct"), "%"),
    "psig": "psi",
    "barg": "bar",
    "m3/hr": "m3/h",
}


def require_unit(site: Site, sensor: Sensor, stated: str) -> None:
    """Raises ValueError if a payload names another unit than the one in which it would be read."""
    scales, unit = _scales(site, sensor), stated.strip().lower().replace("³", "3")
    unit = _SPELLINGS.get(unit, unit)
    if unit not in scales or (read_as := _unit_read(sensor, scales)) is None:
        return
    if not math.isclose(scales[unit], scales[read_as], rel_tol=1e-3):
        raise ValueError(
            f"the payload is in {brief(stated)}, but would be read in {read_as or 'shares of 1'}. "
            f'Give its [[sensors]] entry unit = "{unit}"'
        )


def plausible_settings(site: Site, sensor: Sensor, raw: float) -> list[str]:
    """The lines for a [[sensors]] entry under which an impossible value would be possible."""
    scales = _scales(site, sensor)
    if raw in _NO_VALUE_CODES or _unit_read(sensor, scales) is None:
        return []
    if sensor.kind == "power":
        return ['unit = "W"'] if 0 < raw < 1e8 else []
    if sensor.kind == "speed":
        return ['unit = "%"'] if 0 < raw <= 150 else []
    if sensor.kind != "level":
        return []
    tank = site.network.tanks[sensor.element]
    levels_m = {
        f'unit = "{unit}"': raw * scale + (tank.floor_m if unit == "%" else 0)
        for unit, scale in scales.items()
    }
    for unit in ("m", "ft"):
        levels_m[f'unit = "{unit}" with elevation = true'] = raw * scales[unit] - tank.elevation_m
    return [
        setting
        for setting, level_m in levels_m.items()
        if tank.is_plausible(level_m) and level_m > _LEAST_SHARE * tank.top_m
    ]


def _scales(site: Site, sensor: Sensor) -> dict[str, float]:
    """SI in each unit that the sensor's kind may have."""
    match sensor.kind:
        case "level":
            return M_PER_LENGTH_UNIT | {"%": site.network.tanks[sensor.element].range_m / 100}
        case "pressure":
            return site.network.units.m_per_pressure_unit
        case "flow":
            return M3S_PER_FLOW_UNIT
        case "power":
            return {"w": 1e-3, "kw": 1.0, "mw": 1e3}
        case "source_level":
            return M_PER_LENGTH_UNIT
        case "speed":
            return SPEED_PER_UNIT
        case "pump" | "valve":
            return {}


def _unit_read(sensor: Sensor, scales: dict[str, float]) -> str | None:
    """None for a sensor with a scale of its own, such as a 4 to 20 mA loop."""
    alike = (u for u, scale in scales.items() if math.isclose(scale, sensor.gain, rel_tol=1e-3))
    return next(alike, None)
