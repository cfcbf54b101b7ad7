"""Pumps that a schedule suits badly."""

from collections.abc import Iterator, Mapping

from scheduler_service.hydraulics.analysis.supply import Supply, trace_supply
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.site import schema
from scheduler_service.site.model import PumpSettings


def reason_to_leave_alone(network: Network, supply: Supply, pump: str) -> str | None:
    if not network.pumps[pump].is_ever_on and any(p.is_ever_on for p in network.pumps.values()):
        return "the model never runs it"
    if not supply.feeds[pump] and network.tanks:
        return "it fills no tank, so its work cannot be moved to another hour"
    return None


def pump_notes(
    network: Network, given: Mapping[str, schema.Pump], pumps: Mapping[str, PumpSettings]
) -> Iterator[str]:
    """For the pumps that a site schedules without saying that it means to, or at what speed."""
    supply = trace_supply(network)
    for name in (name for name, pump in pumps.items() if pump.scheduled):
        is_meant = name in given and "scheduled" in given[name].model_fields_set
        if not is_meant and (why := reason_to_leave_alone(network, supply, name)):
            yield (
                f"Pump {name} is scheduled, although {why}. Set scheduled = false for it, or "
                "scheduled = true if that is meant."
            )
        speeds, pump_speed = network.pumps[name].speeds, pumps[name].speed
        used = " to ".join(f"{speed:g}" for speed in sorted({*speeds[:1], *speeds[-1:]}))
        is_fixed = pumps[name].speed_range is None
        if (
            is_fixed
            and set(speeds) - {pump_speed}
            and not any(given[key].speed for key in (name, "*") if key in given)
        ):
            yield (
                f"The model runs pump {name} at a speed of {used}, and a "
                f"plan runs it at {pump_speed:g}. Set its speed, or scheduled = false."
            )
