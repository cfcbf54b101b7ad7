"""The least and the most pressure that a plan may have at each junction."""

import numpy as np
from numpy.typing import NDArray

from connectors.errors import list_some
from scheduler_service.hydraulics.analysis.supply import Supply, trace_supply
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats, Trace
from scheduler_service.site.model import Site

_DEFAULT_M = 14.0  # about 20 psi, a common regulatory floor
_LOW_NODE_ALLOWANCE_M = 2.0  # room for tanks to work lower than under the model's own controls
_DEFAULT_MOST_M = 70.0  # about 100 psi, a common design ceiling
# Room above the own controls' highest, for pumps that a plan runs together and they do not.
_HIGH_ALLOWANCE, _LEAST_HIGH_ALLOWANCE_M = 0.25, 15.0
_MOST_LIFT_M = 600.0  # EPANET gives more only to a constant-power pump that has nowhere to deliver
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


def max_pressures(site: Site, own_controls: Trace) -> tuple[Floats, list[str]]:
    """The site's limits, with a default at each scheduled pump's discharge, and a note.

    No head in a zone exceeds that at its pumps, so a limit there covers the zone.
    """
    network, supply = site.network, trace_supply(site.network)
    limits_m = {name: site.max_pressure_m.get(name, np.inf) for name in network.junctions}
    usual_m = max(site.max_pressure_m.values(), default=_DEFAULT_MOST_M)
    is_shut = {pump: _is_shut(network, supply, pump, own_controls) for pump in network.pumps}
    chosen_m = {}
    for pump in site.scheduled_pumps:
        junction = network.junctions.get(network.links[pump].end)
        # A constant-power pump whose valve opens a rule step late gives any pressure meanwhile.
        is_briefly_shut = network.pumps[pump].constant_kw and network.start_lag_s(pump)
        if junction is None or junction.id in site.max_pressure_m or is_briefly_shut:
            continue
        mates = [p for p in network.pumps if not supply.serves[p].isdisjoint(supply.serves[pump])]
        is_sound = own_controls.converged & ~np.any([is_shut[mate] for mate in mates], axis=0)
        heads_m = own_controls.pump_head_m[is_sound][:, np.isin(list(network.pumps), mates)]
        tanks = (network.tanks[tank] for mate in mates for tank in supply.feeds[mate])
        tops_m = (tank.elevation_m + tank.top_m for tank in tanks)
        seen_m = float(max([heads_m.max(initial=-np.inf), *tops_m])) - junction.elevation_m
        if np.isfinite(seen_m):
            allowed_m = seen_m + max(_HIGH_ALLOWANCE * seen_m, _LEAST_HIGH_ALLOWANCE_M)
            limits_m[junction.id] = chosen_m[junction.id] = max(usual_m, allowed_m)
    notes, show = [], network.units.show_pressure
    if chosen_m:
        higher = [f"{name} ({show(m)})" for name, m in chosen_m.items() if m > usual_m]
        where = f", and more where the model's own controls come near that: {list_some(higher)}"
        notes.append(
            f"No maximum pressure is set at the pumps, so {show(usual_m)} is used"
            f"{where if higher else ''}. Set [max_pressure] to choose."
        )
    return np.array(list(limits_m.values())), notes


def _is_shut(network: Network, supply: Supply, pump: str, run: Trace) -> NDArray[np.bool_]:
    """When a pump works against a shut system, so that heads in its zone mean nothing."""
    column, tanks = list(network.pumps).index(pump), [network.tanks[t] for t in supply.feeds[pump]]
    is_shut: NDArray[np.bool_] = abs(run.pump_lift_m[:, column]) >= _MOST_LIFT_M
    if tanks and network.pumps[pump].constant_kw:
        columns = [list(network.tanks).index(tank.id) for tank in tanks]
        is_full = run.level_m[:, columns] >= np.array([tank.top_m for tank in tanks]) - 1e-3
        is_shut |= is_full.all(axis=1) & (run.pump_kw[:, column] > 0)
    return is_shut
