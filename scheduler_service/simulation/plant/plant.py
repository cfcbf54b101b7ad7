"""An EPANET model that plays the real network, with PLCs that follow advice when they have it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from scheduler_service.hydraulics.editing.controls import (
    ValveState,
    impose_switches,
    pump_setting,
    release_links,
    valve_setting,
)
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.solving.reservoirs import reservoir_head_m
from scheduler_service.hydraulics.solving.simulation import (
    CLOSED,
    EMPTY_WITHIN_M,
    Floats,
    History,
    Instant,
    Simulation,
    valve_number,
    valve_state_of,
)
from scheduler_service.hydraulics.solving.spin_up import plain_state
from scheduler_service.simulation.plant.backstop import Backstop
from scheduler_service.simulation.plant.faults import Burst, Trip, is_during
from scheduler_service.simulation.plant.operation import Operation, Setting
from scheduler_service.simulation.plant.staging import STEP, stage_plant
from scheduler_service.simulation.plant.truth import Truth
from scheduler_service.site.model import Site, Window

__all__ = ["STEP", "Plant"]

_MOST_EVENTS_A_STEP = 12
_IN_STEP_M = 1e-4
_MOST_POWER_FACTOR = 2  # times a pump's typical power: more than it draws anywhere on its curve


class Plant:
    """Moves in five-minute steps.

    A second copy keeps the model's own controls and is held at the plant's levels. It says what
    those controls would do, for every pump and valve that has no advice.
    """

    def __init__(
        self, site: Site, start: datetime, duration: timedelta, truth: Truth, backstop: bool = True
    ) -> None:
        self._site, self.truth, self.start, self.now = site, truth, start, start
        self._end = start + duration + STEP
        self.backstop = Backstop(site, backstop)
        self.overruled: set[str] = set()  # pumps that are not doing as advised
        self.operation = Operation()
        self._wanted: dict[str, float] = {}  # by link, as `Setting` holds it
        self._advised: dict[str, float] = {}  # likewise, before the backstop
        self._pumps, self._valves = site.scheduled_pumps, site.scheduled_valves
        self._instants: list[Instant] = []
        self._floors_m = np.array([tank.floor_m for tank in truth.network.tanks.values()])
        typical_kw = np.array([pump.typical_kw for pump in truth.network.pumps.values()])
        self._most_kw = _MOST_POWER_FACTOR * typical_kw
        for trip in truth.trips:
            self._check_trip(trip)
        plain = plain_state(site.network, site.clock.model_time_s(start))
        self._first_levels_m = {name: tank.initial_level_m for name, tank in site.tanks.items()}
        self._first_states = dict(plain.links if plain else {}) | {
            name: valve_setting(valve.history.state)
            for name, valve in site.valves.items()
            if valve.history.state is not None
        }
        self._open(self._first_levels_m, self._first_states)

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
        return powered | {pump: self._settings[pump] > 0 for pump in self._pumps}

    def speed(self, pump: str) -> float:
        """0 while it is stopped."""
        return max(0.0, self._state(pump))

    def valve_state(self, valve: str) -> ValveState:
        return valve_state_of(self._state(valve))

    def source_head_m(self, reservoir: str) -> float:
        return reservoir_head_m(self.truth.network, self._real, reservoir)

    @property
    def pressures_m(self) -> Floats:
        return self._real.pressure_m

    def flows_m3s(self, links: Collection[str]) -> dict[str, float]:
        return {link: self._real.flow_m3s(link) for link in links}

    def forget_history(self) -> None:
        del self._instants[:-1]
        self.operation.forget()

    def recorded_model(self) -> InpFile:
        """The true network from the start until now, with timers that repeat what was done."""
        span = Window(self.start, self.now)
        model = stage_plant(self._site, self.truth, span, self._first_levels_m, self._first_states)
        switches = {
            link: {
                each.time_s: pump_setting(each.value)
                if link in self._pumps
                else valve_setting(valve_state_of(each.value))
                for each in settings
            }
            for link, settings in self.operation.settings.items()
        }
        return impose_switches(release_links(model, switches), switches)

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
        for name in sorted({*network.controlled_links, *self._valves}):
            holder = self._own if name in self._settings else self._real
            link_states[name] = holder.link_status(network.links[name])
        self.close()
        self._instants.pop()
        self._open(levels_m, link_states)

    def obey(
        self,
        advice: Mapping[str, bool],
        speeds: Mapping[str, float] | None = None,
        valves: Mapping[str, ValveState] | None = None,
    ) -> bool:
        """A pump or valve that is left out goes by its own controls. True if anything moves.

        A drive that is given no speed runs at the top of its range.
        """
        advice = {pump: on for pump, on in advice.items() if pump in self._pumps}
        top = {pump: self._site.pumps[pump].speed for pump in advice}
        self._advised = {
            p: on * self._drive_speed(p, (speeds or {}).get(p)) for p, on in advice.items()
        }
        slowed = [pump for pump in advice if 0 < self._advised[pump] < top[pump]]
        forced = self.backstop.overrule(advice, self.levels_m, self.now, slowed)
        self._advised |= {
            v: valve_number(s) for v, s in (valves or {}).items() if v in self._valves
        }
        self._wanted = self._advised | {pump: on * top[pump] for pump, on in forced.items()}
        if moves := self._settings_due() != self._settings:
            self._instants.pop()
            self._solve()
        self.overruled = {pump for pump, on in advice.items() if on != (self._settings[pump] > 0)}
        return moves

    def advance(self) -> None:
        if self.now + STEP > self._end:
            raise ValueError("the plant has run for the whole of its duration")
        end_s, events = self._instants[-1].time_s + STEP.seconds, 0
        while (left_s := end_s - self._instants[-1].time_s) > 0:
            follows_own = len(self._wanted) < len(self._settings) and events < _MOST_EVENTS_A_STEP
            span_s, events = self._advance_own(left_s, stops_at_event=follows_own), events + 1
            self._elapsed_s += span_s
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
        self._real = Simulation(network, release_links(model, site.scheduled_links))
        self._opened_s = round((self.now - self.start).total_seconds())
        self._settings: dict[str, float] = {}
        self._elapsed_s = self._opened_s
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

    def _state(self, link: str) -> float:
        if link in self._settings:
            return self._settings[link]
        return self._real.link_state(self.truth.network.links[link])

    def _drive_speed(self, pump: str, asked: float | None) -> float:
        settings = self._site.pumps[pump]
        if settings.speed_range is None or not asked:
            return settings.speed
        return min(max(asked, settings.speed_range.least), settings.speed_range.most)

    def _settings_due(self) -> dict[str, float]:
        links, due = self.truth.network.links, dict(self._wanted)
        for name in self._pumps:
            if name not in due:
                due[name] = max(0.0, self._own.link_state(links[name]))
        due |= {t.pump: 0.0 for t in self.truth.trips if is_during(t.window, self.now)}
        for name in self._valves:
            valve = self._site.valves[name]
            if held := [each.state for each in valve.outages if each.start <= self.now < each.end]:
                due[name] = valve_number(held[0])
            elif name not in due:
                due[name] = self._own.link_state(links[name])
            elif valve.bypass_of:  # interlocked, so it also follows a trip or the backstop
                passing = next(state for state in valve.states if state != "closed")
                is_pumping = any(due[pump] for pump in valve.bypass_of)
                due[name] = CLOSED if is_pumping else valve_number(passing)
        return due

    def _solve(self) -> None:
        for name, value in self._settings_due().items():
            if self._settings.get(name) != value:
                (self._real.set_pump if name in self._pumps else self._real.set_valve)(name, value)
                self._settings[name] = value
                is_advised = self._advised.get(name) == value
                self.operation.note(name, Setting(self._elapsed_s, value, is_advised))
        self._record()

    def _record(self) -> None:
        instant = self._real.solve()
        if (instant.level_m <= self._floors_m + EMPTY_WITHIN_M).any():
            # EPANET meets the demand even so, by driving pumps far off their curves at gigawatts.
            instant = replace(instant, pump_kw=np.minimum(instant.pump_kw, self._most_kw))
        if self._opened_s:
            instant = replace(instant, time_s=instant.time_s + self._opened_s)
        self._instants.append(instant)
