"""An EPANET model that plays the real network, with PLCs that follow advice when they have it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from scheduler_service.hydraulics.editing.controls import release_links
from scheduler_service.hydraulics.solving.simulation import (
    EMPTY_WITHIN_M,
    Floats,
    History,
    Instant,
    Simulation,
)
from scheduler_service.hydraulics.solving.spin_up import plain_state
from scheduler_service.simulation.backstop import Backstop
from scheduler_service.simulation.faults import Burst, Trip, is_during
from scheduler_service.simulation.staging import STEP, stage_plant
from scheduler_service.simulation.truth import Truth
from scheduler_service.site.model import Site, Window

__all__ = ["STEP", "Plant"]

_MOST_EVENTS_A_STEP = 12
_IN_STEP_M = 1e-4
_MOST_POWER_FACTOR = 2  # times a pump's typical power: more than it draws anywhere on its curve


class Plant:
    """Moves in five-minute steps.

    A second copy keeps the model's own controls and is held at the plant's levels. It says what
    those controls would do, for every pump that has no advice.
    """

    def __init__(
        self, site: Site, start: datetime, duration: timedelta, truth: Truth, backstop: bool = True
    ) -> None:
        self._site, self.truth, self.start, self.now = site, truth, start, start
        self._end = start + duration + STEP
        self.backstop = Backstop(site, backstop)
        self.overruled: set[str] = set()  # pumps that are not doing as advised
        self._wanted: dict[str, bool] = {}
        self._instants: list[Instant] = []
        self._floors_m = np.array([tank.floor_m for tank in truth.network.tanks.values()])
        typical_kw = np.array([pump.typical_kw for pump in truth.network.pumps.values()])
        self._most_kw = _MOST_POWER_FACTOR * typical_kw
        for trip in truth.trips:
            self._check_trip(trip)
        plain = plain_state(site.network, site.clock.model_time_s(start))
        levels_m = {name: tank.initial_level_m for name, tank in site.tanks.items()}
        self._open(levels_m, plain.links if plain else {})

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

    def add_trip(self, trip: Trip) -> None:
        """A window that has already begun stops the pump at once."""
        self._check_trip(trip)
        self.truth = replace(self.truth, trips=[*self.truth.trips, trip])
        self._instants.pop()
        self._solve()

    def add_burst(self, burst: Burst) -> None:
        """EPANET starts again from the present levels and link states, with the extra demand."""
        network, levels_m = self.truth.network, self.levels_m
        if burst.junction not in network.junctions:
            raise ValueError(f"{burst.junction} is not a junction")
        self.truth = replace(self.truth, bursts=[*self.truth.bursts, burst])
        link_states = {}
        for name in sorted(network.controlled_links):
            holder = self._own if name in self._speeds else self._real
            link_states[name] = holder.link_status(network.links[name])
        self.close()
        self._instants.pop()
        self._open(levels_m, link_states)

    def obey(self, advice: Mapping[str, bool]) -> bool:
        """A pump that is left out goes by its own controls. True if any pump switches."""
        advice = {pump: on for pump, on in advice.items() if pump in self._speeds}
        self._wanted = self.backstop.overrule(advice, self.levels_m, self.now)
        before = dict(self._speeds)
        if switches := self._speeds_due() != before:
            self._instants.pop()
            self._solve()
        self.overruled = {pump for pump, on in advice.items() if on != (self._speeds[pump] > 0)}
        return switches

    def advance(self) -> None:
        if self.now + STEP > self._end:
            raise ValueError("the plant has run for the whole of its duration")
        end_s, events = self._instants[-1].time_s + STEP.seconds, 0
        while (left_s := end_s - self._instants[-1].time_s) > 0:
            follows_own = len(self._wanted) < len(self._speeds) and events < _MOST_EVENTS_A_STEP
            span_s, events = self._advance_own(left_s, stops_at_event=follows_own), events + 1
            while span_s := span_s - self._real.advance(span_s):
                self._record()
            self._synchronise()
            self._solve()
        self.now += STEP

    def _check_trip(self, trip: Trip) -> None:
        if trip.pump not in self._site.scheduled_pumps:
            raise ValueError(f"{trip.pump} is not a scheduled pump")

    def _open(self, levels_m: Mapping[str, float], link_states: Mapping[str, str]) -> None:
        site, network = self._site, self.truth.network
        model = stage_plant(site, self.truth, Window(self.now, self._end), levels_m, link_states)
        self._own = Simulation(network, model)
        self._real = Simulation(network, release_links(model, site.scheduled_pumps))
        self._opened_s = round((self.now - self.start).total_seconds())
        self._speeds: dict[str, float] = {}
        self._own.solve()
        self._solve()

    def _advance_own(self, left_s: int, stops_at_event: bool) -> int:
        passed_s = self._own.advance(left_s)
        while not stops_at_event and passed_s < left_s:
            self._own.solve()
            passed_s += self._own.advance(left_s - passed_s)
        return passed_s

    def _synchronise(self) -> None:
        real_m = self._real.levels_m()
        for n in np.flatnonzero(abs(real_m - self._own.levels_m()) > _IN_STEP_M):
            self._own.set_level(list(self.truth.network.tanks.values())[n], real_m[n])
        self._own.solve()

    def _speeds_due(self) -> dict[str, float]:
        speeds = {}
        for name in self._site.scheduled_pumps:
            if name in self._wanted:
                speeds[name] = self._site.pumps[name].speed * self._wanted[name]
            else:
                speeds[name] = max(0.0, self._own.link_state(self.truth.network.links[name]))
        return speeds | {t.pump: 0.0 for t in self.truth.trips if is_during(t.window, self.now)}

    def _solve(self) -> None:
        for name, speed in self._speeds_due().items():
            if self._speeds.get(name) != speed:
                self._real.set_pump(name, speed)
                self._speeds[name] = speed
        self._record()

    def _record(self) -> None:
        instant = self._real.solve()
        if (instant.level_m <= self._floors_m + EMPTY_WITHIN_M).any():
            # EPANET meets the demand even so, by driving pumps far off their curves at gigawatts.
            instant = replace(instant, pump_kw=np.minimum(instant.pump_kw, self._most_kw))
        if self._opened_s:
            instant = replace(instant, time_s=instant.time_s + self._opened_s)
        self._instants.append(instant)
