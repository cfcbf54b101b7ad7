"""What is doubtful about a site's speed ranges, flow windows, valves, licences and turnover."""

import math
from collections.abc import Iterator

import numpy as np

from connectors.errors import list_some
from connectors.times import DAY_S
from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.hydraulics.analysis.topology import number_groups
from scheduler_service.hydraulics.model.network import Curve, LinkKind, Network
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.site.equipment import SourceSettings
from scheduler_service.site.model import Site

_DAYS_A_YEAR = 365


def equipment_concerns(site: Site, own: Trace) -> Iterator[str]:
    """`own` is a run under the model's own controls, which shows the lifts and the demand."""
    yield from _cut_offs(site)
    if own.stopped_because is not None:
        return
    for column, name in enumerate(site.network.pumps):
        if site.pumps[name].scheduled and site.network.pumps[name].head_curve:
            yield from _duty(site, name, own, column)
    net_m3s = own.reservoir_supply_m3s.sum(axis=1) - own.tank_inflow_m3s.sum(axis=1)
    daily_m3 = float(own.integrate(net_m3s) * DAY_S / own.time_s[-1])
    yield from _licences(site, daily_m3)
    yield from _turnovers(site)


def _duty(site: Site, name: str, own: Trace, column: int) -> Iterator[str]:
    """By the affinity laws, a lift at speed s puts a pump where lift / s² does at full speed."""
    pump, curve, units = site.pumps[name], site.network.pumps[name].head_curve, site.network.units
    lifts_m = own.pump_lift_m[:, column].clip(0)
    slowest = pump.speed_range.least if pump.speed_range else pump.speed
    needed = math.sqrt(lifts_m.min() / _shut_off_head_m(curve))
    if pump.speed_range and slowest < needed:
        why = (
            f"it needs a speed of {needed:.2f} to lift {units.show_length(lifts_m.min())}, the "
            "least that it faces under the model's own controls"
        )
        if pump.speed < needed:
            yield f"Pump {name} delivers nothing in its speed range: {why}. Raise max_speed."
            return
        yield f"Pump {name} delivers nothing at its min_speed: {why}. Raise min_speed."
    if (window := pump.flow_window) is None:
        return
    most_m3s = _flow_m3s(curve, lifts_m.min() / pump.speed**2)
    least_m3s = _flow_m3s(curve, lifts_m.max() / slowest**2)
    against = "against the lifts that it faces under the model's own controls"
    if most_m3s < window.least_m3s:
        yield (
            f"Pump {name} cannot reach its min_flow of {units.show_flow(window.least_m3s)}: it gives "
            f"at most {units.show_flow(most_m3s)} {against}. Lower min_flow, or it may never run."
        )
    # A pump that never ran has shown no friction, so its true flow is smaller.
    if least_m3s > window.most_m3s and own.pump_kw[:, column].any():
        yield (
            f"Pump {name} cannot keep to its max_flow of {units.show_flow(window.most_m3s)}: it gives "
            f"at least {units.show_flow(least_m3s)} {against}. Raise max_flow, or it may never run."
        )


def _shut_off_head_m(curve: Curve) -> float:
    return curve[0][1] * (4 / 3 if len(curve) == 1 else 1)


def _flow_m3s(curve: Curve, lift_m: float) -> float:
    """At full speed, on the curve that EPANET draws through these points."""
    top_m = _shut_off_head_m(curve)
    if lift_m >= top_m:
        return 0.0
    flows, heads = zip(*curve, strict=True)
    if len(curve) == 1 or (len(curve) == 3 and flows[0] == 0):
        power = 2.0
        if len(curve) == 3:
            power = math.log((top_m - heads[2]) / (top_m - heads[1]), flows[2] / flows[1])
        return float(flows[-1] * ((top_m - lift_m) / (top_m - heads[-1])) ** (1 / power))
    beyond_m3s = max(heads[-1] - lift_m, 0) * (flows[-1] - flows[-2]) / (heads[-2] - heads[-1])
    return float(np.interp(lift_m, heads[::-1], flows[::-1]) + beyond_m3s)


def _licences(site: Site, daily_m3: float) -> Iterator[str]:
    names = site.network.reservoirs
    if not names or not site.sources.keys() >= set(names):
        return
    allowed_m3 = sum(_daily_allowance_m3(site.sources[name]) for name in names)
    if allowed_m3 < daily_m3:
        yield (
            f"The licences and max_flow of {list_some(names)} allow {allowed_m3:,.0f} m³ a day, and "
            f"the demand is {daily_m3:,.0f} m³. Check both, since the tanks cannot make that up for long."
        )


def _daily_allowance_m3(source: SourceSettings) -> float:
    limits = (
        (source.max_m3_per_day, 1),
        (source.max_m3_per_year, 1 / _DAYS_A_YEAR),
        (source.max_flow_m3s, DAY_S),
    )
    return min((most * scale for most, scale in limits if most is not None), default=math.inf)


def _cut_offs(site: Site) -> Iterator[str]:
    shutting = [name for name in site.scheduled_valves if "closed" in site.valves[name].states]
    supplied = _supplied(site.network, without=None) if shutting else []
    for name in shutting:
        still = set(_supplied(site.network, without=name))
        if cut_off := [junction for junction in supplied if junction not in still]:
            yield (
                f"Closing {name} cuts {list_some(cut_off)} off from every tank and source, so no "
                'plan can close it. Take "closed" out of its states.'
            )


def _supplied(network: Network, without: str | None) -> list[str]:
    """The junctions with a demand that some link joins to stored water."""
    joined = [
        (link.start, link.end)
        for name, link in network.links.items()
        if name != without
        and (link.starts_open or link.kind is LinkKind.PUMP or network.is_switched(name))
    ]
    groups = number_groups(network.nodes, joined)
    wet = {groups[name] for name in (*network.tanks, *network.reservoirs)}
    return [name for name, j in network.junctions.items() if j.has_demand and groups[name] in wet]


def _turnovers(site: Site) -> Iterator[str]:
    """A tank gives at most its band each time that it falls, and must be refilled in between."""
    asked = {name: band for name, band in site.tanks.items() if band.min_turnover}
    for name, band in asked.items():
        tank, falls = site.network.tanks[name], math.ceil(DAY_S / site.planning.step_s / 2)
        feeders = [site.pumps[pump] for pump in trace_supply(site.network).feeders(name)]
        if feeders and all(pump.scheduled and pump.max_starts is not None for pump in feeders):
            falls = min(falls, 1 + sum(pump.max_starts or 0 for pump in feeders))
        band_m3 = tank.volume_m3(band.max_level_m) - tank.volume_m3(band.min_level_m)
        share = band_m3 / max(tank.volume_m3(tank.top_m), 1e-6)
        if falls * share < band.min_turnover:
            yield (
                f"Tank {name}'s band holds {share:.1%} of its volume, and a plan can draw it down "
                f"about {falls} times a day, which is short of its min_turnover of "
                f"{band.min_turnover:.0%}. Widen the band, or lower min_turnover."
            )
