"""An EPANET model that plays the real network, with PLCs that follow advice when they have it."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

import numpy as np

from scheduler_service.hydraulics.editing.controls import release_pumps
from scheduler_service.hydraulics.editing.demand import add_demand
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.solving.simulation import Floats, History, Instant, Simulation
from scheduler_service.simulation.backstop import Backstop
from scheduler_service.simulation.truth import Truth
from scheduler_service.site.model import Site

STEP = timedelta(minutes=5)
_MOST_EVENTS_A_STEP = 12
_IN_STEP_M = 1e-4


class Plant:
    """Moves in five-minute steps.

    A second copy keeps the model's own controls and is held at the plant's levels. It says what
    those controls would do, for every pump that has no advice.
    """

    def __init__(self, site: Site, start: datetime, duration: timedelta, truth: Truth) -> None:
        self._site, self._truth, self.start, self.now = site, truth, start, start
        network, duration_s = truth.network, round((duration + STEP).total_seconds())
        levels_m = {name: tank.initial_level_m for name, tank in site.tanks.items()}
        demand = [each.on_clock(truth.zones, start) for each in truth.demand]
        model = stage(
            network, Scenario(site.clock, start, duration_s, STEP.seconds, levels_m, {}, demand)
        )
        if burst := truth.burst:
            span_s = [(t - start).total_seconds() for t in (burst.window.start, burst.window.end)]
            model = add_demand(network, model, burst.junction, burst.flow_m3s, *span_s)
        self._own = Simulation(network, model)
        self._real = Simulation(network, release_pumps(model, site.scheduled_pumps))
        self.backstop = Backstop(site)
        self.overruled: set[str] = set()  # pumps that are not doing as advised
        self._wanted: dict[str, bool] = {}
        self._speeds: dict[str, float] = {}
        self._instants: list[Instant] = []
        self._own.solve()
        self._solve()

    def close(self) -> None:
        self._own.close()
        self._real.close()

    @property
    def history(self) -> History:
        return History(**History.columns(self._instants))

    @property
    def levels_m(self) -> dict[str, float]:
        return dict(zip(self._site.tanks, self._instants[-1].level_m.tolist(), strict=True))

    @property
    def running(self) -> dict[str, bool]:
        powered = dict(
            zip(self._site.pumps, (self._instants[-1].pump_kw > 0).tolist(), strict=True)
        )
        return powered | {pump: speed > 0 for pump, speed in self._speeds.items()}

    @property
    def pressures_m(self) -> Floats:
        return self._real.pressure_m

    def flows_m3s(self, links: Collection[str]) -> dict[str, float]:
        return {link: self._real.flow_m3s(link) for link in links}

    def forget_history(self) -> None:
        del self._instants[:-1]

    def obey(self, advice: Mapping[str, bool]) -> bool:
        """A pump that is left out goes by its own controls. True if any pump switches."""
        self._wanted, before = self.backstop.overrule(advice, self.levels_m), dict(self._speeds)
        if switches := self._speeds_due() != before:
            self._instants.pop()
            self._solve()
        self.overruled = {pump for pump, on in advice.items() if on != (self._speeds[pump] > 0)}
        return switches

    def advance(self) -> None:
        end_s, events = self._instants[-1].time_s + STEP.seconds, 0
        while (left_s := end_s - self._instants[-1].time_s) > 0:
            follows_own = len(self._wanted) < len(self._speeds) and events < _MOST_EVENTS_A_STEP
            span_s, events = self._advance_own(left_s, stops_at_event=follows_own), events + 1
            while span_s := span_s - self._real.advance(span_s):
                self._instants.append(self._real.solve())
            self._synchronise()
            self._solve()
        self.now += STEP

    def _advance_own(self, left_s: int, stops_at_event: bool) -> int:
        passed_s = self._own.advance(left_s)
        while not stops_at_event and passed_s < left_s:
            self._own.solve()
            passed_s += self._own.advance(left_s - passed_s)
        return passed_s

    def _synchronise(self) -> None:
        real_m = self._real.levels_m()
        for n in np.flatnonzero(abs(real_m - self._own.levels_m()) > _IN_STEP_M):
            self._own.set_level(list(self._truth.network.tanks.values())[n], real_m[n])
        self._own.solve()

    def _speeds_due(self) -> dict[str, float]:
        trip, speeds = self._truth.trip, {}
        for name in self._site.scheduled_pumps:
            if name in self._wanted:
                speeds[name] = self._site.pumps[name].speed * self._wanted[name]
            else:
                speeds[name] = max(0.0, self._own.link_state(self._truth.network.links[name]))
        if trip and trip.window.start <= self.now < trip.window.end:
            speeds[trip.pump] = 0.0
        return speeds

    def _solve(self) -> None:
        for name, speed in self._speeds_due().items():
            if self._speeds.get(name) != speed:
                self._real.set_pump(name, speed)
                self._speeds[name] = speed
        self._instants.append(self._real.solve())
