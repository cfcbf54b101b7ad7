"""How the simulated plant differs from its model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.hydraulics.analysis.topology import pressure_zones
from scheduler_service.hydraulics.editing.demand import Zone
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.simulation.plant.departures import (
    with_demand_bias,
    with_roughness,
    with_slow_pumps,
    with_tank_areas,
)
from scheduler_service.simulation.plant.faults import Burst, GaugeFailure, GaugeFault, Trip
from scheduler_service.site.model import Site, Window

_ERROR_LASTS_H = 6
_SHARED_VARIANCE = 0.5  # weather and habits move all zones together
_GAUGE_FAULT_AT, _TRIP_AT, _BURST_AT = 0.15, 0.35, 0.65  # of the run
_FAULT_LASTS = timedelta(hours=6)
_BURST_SHARE = 0.1  # of the mean demand
_OFFSET_SHARE = 0.2  # of the tank's range


@dataclass(frozen=True)
class Mismatch:
    """Shares are fractions. The defaults are chosen to be modest, not measured at a utility."""

    demand_error: float = 0.1  # a standard deviation, like the next
    roughness_error: float = 0.1
    demand_bias: float = 0.03
    pump_wear: float = 0.02  # the speed lost
    tank_area_error: float = 0.05  # each tank is this much larger or smaller
    noise: float = 1.0  # times the usual for each kind of sensor
    drop_outs: bool = True
    trip: bool = True
    burst: bool = True
    gauge_failure: GaugeFailure | None = "stuck"
    gauge_fault_h: float = 3.0


@dataclass(frozen=True)
class Truth:
    network: Network
    demand: Sequence[Forecast] = ()
    zones: dict[str, Zone] = field(default_factory=dict)
    trips: Sequence[Trip] = ()
    bursts: Sequence[Burst] = ()
    gauge_faults: Sequence[GaugeFault] = ()  # for `Instruments` to play


def steady_truth(site: Site, start: datetime, duration: timedelta, demand_factor: float) -> Truth:
    demand = Forecast(None, start, 2 * duration.total_seconds(), (demand_factor,), is_flow=False)
    return Truth(site.network, [demand])


def draw_truth(
    site: Site, span: Window, mismatch: Mismatch, recorded: Sequence[Forecast], seed: int
) -> Truth:
    """`recorded` demand takes the place of a random error and a bias."""
    network, rng = site.network, np.random.default_rng([seed, 0])
    real = _roughened(network, mismatch.roughness_error, rng)
    demand, zones = recorded, site.zones
    if not recorded:
        demand, zones = _demand_errors(site, span, mismatch.demand_error, rng)
        real = with_demand_bias(real, mismatch.demand_bias)
    rng = np.random.default_rng([seed, 2])  # so that the options above leave these draws alone
    areas = {tank: 1 + mismatch.tank_area_error * rng.choice((-1, 1)) for tank in network.tanks}
    real = with_tank_areas(with_slow_pumps(real, mismatch.pump_wear), areas)

    def window(share: float, lasts: timedelta = _FAULT_LASTS) -> Window:
        hours = round(share * (span.end - span.start).total_seconds() / HOUR_S)
        return Window(begins := span.start + timedelta(hours=hours), begins + lasts)

    largest = max(site.scheduled_pumps, key=lambda name: network.pumps[name].typical_kw)
    trips = [Trip(largest, window(_TRIP_AT))] if mismatch.trip else []
    bursts, gauge_faults = [], []
    means_m3s = {
        name: sum(d.base_m3s * np.mean(network.patterns.get(d.pattern or "", 1)) for d in j.demands)
        for name, j in network.junctions.items()
        if j.has_demand
    }
    if mismatch.burst and means_m3s:
        flow_m3s = _BURST_SHARE * float(sum(means_m3s.values())) * network.demand_multiplier
        junction = max(means_m3s, key=means_m3s.__getitem__)
        bursts.append(Burst(junction, flow_m3s, window(_BURST_AT)))
    if (failure := mismatch.gauge_failure) and mismatch.gauge_fault_h and network.tanks:
        tank = list(network.tanks.values())[rng.integers(len(network.tanks))]
        when = window(_GAUGE_FAULT_AT, timedelta(hours=mismatch.gauge_fault_h))
        # A gauge that reads high is the one that can drain its tank.
        gauge_faults.append(GaugeFault(tank.id, failure, when, _OFFSET_SHARE * tank.range_m))
    return Truth(real, demand, zones, trips, bursts, gauge_faults)


def _roughened(network: Network, error: float, rng: np.random.Generator) -> Network:
    """Pipes of one diameter age alike, and more often for the worse."""
    if not error:
        return network
    diameters = sorted({pipe.diameter_m for pipe in network.pipes.values()})
    ageing = error * np.clip(rng.normal(0.7, 0.7, len(diameters)), -2, 2)
    # A change in C of a tenth is one of about a tenth in Manning's n, and a doubling of height.
    power = {"H-W": -1, "C-M": 1, "D-W": 7}[network.head_loss]
    factors = dict(zip(diameters, np.exp(power * ageing), strict=True))
    return with_roughness(network, {n: factors[p.diameter_m] for n, p in network.pipes.items()})


def _demand_errors(
    site: Site, span: Window, error: float, rng: np.random.Generator
) -> tuple[list[Forecast], dict[str, Zone]]:
    hours = (span.end - span.start + timedelta(seconds=site.planning.horizon_s)) // timedelta(
        hours=1
    ) + 2
    numbers, members = pressure_zones(site.network), dict[str, set[str]]()
    for name, junction in site.network.junctions.items():
        if junction.has_demand:
            members.setdefault(f"pressure zone {numbers[name]}", set()).add(name)
    shared, forecasts = _wander(hours, rng), []
    for name in members:
        mixed = _SHARED_VARIANCE**0.5 * shared + (1 - _SHARED_VARIANCE) ** 0.5 * _wander(hours, rng)
        multipliers = np.maximum(1 + error * mixed, 0.05)
        forecasts.append(Forecast(name, span.start, HOUR_S, tuple(multipliers.tolist()), False))
    return forecasts, {name: Zone(frozenset(junctions)) for name, junctions in members.items()}


def _wander(hours: int, rng: np.random.Generator) -> Floats:
    """Noise of unit variance that takes some hours to change."""
    memory, values = np.exp(-1 / _ERROR_LASTS_H), rng.standard_normal(hours)
    for hour in range(1, hours):
        values[hour] = memory * values[hour - 1] + (1 - memory**2) ** 0.5 * values[hour]
    return values
