"""The least pressure that a plan must keep at each junction."""

import numpy as np

from connectors.errors import list_some
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats, Trace
from scheduler_service.site.model import Site

_DEFAULT_M = 14.0  # about 20 psi, a common regulatory floor
_LOW_NODE_ALLOWANCE_M = 2.0  # room for tanks to work lower than under the model's own controls
_CUT_OFF_BELOW_M = -1000.0  # EPANET gives a disconnected node an enormous negative pressure
_DRY_WITHIN_M = 0.05  # unless demand is pressure-driven: then it sinks to where none is drawn


def min_pressures(site: Site, own_controls: Trace) -> tuple[Floats, list[str]]:
    """The site's limits, with a default at each junction with a demand that has none, and notes.

    A site that states limits has said what service it wants, so elsewhere only suction is ruled out.
    """
    network, notes = site.network, []
    show, seen_m = network.units.show_pressure, own_controls.lowest_supplied_pressure_m
    limits_m = np.array([site.min_pressure_m.get(name, -np.inf) for name in network.junctions])
    draws = np.array([junction.has_demand for junction in network.junctions.values()], dtype=bool)
    eased_m = seen_m - _LOW_NODE_ALLOWANCE_M
    eased_m = np.where(seen_m >= 0, np.maximum(eased_m, 0), eased_m)
    # Being cut off under the model's own controls is no reason to let a plan do the same.
    eased_m = np.where(seen_m < _CUT_OFF_BELOW_M, 0, eased_m)
    if (unlimited := draws & np.isinf(limits_m)).any():
        default_m = 0.0 if site.min_pressure_m else _DEFAULT_M
        limits_m = np.where(unlimited, np.minimum(default_m, eased_m), limits_m)
        where = "the other junctions" if site.min_pressure_m else "junctions"
        notes.append(
            f"No minimum pressure is set for {where} with a demand, so {show(default_m)} is used"
            f"{_exceptions(network, np.where(unlimited, limits_m, np.inf), default_m)}. "
            "Set [min_pressure] to choose."
        )
    if driven := network.pressure_driven:
        # Water that is not delivered costs nothing to pump, and the search would find that out.
        eased_m = np.where(abs(seen_m - driven.dry_m) < _DRY_WITHIN_M, np.inf, eased_m)
        supplied_m = np.maximum(limits_m, np.minimum(driven.full_supply_m, eased_m))
        limits_m = np.where(draws, supplied_m, limits_m)
        notes.append(
            "The model's demand is pressure-driven, so junctions with a demand keep at least its "
            f"required pressure of {show(driven.full_supply_m)}"
            f"{_exceptions(network, np.where(draws, limits_m, np.inf), driven.full_supply_m)}."
        )
    return limits_m, notes


def _exceptions(network: Network, limits_m: Floats, usual_m: float) -> str:
    low = [
        f"{name} ({network.units.show_pressure(limit_m)})"
        for name, limit_m in zip(network.junctions, limits_m, strict=True)
        if limit_m < usual_m
    ]
    where = ", and less where the model's own controls give little more"
    return f"{where}: {list_some(low)}" if low else ""
