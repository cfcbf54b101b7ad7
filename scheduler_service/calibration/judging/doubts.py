"""Reasons not to believe a fit, however well it matches the readings."""

from collections.abc import Iterator

from connectors.errors import list_some
from scheduler_service.calibration.result import Calibration
from scheduler_service.site.model import Site

# These are judgements, not measurements.
_MOVED = 0.1  # a roughness that began this near its bound has not been driven there
_MOST_HOURS_ON_BOUND = 6
_HUGE_OFFSET_M = 10.0
_BELIEVABLE_HEAD = (0.5, 1.4)  # of the curve's, at the usual flow


def doubts(site: Site, result: Calibration) -> Iterator[str]:
    """Each names what to check."""
    groups = [
        name
        for name, group in result.roughness.items()
        if group.on_bound and abs(group.value / group.prior - 1) > _MOVED
    ]
    if groups:
        yield (
            f"The roughness of {list_some(groups)} ends on its bound. Look for a throttled valve "
            "or a wrong diameter, or widen roughness_bounds."
        )
    zones = [
        name
        for name, hours in result.multipliers.items()
        if sum(hour.on_bound for hour in hours) > _MOST_HOURS_ON_BOUND
    ]
    if zones:
        yield (
            f"The demand of {list_some(zones)} ends on its bounds for much of the day. Check the "
            "model's base demands and clock, or widen multiplier_bounds."
        )
    for name, pump in result.pumps.items():
        is_far = not _BELIEVABLE_HEAD[0] < pump.head.value < _BELIEVABLE_HEAD[1]
        if is_far or pump.head.on_bound or (pump.efficiency and pump.efficiency.on_bound):
            yield (
                f"Pump {site.link_label(name)} is further from its curves than wear explains. "
                "Check that the model has the right curves and speed."
            )
    for name in (name for name, area in result.tank_areas.items() if area.on_bound):
        yield (
            f"The area of tank {site.node_label(name)} ends on its bound. Check its diameter, "
            "and the scale of its level gauge."
        )
    for name in (name for name, valve in result.valve_settings.items() if valve.on_bound):
        yield f"The setting of valve {site.link_label(name)} ends on its bound. Check it in the model."
    for name, sensor in result.sensors.items():
        if abs(sensor.offset) > _HUGE_OFFSET_M:
            yield (
                f"{name} needs an offset of {site.network.units.show_length(sensor.offset)}. "
                "Check that it is at this junction, and the junction's elevation."
            )
