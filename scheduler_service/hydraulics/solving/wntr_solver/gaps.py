"""What EPANET simulates and wntr's solver does not. wntr passes over most of it without a word."""

from collections.abc import Iterator

import numpy as np

from connectors.errors import list_some
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Trace

_FORMULAS = {"D-W": "Darcy-Weisbach", "C-M": "Chezy-Manning"}
_UNKNOWN_VALVES = {"GPV": "general purpose", "PBV": "pressure breaker", "PCV": "positional control"}
_AT_WALL_M = 1e-3


def obstacles(network: Network, run: Trace) -> Iterator[str]:
    """Why wntr would refuse this run, or would solve another network than EPANET did."""
    inp = network.inp
    if formula := _FORMULAS.get(network.head_loss):
        yield f"wntr's solver has only Hazen-Williams head loss, and the model uses {formula}"
    running = _running(network, run)
    patterned = {w[0] for w in inp.rows("PUMPS") if any(k.upper()[:4] == "PATT" for k in w[3::2])}
    lacking = {
        f"{words} valves": [row[0] for row in inp.rows("VALVES") if row[4].upper() == kind]
        for kind, words in _UNKNOWN_VALVES.items()
    }
    lacking |= {
        "pumps at other than full speed": [p for p in running if network.pumps[p].speeds != (1,)],
        "pumps that follow a pattern": [pump for pump in network.pumps if pump in patterned],
        "emitters": [row[0] for row in inp.rows("EMITTERS") if float(row[1])],
        "pipe leakage": [row[0] for row in inp.rows("LEAKAGE") if any(map(float, row[1:3]))],
        "tanks that spill": [
            t for t in _reaching(network, run)[1] if network.tanks[t].can_overflow
        ],
    }
    for what, names in lacking.items():
        if names:
            yield f"wntr's solver cannot simulate {what} ({list_some(names)})"
    if network.units.pressure not in ("psi" if network.units.length == "ft" else "m",) and (
        _states_pressures(network)
    ):
        yield f"wntr would misread the model's pressure settings, which are in {network.units.pressure}"


def likely_causes(network: Network, run: Trace) -> Iterator[str]:
    """What the two solvers are known to treat differently, of all that this run holds."""
    if curved := [p for p in _running(network, run) if _is_piecewise(network, p)]:
        yield (
            f"wntr fits one smooth curve to the points of a pump's curve ({list_some(curved)}), "
            "where EPANET joins them with straight lines."
        )
    emptied, filled = _reaching(network, run)
    if tanks := list(dict.fromkeys([*emptied, *filled])):
        yield (
            f"A tank is full or empty at times ({list_some(tanks)}), "
            "and the solvers shut and reopen its pipes at different moments."
        )
    has_level_controls = any(row[3].upper() == "IF" for row in network.inp.rows("CONTROLS"))
    if has_level_controls or any(network.inp.rows("RULES")):
        yield (
            "Some of the model's own controls or rules still act. A small difference in level "
            "makes them switch at another time, which makes the difference larger."
        )
    if run.lowest_pressure.head_m.min(initial=0) < 0:
        yield (
            "A pressure falls below zero. If a junction is cut off, wntr stops its demand, "
            "and EPANET goes on drawing it."
        )
    if not run.converged.all():
        yield "EPANET itself does not converge at every step."


def _running(network: Network, run: Trace) -> list[str]:
    return [p for p, kw in zip(network.pumps, run.pump_kw.T, strict=True) if kw.any()]


def _reaching(network: Network, run: Trace) -> tuple[list[str], list[str]]:
    """The tanks that reach their floor, and those that reach their top."""
    levels_m = list(zip(network.tanks.values(), run.level_m[1:].T, strict=True))
    return (
        [tank.id for tank, m in levels_m if np.any(m < tank.floor_m + _AT_WALL_M)],
        [tank.id for tank, m in levels_m if np.any(m > tank.top_m - _AT_WALL_M)],
    )


def _is_piecewise(network: Network, pump: str) -> bool:
    curve = network.pumps[pump].head_curve
    return len(curve) > 3 or (len(curve) == 3 and curve[0][0] != 0)


def _states_pressures(network: Network) -> bool:
    inp = network.inp
    return (
        network.pressure_driven is not None
        or any(row[4].upper() in ("PRV", "PSV") for row in inp.rows("VALVES"))
        or any(
            row[3].upper() == "IF" and row[5] in network.junctions for row in inp.rows("CONTROLS")
        )
        or any("PRESSURE" in map(str.upper, row) for row in inp.rows("RULES"))
    )
