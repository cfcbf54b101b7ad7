"""The limits that the user set, to tell them from those that the scheduler chose."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from scheduler_service.site.model import Site, TankSettings


@dataclass(frozen=True)
class StatedLimits:
    tanks: Mapping[str, TankSettings] = field(default_factory=dict)
    min_pressure_m: Mapping[str, float] = field(default_factory=dict)
    max_pressure_m: Mapping[str, float] = field(default_factory=dict)


def stated_limits(site: Site) -> StatedLimits:
    """A model without a site file gets a default reserve, which nobody set."""
    tanks = dict(site.tanks)
    if site.is_bare_model:
        tanks = {n: replace(t, min_level_m=site.network.tanks[n].floor_m) for n, t in tanks.items()}
    return StatedLimits(tanks, site.min_pressure_m, site.max_pressure_m)
