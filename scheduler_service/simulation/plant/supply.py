"""Which scheduled pumps a tank depends on."""

from dataclasses import dataclass

from scheduler_service.hydraulics.analysis.topology import pressure_zones
from scheduler_service.site.model import Site


@dataclass(frozen=True)
class Supply:
    own: list[str]  # those that the model's controls tie to the tank, or else all of `feeding`
    feeding: list[str]  # into its pressure zone
    upstream: list[str]  # all whose water can reach it
    drawing: list[str]  # out of its pressure zone


def tank_supplies(site: Site) -> dict[str, Supply]:
    network, zones = site.network, pressure_zones(site.network)
    controls = list(network.inp.rows("CONTROLS"))
    suction = {pump: zones[network.links[pump].start] for pump in site.pumps}
    discharge = {pump: zones[network.links[pump].end] for pump in site.pumps}
    supplies, scheduled = {}, site.scheduled_pumps
    for tank in site.tanks:
        tied = {words[1] for words in controls if words[3].upper() == "IF" and words[5] == tank}
        feeding = [pump for pump in scheduled if discharge[pump] == zones[tank]]
        reached = {zones[tank]}
        while more := {suction[p] for p in site.pumps if discharge[p] in reached} - reached:
            reached |= more
        supplies[tank] = Supply(
            own=[pump for pump in scheduled if pump in tied] or feeding,
            feeding=feeding,
            upstream=[pump for pump in scheduled if discharge[pump] in reached],
            drawing=[pump for pump in scheduled if suction[pump] == zones[tank]],
        )
    return supplies
