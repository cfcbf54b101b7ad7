"""Run a staged model in plain EPANET, step by step."""

import ctypes
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from connectors.times import DAY_S
from scheduler_service.hydraulics.editing.controls import ValveState
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.epanet.library import LIBRARY
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Link, LinkKind, Network, Tank
from scheduler_service.hydraulics.model.project import Project
from scheduler_service.hydraulics.solving.outages import PumpOutages, Span

Floats = NDArray[np.float64]

EMPTY_WITHIN_M = 1e-5
CLOSED, OPEN = -2.0, -1.0  # any other link state is a setting
_RAW_ACTIVE = 4  # EPANET's internal status for a valve that holds its setting
_SPARE_STEPS_PER_DAY = 3000  # a full tank can make EPANET take one-second steps for hours


def valve_number(state: ValveState) -> float:
    """A valve's state as an array holds it."""
    return {"closed": CLOSED, "open": OPEN}[state] if isinstance(state, str) else state


def valve_state_of(number: float) -> ValveState:
    return "closed" if number == CLOSED else "open" if number == OPEN else round(float(number), 6)


class SolverError(Exception):
    """EPANET could not solve the network's equations."""


@dataclass(frozen=True)
class Instant:
    """One solved moment. Arrays follow the order of the network's tanks, pumps and so on."""

    time_s: int
    converged: bool
    level_m: Floats
    tank_inflow_m3s: Floats
    pump_flow_m3s: Floats
    pump_lift_m: Floats
    pump_head_m: Floats  # at its discharge
    pump_kw: Floats  # a drive's loss included
    reservoir_supply_m3s: Floats
    valve_state: Floats  # of the scheduled valves: CLOSED, OPEN or a setting


@dataclass(frozen=True)
class History:
    """Instants in order. Each array has a row for every hydraulic step, and one for the end."""

    time_s: NDArray[np.int64]
    converged: NDArray[np.bool_]
    level_m: Floats
    tank_inflow_m3s: Floats
    pump_flow_m3s: Floats
    pump_lift_m: Floats
    pump_head_m: Floats  # at its discharge
    pump_kw: Floats  # a drive's loss included
    reservoir_supply_m3s: Floats
    valve_state: Floats  # of the scheduled valves: CLOSED, OPEN or a setting

    @staticmethod
    def columns(instants: Sequence[Instant]) -> dict[str, Any]:
        return {name: np.array([getattr(i, name) for i in instants]) for name in vars(instants[0])}

    def integrate(self, rate: Floats) -> Floats:
        """The time integral of each column; EPANET holds a rate for the step that follows it."""
        return np.diff(self.time_s) @ rate[:-1]

    def means(self, rate: Floats, edges_s: NDArray[Any]) -> Floats:
        """Each column's mean between each pair of neighbouring times."""
        amounts = np.diff(self.time_s)[:, None] * rate[:-1]
        totals = np.vstack([np.zeros(rate.shape[1]), amounts.cumsum(axis=0)])
        at_edges = np.array([np.interp(edges_s, self.time_s, total) for total in totals.T])
        return (np.diff(at_edges.reshape(-1, len(edges_s))) / np.diff(edges_s)).T


@dataclass(frozen=True)
class Extreme:
    """Each junction's worst pressure head, and when it came."""

    head_m: Floats
    time_s: NDArray[np.int64]

    def note(self, is_worse: NDArray[np.bool_], head_m: Floats, time_s: int) -> None:
        self.head_m[is_worse] = head_m[is_worse]
        self.time_s[is_worse] = time_s


@dataclass(frozen=True)
class Trace(History):
    """A whole run."""

    lowest_pressure: Extreme
    highest_pressure: Extreme
    lowest_supplied_pressure_m: Floats  # while no tank had yet run empty
    stopped_because: str | None  # why the run ended early


class Simulation(Project):
    def __init__(self, network: Network, inp: InpFile) -> None:
        super().__init__(inp)
        self._units = network.units

        def rows(names: Iterable[str]) -> NDArray[np.int64]:
            return np.array([self.nodes[name] - 1 for name in names], dtype=np.int64)

        self._junctions, self._tanks = rows(network.junctions), rows(network.tanks)
        self._reservoirs = rows(network.reservoirs)
        self._suctions = rows(network.links[pump].start for pump in network.pumps)
        self._discharges = rows(network.links[pump].end for pump in network.pumps)
        self._pumps = [self.links[pump] for pump in network.pumps]
        self._drive_efficiency = np.array(
            [network.drive_efficiencies.get(pump, 1.0) for pump in network.pumps]
        )
        self._valves = [network.links[valve] for valve in network.scheduled_valves]
        self._elevation_m = self._node_values(en.ELEVATION) * self._units.m_per_length
        self._accuracy = en.getoption(self.handle, en.ACCURACY)
        self._hydraulic_step_s: int = en.gettimeparam(self.handle, en.HYDSTEP)
        self.duration_s: int = en.gettimeparam(self.handle, en.DURATION)
        self.pressure_m = np.zeros(len(self._junctions))
        en.openH(self.handle)
        en.initH(self.handle, en.INITFLOW)

    @property
    def step_limit(self) -> int:
        days = max(1, self.duration_s / DAY_S)
        return 2 * self.duration_s // self._hydraulic_step_s + round(_SPARE_STEPS_PER_DAY * days)

    def solve(self) -> Instant:
        time_s = ctypes.c_long()
        if (code := LIBRARY.EN_runH(self.handle, ctypes.byref(time_s))) >= en.FIRST_ERROR_CODE:
            raise SolverError(f"EPANET {en.error_text(code)}")
        head_m = self._node_values(en.HEAD) * self._units.m_per_length
        outflow_m3s = self._node_values(en.DEMAND) * self._units.m3s_per_flow
        depth_m = head_m - self._elevation_m
        self.pressure_m = depth_m[self._junctions]
        return Instant(
            time_s=time_s.value,
            converged=en.getstatistic(self.handle, en.RELATIVEERROR) <= self._accuracy,
            level_m=depth_m[self._tanks],
            tank_inflow_m3s=outflow_m3s[self._tanks],
            pump_flow_m3s=self._pump_values(en.FLOW) * self._units.m3s_per_flow,
            pump_lift_m=head_m[self._discharges] - head_m[self._suctions],
            pump_head_m=head_m[self._discharges],
            pump_kw=self._pump_values(en.ENERGY) / self._drive_efficiency,
            reservoir_supply_m3s=-outflow_m3s[self._reservoirs],
            valve_state=np.array([self.link_state(valve) for valve in self._valves]),
        )

    def advance(self, at_most_s: int | None = None) -> int:
        """Move to the next hydraulic event; the seconds passed, 0 at the end."""
        if at_most_s is not None:
            en.settimeparam(self.handle, en.HYDSTEP, min(at_most_s, self._hydraulic_step_s))
        return int(en.nextH(self.handle))

    def set_pump(self, pump: str, speed: float) -> None:
        """Run a pump at a relative speed from now on; 0 stops it."""
        en.setlinkvalue(self.handle, self.links[pump], en.SETTING if speed else en.STATUS, speed)

    def set_valve(self, valve: str, state: float) -> None:
        """Hold a valve or pipe CLOSED, OPEN or at a setting from now on."""
        code, value = (en.SETTING, state) if state >= 0 else (en.STATUS, float(state == OPEN))
        en.setlinkvalue(self.handle, self.links[valve], code, value)

    def set_level(self, tank: Tank, level_m: float) -> None:
        inside_m = min(max(level_m, tank.floor_m + 1e-3), tank.top_m - 1e-6)
        en.setnodevalue(
            self.handle, self.nodes[tank.id], en.TANKLEVEL, inside_m / self._units.m_per_length
        )

    def levels_m(self) -> Floats:
        """These move on with `advance`, before the next solve."""
        return (self._node_values(en.HEAD) * self._units.m_per_length - self._elevation_m)[
            self._tanks
        ]

    def flow_m3s(self, link: str) -> float:
        return self.link_value(self.links[link], en.FLOW) * self._units.m3s_per_flow

    def link_state(self, link: Link) -> float:
        """What controls have made of a link: CLOSED, OPEN, or its setting in the model's terms."""
        index = self.links[link.id]
        has_setting = link.kind is LinkKind.PUMP or en.getlinktype(self.handle, index) not in (
            en.PIPE,
            en.GPV,
        )
        if has_setting and (setting := self.link_value(index, en.SETTING)) > 0:
            return setting
        if link.kind is LinkKind.VALVE and self.link_value(index, en.PUMP_STATE) >= _RAW_ACTIVE:
            return 0.0  # it holds a setting of nothing
        is_closed = (
            link.kind is LinkKind.PUMP or self.link_value(index, en.PUMP_STATE) == en.PUMP_CLOSED
        )
        return CLOSED if is_closed else OPEN

    def link_status(self, link: Link) -> str:
        """The same, as [STATUS] spells it."""
        state = self.link_state(link)
        return {CLOSED: "CLOSED", OPEN: "OPEN"}.get(state, repr(state))

    def _node_values(self, code: int) -> Floats:
        values = np.empty(len(self.nodes))
        LIBRARY.EN_getnodevalues(self.handle, code, ctypes.c_void_p(values.ctypes.data))
        return values

    def _pump_values(self, code: int) -> Floats:
        return np.array([en.getlinkvalue(self.handle, pump, code) for pump in self._pumps])


def replay(
    network: Network,
    inp: InpFile,
    time_limit_s: float = np.inf,
    outages: Mapping[str, Sequence[Span]] | None = None,
) -> Trace:
    """Run a fresh copy of the model to its end, or as far as it can go in the time.

    `outages` holds pumps off, whatever their controls say.
    """
    deadline = time.monotonic() + time_limit_s
    size = len(network.junctions)
    lowest = Extreme(np.full(size, np.inf), np.zeros(size, dtype=np.int64))
    highest = Extreme(np.full(size, -np.inf), np.zeros(size, dtype=np.int64))
    floors_m = np.array([tank.floor_m for tank in network.tanks.values()])
    instants: list[Instant] = []
    before_empty_m, stopped_because = None, None
    with Simulation(network, inp) as simulation:
        held_off, time_s = PumpOutages(simulation, outages or {}), 0
        while stopped_because is None:
            held_off.apply(time_s)
            try:
                instants.append(now := simulation.solve())
            except SolverError as error:
                stopped_because = str(error)
                break
            if now.time_s >= simulation.duration_s:
                break
            draining = (now.level_m <= floors_m + EMPTY_WITHIN_M) & (now.tank_inflow_m3s <= 0)
            if before_empty_m is None and draining.any():
                before_empty_m = lowest.head_m.copy()
            pressure_m = simulation.pressure_m
            lowest.note(pressure_m < lowest.head_m, pressure_m, now.time_s)
            highest.note(pressure_m > highest.head_m, pressure_m, now.time_s)
            if len(instants) > simulation.step_limit:
                stopped_because = "EPANET keeps taking tiny steps, as it can at a full tank"
            elif time.monotonic() > deadline:
                stopped_because = "the time limit was reached"
            time_s += simulation.advance()
    instants = instants or [_unsolved(network)]
    return Trace(
        **History.columns(instants),
        lowest_pressure=lowest,
        highest_pressure=highest,
        lowest_supplied_pressure_m=lowest.head_m if before_empty_m is None else before_empty_m,
        stopped_because=stopped_because,
    )


def _unsolved(network: Network) -> Instant:
    levels_m = np.array([tank.initial_level_m for tank in network.tanks.values()])
    pumps = np.zeros(len(network.pumps))
    supply = np.zeros(len(network.reservoirs))
    valves = np.full(len(network.scheduled_valves), CLOSED)
    inflows = np.zeros_like(levels_m)
    return Instant(0, False, levels_m, inflows, pumps, pumps, pumps, pumps, supply, valves)
