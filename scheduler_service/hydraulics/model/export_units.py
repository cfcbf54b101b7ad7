"""The units in which a table is written."""

from scheduler_service.hydraulics.model.flow_labels import flow_label
from scheduler_service.hydraulics.model.units import M3S_PER_FLOW_UNIT, Units


def export_units(units: Units | None) -> dict[str, tuple[str, float]]:
    """By quantity, a unit's name and its size in SI: the model's, or without one metres and L/s."""
    if units is None:
        return {"level": ("m", 1.0), "pressure": ("m", 1.0), "flow": ("L/s", 1e-3)}
    flow = flow_label(units.flow).replace("³", "3")  # Excel garbles a CSV file that is not ASCII
    return {
        "level": (units.length, units.m_per_length),
        "pressure": (units.pressure, units.m_per_pressure),
        "flow": (flow, M3S_PER_FLOW_UNIT[flow.lower()]),
    }
