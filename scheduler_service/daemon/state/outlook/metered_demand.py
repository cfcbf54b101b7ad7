"""Past demand, as the flow meters and tank gauges reveal it."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.daemon.state.outlook.hourly import HOUR, HourlyHistory, hour_floor
from scheduler_service.daemon.storage.store import HOURS_KEPT
from scheduler_service.hydraulics.analysis.balance import Area, balance_areas
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats

_METER_ALIVE_WITHIN = timedelta(days=1)


@dataclass(frozen=True)
class MeteredDemand:
    meters: list[str]  # which the areas follow from
    start: datetime
    by_area_m3s: dict[Area, Floats]  # hourly from `start`; NaN where a meter or gauge was silent

    def known_hours(self, area: Area) -> dict[datetime, float]:
        m3s = self.by_area_m3s[area]
        return {self.start + int(n) * HOUR: float(m3s[n]) for n in np.flatnonzero(~np.isnan(m3s))}


def metered_demand(network: Network, hourly: HourlyHistory, now: datetime) -> MeteredDemand:
    meters, start = hourly.meters_since(now - _METER_ALIVE_WITHIN), hour_floor(now) - HOURS_KEPT
    by_area_m3s = {
        area: area_demand_m3s(network, hourly, area, start, HOURS_KEPT // HOUR)
        for area in (balance_areas(network, set(meters)) if meters else ())
    }
    return MeteredDemand(meters, start, by_area_m3s)


def area_demand_m3s(
    network: Network, hourly: HourlyHistory, area: Area, start: datetime, hours: int
) -> Floats:
    """What flowed in, less what the tanks gained, in each hour."""
    m3s = np.zeros(hours)
    for link, sign in area.inflows:
        m3s += sign * hourly.values("flow", link, start, hours)
    for name in area.tanks:
        levels_m = hourly.values("level", name, start, hours + 1)
        m3s -= np.diff(np.interp(levels_m, *np.array(network.tanks[name].volume_curve).T)) / HOUR_S
    return m3s
