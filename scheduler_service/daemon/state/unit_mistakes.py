"""Name the unit that would explain a value which is wrong by some factor."""

import math
from collections.abc import Mapping

from scheduler_service.hydraulics.model.units import M3S_PER_FLOW_UNIT, M_PER_FT

# Each unit, and what a value sent in it comes to against the right one.
LEVEL_UNITS = {"feet": 1 / M_PER_FT}
FLOW_UNITS = {
    shown: 1e-3 / M3S_PER_FLOW_UNIT[name]
    for shown, name in {
        "m³/s": "m3/s",
        "m³/h": "m3/h",
        "m³/d": "m3/d",
        "L/min": "l/min",
        "ML/d": "ml/d",
        "gpm": "gpm",
        "MGD": "mgd",
        "cfs": "cfs",
    }.items()
}
MULTIPLIER_UNITS = {"per cent": 100.0}
PRICE_UNITS = {
    "cents or pence": 100.0,
    "a price per MWh": 1000.0,
    "hundreds of the currency": 0.01,
    "a price per Wh": 0.001,
}


def likely_unit(ratio: float, units: Mapping[str, float], within: float = 2.0) -> str | None:
    """The nearest, if the ratio lies within that factor of it."""
    if ratio <= 0:
        return None
    unit = min(units, key=lambda name: abs(math.log(ratio / units[name])))
    return unit if 1 / within <= ratio / units[unit] <= within else None


def times_over(ratio: float) -> str:
    """A ratio in words, to go before what it is compared with."""
    if ratio <= 0:
        return "none of"
    return f"{float(f'{ratio:.2g}'):,g} times"
