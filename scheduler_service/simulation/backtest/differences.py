"""How the simulated plant differed from its model, in words."""

from collections.abc import Iterator

from connectors.errors import list_some
from scheduler_service.hydraulics.model.flow_labels import flow_label
from scheduler_service.simulation.plant.truth import Mismatch, Truth
from scheduler_service.site.model import Site, Window


def differences(site: Site, mismatch: Mismatch, truth: Truth, is_recorded: bool) -> Iterator[str]:
    if is_recorded:
        yield "Demand is as recorded."
    if mismatch.demand_error and not is_recorded:
        yield f"Demand errs by {_percent(mismatch.demand_error)} in each pressure zone, for hours at a time."
    if (bias := mismatch.demand_bias) and not is_recorded:
        yield f"Demand is {_percent(abs(bias))} {'above' if bias > 0 else 'below'} the model's throughout."
    if mismatch.roughness_error:
        error = _percent(mismatch.roughness_error)
        yield f"Roughness errs by {error} for each diameter, mostly for the worse."
    if mismatch.pump_wear:
        yield f"Every pump is worn, and turns {_percent(mismatch.pump_wear)} slow."
    if mismatch.tank_area_error and site.tanks:
        areas = [
            f"{name} {100 * (truth.network.tanks[name].mean_area_m2 / tank.mean_area_m2 - 1):+.3g}%"
            for name, tank in site.network.tanks.items()
        ]
        yield f"Tank areas differ from the model's: {list_some(areas)}."
    if mismatch.noise:
        yield "Sensors are noisy."
    if mismatch.drop_outs:
        yield "Each sensor drops out for about half an hour every three days."
    yield from _faults(site, truth)


def _faults(site: Site, truth: Truth) -> Iterator[str]:
    def when(window: Window | None) -> str:
        if window is None:
            return "throughout"
        start, end = (moment.astimezone(site.zone) for moment in (window.start, window.end))
        return f"from {start:%a %d %b %H:%M} to {end:%a %d %b %H:%M}"

    units = site.network.units
    for fault in truth.gauge_faults:
        does = {
            "stuck": "sticks",
            "full-scale": "sticks at full scale",
            "dead": "is dead",
            "offset": f"reads {units.show_length(fault.offset_m)} high",
        }
        yield f"The level gauge of {fault.tank} {does[fault.failure]} {when(fault.window)}."
    for trip in truth.trips:
        yield f"Pump {trip.pump} trips {when(trip.window)}."
    for burst in truth.bursts:
        flow = f"{burst.flow_m3s / units.m3s_per_flow:.4g} {flow_label(units.flow)}"
        yield f"A burst at {burst.junction} loses {flow} {when(burst.window)}."


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
