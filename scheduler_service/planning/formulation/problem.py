"""One scheduling task, complete: the staged model, the prices and every limit."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from connectors.times import DAY_S
from scheduler_service.hydraulics.editing.controls import (
    Run,
    ValveState,
    impose_switches,
    pump_setting,
    valve_setting,
)
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.billing import Billing
from scheduler_service.planning.formulation.devices import PumpLimits, Schedule, ValveLimits
from scheduler_service.planning.formulation.pricing import PriceTable
from scheduler_service.planning.formulation.requests import StepBand
from scheduler_service.planning.formulation.sources import SourceLimits
from scheduler_service.planning.formulation.stated_limits import StatedLimits
from scheduler_service.site.schema import Station

PRESSURE_TOLERANCE_M = 1e-5  # a valve set to the limit itself must not fail on rounding
CUT_OFF_M = 1e4  # a pressure this far under its limit means that no source reaches the junction
_LEVEL_TOLERANCE = 0.00099  # in the model's length unit: under the last digit that anyone states
_MANY_STEPS, _ENOUGH_STEPS = 100, 48
_COARSEST_STEP_S = 3600
_LEAST_FLOW_M3S = 1e-4
_LEAST_SHARE_OF_CURVE = 0.005


@dataclass(frozen=True)
class Clearance:
    """How far inside its band a tank is kept: above the minimum, and below the maximum."""

    early_m: tuple[float, float] = (0.0, 0.0)
    late_m: tuple[float, float] = (0.0, 0.0)
    early_until_s: int = 0


@dataclass(frozen=True)
class TankLimits:
    start_m: float
    min_m: float
    max_m: float
    end_m: float
    may_fill: bool
    deepest_m: float = -math.inf  # on its way back, if it starts outside its band
    highest_m: float = math.inf
    clearance: Clearance = field(default_factory=Clearance)
    is_waived: bool = False  # none of these limits applies, nor do its floor and top
    min_turnover: float = 0.0
    asked: StepBand | None = None  # it ranks with the end level

    def band_at(self, time_s: ArrayLike) -> tuple[Floats, Floats]:
        """The lowest and highest level allowed at each time."""
        early, late = self.clearance.early_m, self.clearance.late_m
        is_early = np.asarray(time_s) <= self.clearance.early_until_s
        low_m = self.min_m + np.where(is_early, early[0], late[0])
        return low_m, self.max_m - np.where(is_early, early[1], late[1])


@dataclass(frozen=True)
class SchedulingProblem:
    network: Network
    zone: ZoneInfo
    start: datetime
    step_s: int
    step_count: int
    hydraulic_step_s: int
    cyclic: bool
    model: InpFile  # staged, with the scheduled pumps released from their controls
    demand_margin: float
    margin_lasts_s: int
    margin_models: dict[float, InpFile]  # by demand factor
    spares_starts: bool
    billing: Billing
    pumps: dict[str, PumpLimits]  # the scheduled ones
    tanks: dict[str, TankLimits]
    margin_tanks: dict[str, TankLimits]  # under more or less demand than forecast
    stations: dict[str, Station]
    min_pressure_m: Floats  # by junction; infinite where there is no limit
    max_pressure_m: Floats
    valves: dict[str, ValveLimits] = field(default_factory=dict)  # the scheduled ones
    sources: dict[str, SourceLimits] = field(default_factory=dict)
    is_lenient: bool = False  # sources' limits, flow windows and turnover may be broken
    link_labels: Mapping[str, str] = field(default_factory=dict)
    node_labels: Mapping[str, str] = field(default_factory=dict)
    stated: StatedLimits = field(default_factory=StatedLimits)  # only for wording

    @property
    def links(self) -> list[str]:
        """The rows of a schedule."""
        return [*self.pumps, *self.valves]

    @property
    def has_water_limits(self) -> bool:
        """Whether `is_lenient` would change anything."""
        return (
            any(source.settings.has_limits for source in self.sources.values())
            or any(pump.flow_window for pump in self.pumps.values())
            or any(tank.min_turnover for tank in self.tanks.values())
        )

    @property
    def horizon_s(self) -> int:
        return self.step_s * self.step_count

    @property
    def boundaries_s(self) -> NDArray[np.int64]:
        return np.arange(self.step_count + 1) * self.step_s

    @property
    def level_tolerance_m(self) -> float:
        return _LEVEL_TOLERANCE * self.network.units.m_per_length

    @property
    def demand_factors(self) -> tuple[float, ...]:
        """The demands under which a plan must hold; the forecast itself comes first."""
        margin = self.demand_margin
        return (1.0, 1 + margin, 1 - margin) if margin else (1.0,)

    @cached_property
    def pump_columns(self) -> list[int]:
        """Where each scheduled pump stands among all the network's pumps."""
        return [list(self.network.pumps).index(name) for name in self.pumps]

    @cached_property
    def prices(self) -> PriceTable:
        """What a search minimises for each kWh."""
        return self.billing.prices_with_carbon

    def without_margin(self) -> "SchedulingProblem":
        return replace(self, demand_margin=0.0)

    def coarsened(self) -> "SchedulingProblem":
        """The same on longer steps, if these are so many that a search would get lost in them."""
        for stretch in range(_COARSEST_STEP_S // self.step_s, 1, -1):
            count, rest = divmod(self.step_count, stretch)
            if self.step_count > _MANY_STEPS and count >= _ENOUGH_STEPS and not rest:
                return replace(self, step_s=stretch * self.step_s, step_count=count)
        return self

    def least_flow_m3s(self, pump: str) -> float:
        """Below this a running pump is dead-headed."""
        largest_m3s = max((flow for flow, _ in self.network.pumps[pump].head_curve), default=0)
        return max(_LEAST_FLOW_M3S, _LEAST_SHARE_OF_CURVE * largest_m3s)

    def least_outflows_m3(self, tank: str) -> list[tuple[int, int, float]]:
        """For each 24 hours of the plan, or what remains of it: the start, the end and that volume."""
        shape, limits = self.network.tanks[tank], self.tanks[tank]
        per_s = limits.min_turnover * shape.volume_m3(shape.top_m) / DAY_S
        spans = [(s, min(s + DAY_S, self.horizon_s)) for s in range(0, self.horizon_s, DAY_S)]
        return [(a, b, per_s * (b - a)) for a, b in spans if per_s and not limits.is_waived]

    def is_starting(
        self, pump: str, codes: Schedule, times_s: NDArray[np.int64]
    ) -> NDArray[np.bool_]:
        """At which of these times a pump may still be waiting for a valve that follows it."""
        steps = np.minimum(times_s // self.step_s, self.step_count - 1)
        is_start = np.diff((codes > 0).astype(int), prepend=0)[steps] > 0
        return is_start & (times_s % self.step_s < self.network.start_lag_s(pump))

    def rows_of(self, links: Collection[str]) -> NDArray[np.bool_]:
        return np.array([link in links for link in self.links], dtype=bool)

    def keeping(self, links: Collection[str]) -> "SchedulingProblem":
        """With the limits of these pumps and valves alone. The models stay as they are."""
        pumps = {name: pump for name, pump in self.pumps.items() if name in links}
        return replace(
            self, pumps=pumps, valves={n: v for n, v in self.valves.items() if n in links}
        )

    def moment(self, time_s: float) -> datetime:
        return self.start + timedelta(seconds=float(time_s))

    def runs(self, schedule: Schedule) -> dict[str, list[Run]]:
        rows = zip(self.pumps, schedule[: len(self.pumps)], strict=True)
        return {name: find_runs(row > 0, self.boundaries_s) for name, row in rows}

    def valve_states(self, schedule: Schedule) -> dict[str, list[ValveState]]:
        rows = zip(self.valves.items(), schedule[len(self.pumps) :].tolist(), strict=True)
        return {name: [valve.states[code] for code in codes] for (name, valve), codes in rows}

    def model_at(self, demand_factor: float) -> InpFile:
        return self.model if demand_factor == 1 else self.margin_models[demand_factor]

    def tanks_at(self, demand_factor: float) -> dict[str, TankLimits]:
        return self.tanks if demand_factor == 1 else self.margin_tanks

    def scheduled_model(self, schedule: Schedule, demand_factor: float = 1.0) -> InpFile:
        switches = {}
        for link, codes in zip(self.links, schedule, strict=True):
            steps = np.flatnonzero(np.diff(codes.astype(int), prepend=-1))
            if link in self.pumps:
                settings = map(pump_setting, self.pumps[link].speeds(codes[steps]).tolist())
            else:
                settings = map(valve_setting, (self.valves[link].states[c] for c in codes[steps]))
            switches[link] = dict(zip((steps * self.step_s).tolist(), settings, strict=True))
        return impose_switches(self.model_at(demand_factor), switches)


def find_runs(running: NDArray[np.bool_], edges_s: NDArray[np.int64]) -> list[Run]:
    """The spans in which `running`, given between each pair of edges, holds."""
    switches = edges_s[np.flatnonzero(np.diff(running, prepend=False, append=False))].tolist()
    return list(zip(switches[::2], switches[1::2], strict=True))
