"""A model's units, with EPANET's own conversion factors so that values round-trip."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from connectors.errors import suggest
from connectors.tables.numbers import parse_number
from scheduler_service.hydraulics.model.flow_labels import flow_label

M_PER_FT = 0.3048
_M3S_PER_CFS = M_PER_FT**3
_PSI_PER_FT = 0.4333

# In the order of EPANET's unit codes.
FLOW_PER_CFS = {
    "CFS": 1.0, "GPM": 448.831, "MGD": 0.64632, "IMGD": 0.5382, "AFD": 1.9837, "LPS": 28.317,
    "LPM": 1699.0, "MLD": 2.4466, "CMH": 101.94, "CMD": 2446.6, "CMS": 0.028317,
}  # fmt: skip
PRESSURE_UNITS = ("psi", "kPa", "m", "bar", "ft")
_US_FLOW_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD")

M3S_PER_FLOW_UNIT = {name.lower(): _M3S_PER_CFS / per_cfs for name, per_cfs in FLOW_PER_CFS.items()}
M3S_PER_FLOW_UNIT |= {"l/s": 1e-3, "l/min": 1e-3 / 60, "ml/d": 1e3 / 86400}
M3S_PER_FLOW_UNIT |= {"m3/s": 1.0, "m3/h": 1 / 3600, "m3/d": 1 / 86400}
M_PER_LENGTH_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": M_PER_FT, "in": M_PER_FT / 12}
_PER_PSI = {"psi": 1.0, "kpa": 6.895, "bar": 0.068948}


@dataclass(frozen=True)
class Units:
    flow: str
    pressure: str
    specific_gravity: float

    @property
    def length(self) -> str:
        return "ft" if self.flow in _US_FLOW_UNITS else "m"

    @property
    def m_per_length(self) -> float:
        return M_PER_LENGTH_UNIT[self.length]

    @property
    def diameter(self) -> str:
        return "in" if self.length == "ft" else "mm"

    @property
    def m_per_diameter(self) -> float:
        return M_PER_LENGTH_UNIT[self.diameter]

    @property
    def m3s_per_flow(self) -> float:
        return _M3S_PER_CFS / FLOW_PER_CFS[self.flow]

    @property
    def m_per_pressure(self) -> float:
        return self.m_per_pressure_unit[self.pressure.lower()]

    @property
    def m_per_pressure_unit(self) -> dict[str, float]:
        """Metres of head in each unit that a pressure may be given in."""
        m_per_psi = M_PER_FT / (_PSI_PER_FT * self.specific_gravity)
        return {"m": 1.0, "ft": M_PER_FT} | {u: m_per_psi / per for u, per in _PER_PSI.items()}

    def parse_pressure_m(self, text: str) -> float:
        return parse_quantity(text, self.m_per_pressure, self.m_per_pressure_unit)

    def parse_speed_m_s(self, text: str) -> float:
        if (speed := parse_quantity(text, self.m_per_length, {"m/s": 1.0, "ft/s": M_PER_FT})) < 0:
            raise ValueError("a speed cannot be negative")
        return speed

    def show_speed(self, m_s: float) -> str:
        return _show(m_s / self.m_per_length, f"{self.length}/s")

    def show_length(self, metres: float) -> str:
        return _show(metres / self.m_per_length, self.length)

    def show_flow(self, m3s: float) -> str:
        return _show(m3s / self.m3s_per_flow, flow_label(self.flow))

    def show_pressure(self, head_m: float) -> str:
        return _show(head_m / self.m_per_pressure, self.pressure)


def parse_quantity(text: str, si_per_bare: float, si_per_unit: Mapping[str, float]) -> float:
    """A number, perhaps with one of these units. Raises ValueError."""
    plain = text.strip().lower().replace("³", "3")
    number, unit = re.split(r"\s*((?:m3)?[a-z%/]*)$", plain, maxsplit=1)[:2]
    if unit and unit not in si_per_unit:
        raise ValueError(f"{unit!r} is not a unit here. {suggest(unit, si_per_unit)}")
    try:
        return parse_number(number) * si_per_unit.get(unit, si_per_bare)
    except ValueError as error:
        raise ValueError(str(error).removesuffix(", without a unit")) from None


def _show(value: float, unit: str) -> str:
    return f"{value:.2g} {unit}" if 0 < abs(value) < 0.1 else f"{value:.2f} {unit}"
