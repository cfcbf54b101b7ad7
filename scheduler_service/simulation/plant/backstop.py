"""The PLCs' level backstop, which overrules the advice near a tank's limits."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime

from scheduler_service.simulation.plant.supply import tank_supplies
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


@dataclass(frozen=True)
class Intervention:
    time: datetime
    tank: str
    is_low: bool
    level_m: float  # at which the switch trips


class Backstop:
    """It acts on the pumps that the model's controls tie to a tank, or else on all that feed it."""

    def __init__(self, site: Site, is_fitted: bool = True) -> None:
        self._switches: list[_Switch] = []
        self._tripped: set[int] = set()
        self.log: list[Intervention] = []
        for name, supply in tank_supplies(site).items() if is_fitted else ():
            tank, band, pumps = site.network.tanks[name], site.tanks[name], supply.own
            beyond_m, hysteresis_m = _BEYOND_BAND * tank.range_m, _LETS_GO_AFTER * tank.range_m
            if not band.may_fill:
                high_m = min(band.max_level_m + beyond_m, tank.top_m - _OFF_TOP * tank.range_m)
                self._switches.append(_Switch(name, pumps, False, high_m, high_m - hysteresis_m))
            low_m = max(band.min_level_m - beyond_m, tank.floor_m + _OFF_FLOOR * tank.range_m)
            self._switches.append(_Switch(name, pumps, True, low_m, low_m + hysteresis_m))
        self._switches.sort(key=lambda switch: switch.runs)  # an empty tank outranks a full one
        self._overruling: set[int] = set()

    @property
    def interventions(self) -> int:
        return len(self.log)

    def overrule(
        self,
        advice: Mapping[str, bool],
        levels_m: Mapping[str, float],
        now: datetime,
        slowed: Collection[str] = (),
    ) -> dict[str, bool]:
        """The advised pumps that it holds off, or on at top speed. `slowed` are advised less."""
        forced: dict[str, bool] = {}
        for number, switch in enumerate(self._switches):
            bound_m = switch.resets_m if number in self._tripped else switch.trips_m
            if (levels_m[switch.tank] < bound_m) != switch.runs:
                self._tripped.discard(number)
                self._overruling.discard(number)
                continue
            self._tripped.add(number)
            advised = [pump for pump in switch.pumps if pump in advice]
            differs = any(advice[p] != switch.runs or p in slowed for p in advised)
            if number not in self._overruling and differs:
                self._overruling.add(number)
                self.log.append(Intervention(now, switch.tank, switch.runs, switch.trips_m))
            forced |= dict.fromkeys(advised, switch.runs)
        return forced
