"""An EPANET model that plays the real network: it obeys advice, and keeps its own controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from scheduler_service.hydraulics.controls import release_pumps
from scheduler_service.hydraulics.scenario import Scenario, scale_demand, stage
from scheduler_service.hydraulics.simulation import History, Simulation
from scheduler_service.site.model import Site

STEP = timedelta(minutes=5)


@dataclass(frozen=True)
class Telemetry:
    levels_m: dict[str, float]
    running: dict[str, bool]


class Plant:
    """Moves in five-minute steps. With `obeys`, only advice switches the scheduled pumps."""

    def __init__(
        self,
        site: Site,
        start: datetime,
        duration: timedelta,
        obeys: bool,
        demand_factor: float = 1.0,
    ) -> None:
        self._site, self.start, self.now = site, start, start
        levels_m = {name: tank.initial_level_m for name, tank in site.tanks.items()}
        steps_s = (round(duration.total_seconds()), STEP.seconds)
        stopped = dict.fromkeys(site.scheduled_pumps if obeys else (), False)
        model = stage(site.network, Scenario(site.clock, start, *steps_s, levels_m, stopped))
        model = scale_demand(site.network, model, demand_factor)
        self._simulation = Simulation(site.network, release_pumps(model, stopped))
        self._instants = [self._simulation.solve()]

    def close(self) -> None:
        self._simulation.close()

    @property
    def history(self) -> History:
        return History(**History.columns(self._instants))

    def forget_history(self) -> None:
        del self._instants[:-1]

    def telemetry(self) -> Telemetry:
        latest = self._instants[-1]
        return Telemetry(
            dict(zip(self._site.tanks, latest.level_m.tolist(), strict=True)),
            dict(zip(self._site.pumps, (latest.pump_kw > 0).tolist(), strict=True)),
        )

    def switch(self, running: Mapping[str, bool]) -> None:
        for pump, on in running.items():
            self._simulation.set_pump(pump, self._site.pumps[pump].speed if on else 0)
        self._instants[-1] = self._simulation.solve()

    def advance(self) -> None:
        end = self.now + STEP
        while self.now < end:
            if not (passed_s := self._simulation.advance()):
                raise ValueError("the plant has reached the end of its duration")
            self.now += timedelta(seconds=passed_s)
            self._instants.append(self._simulation.solve())
