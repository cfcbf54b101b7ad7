"""The PLCs' level backstop, which overrules the advice near a tank's limits."""

from collections.abc import Mapping
from dataclasses import dataclass

from scheduler_service.hydraulics.analysis.topology import pressure_zones
from scheduler_service.site.model import Site

_BEYOND_BAND, _OFF_FLOOR, _OFF_TOP = 0.05, 0.03, 0.01  # of a tank's range, like the next
_LETS_GO_AFTER = 0.1


@dataclass(frozen=True)
class _Switch:
    tank: str
    pumps: list[str]
    runs: bool  # what it makes them do
    trips_m: float
    resets_m: float


class Backstop:
    """It acts on the pumps that the model's controls tie to a tank, or else on all that feed it."""

    def __init__(self, site: Site) -> None:
        network, zones = site.network, pressure_zones(site.network)
        controls = list(network.inp.rows("CONTROLS"))
        self._switches: list[_Switch] = []
        self._tripped: set[int] = set()
        self.interventions = 0
        for name, band in site.tanks.items():
            tank = network.tanks[name]
            tied = {words[1] for words in controls if words[3].upper() == "IF" and words[5] == name}
            pumps = [pump for pump in site.scheduled_pumps if pump in tied] or [
                pump
                for pump in site.scheduled_pumps
                if zones[network.links[pump].end] == zones[name]
            ]
            beyond_m, hysteresis_m = _BEYOND_BAND * tank.range_m, _LETS_GO_AFTER * tank.range_m
            if not band.may_fill:
                high_m = min(band.max_level_m + beyond_m, tank.top_m - _OFF_TOP * tank.range_m)
                self._switches.append(_Switch(name, pumps, False, high_m, high_m - hysteresis_m))
            low_m = max(band.min_level_m - beyond_m, tank.floor_m + _OFF_FLOOR * tank.range_m)
            self._switches.append(_Switch(name, pumps, True, low_m, low_m + hysteresis_m))
        self._switches.sort(key=lambda switch: switch.runs)  # an empty tank outranks a full one
        self._overruling: set[int] = set()

    def overrule(
        self, advice: Mapping[str, bool], levels_m: Mapping[str, float]
    ) -> dict[str, bool]:
        wanted = dict(advice)
        for number, switch in enumerate(self._switches):
            bound_m = switch.resets_m if number in self._tripped else switch.trips_m
            if (levels_m[switch.tank] < bound_m) != switch.runs:
                self._tripped.discard(number)
                self._overruling.discard(number)
                continue
            self._tripped.add(number)
            advised = [pump for pump in switch.pumps if pump in advice]
            if number not in self._overruling and any(advice[p] != switch.runs for p in advised):
                self._overruling.add(number)
                self.interventions += 1
            wanted |= dict.fromkeys(advised, switch.runs)
        return wanted
