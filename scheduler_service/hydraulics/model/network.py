"""What a model holds, as plain data in SI units."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

import numpy as np

from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.units import Units

Curve = tuple[tuple[float, float], ...]


class LinkKind(Enum):
    PIPE = "pipe"
    CHECK_VALVE = "check valve"
    PUMP = "pump"
    VALVE = "valve"


@dataclass(frozen=True)
class Demand:
    base_m3s: float
    pattern: str | None


@dataclass(frozen=True)
class Junction:
    id: str
    elevation_m: float
    demands: tuple[Demand, ...]

    @property
    def has_demand(self) -> bool:
        return any(demand.base_m3s > 0 for demand in self.demands)


@dataclass(frozen=True)
class Tank:
    id: str
    elevation_m: float
    initial_level_m: float
    floor_m: float  # the model's minimum level
    top_m: float  # the model's maximum level
    volume_curve: Curve  # level in m against volume in m³; two points for a cylinder
    can_overflow: bool = False  # when full it spills, instead of shutting its inlet

    @property
    def range_m(self) -> float:
        return self.top_m - self.floor_m

    @property
    def mean_area_m2(self) -> float:
        volume_m3 = self.volume_m3(self.top_m) - self.volume_m3(self.floor_m)
        return volume_m3 / self.range_m if self.range_m > 0 else 1.0

    def is_plausible(self, level_m: float) -> bool:
        """Whether a gauge could read this. A real tank can fall below the model's minimum."""
        slack_m = max(0.05 * self.range_m, 0.1)
        lowest_m = min(self.floor_m, max(0, self.floor_m - self.range_m))
        return lowest_m - slack_m <= level_m <= self.top_m + slack_m

    def volume_m3(self, level_m: float) -> float:
        levels, volumes = zip(*self.volume_curve, strict=True)
        return float(np.interp(level_m, levels, volumes))


@dataclass(frozen=True)
class Link:
    id: str
    kind: LinkKind
    start: str
    end: str
    length_m: float
    diameter_m: float
    roughness: float  # in the terms of the model's head-loss formula
    minor_loss: float
    starts_open: bool


@dataclass(frozen=True)
class Pump:
    id: str
    head_curve: Curve  # flow in m³/s against head in m; empty for a constant-power pump
    efficiency_curve: Curve
    constant_kw: float  # what a constant-power pump gives the water
    speed: float  # the model's own relative speed when it runs; the middle one of several
    price_per_kwh: float
    price_pattern: str | None
    speeds: tuple[float, ...] = (1.0,)  # all that the model gives it, in rising order
    is_ever_on: bool = True  # it starts open, or something in the model can start it
    is_ever_off: bool = True
    is_followed: bool = False  # a rule watches it, perhaps to open a valve

    @property
    def typical_kw(self) -> float:
        """A rough figure for what it draws at full speed."""
        water_kw = (9.81 * flow * head for flow, head in self.head_curve)
        return max(water_kw, default=self.constant_kw) / 0.75

    @property
    def best_flow_m3s(self) -> float:
        """Where it is most efficient at a speed of 1, or else gives the water most power."""
        if len({percent for _, percent in self.efficiency_curve}) > 1:
            return max(self.efficiency_curve, key=lambda point: point[1])[0]
        return max(self.head_curve, key=lambda point: point[0] * point[1], default=(0.0, 0.0))[0]


@dataclass(frozen=True)
class Times:
    duration_s: int
    pattern_step_s: int
    pattern_start_s: int
    rule_step_s: int
    start_clock_s: int


@dataclass(frozen=True)
class PressureDriven:
    """A demand model in which a junction short of pressure draws less than its demand."""

    dry_m: float
    full_supply_m: float


@dataclass(frozen=True)
class Network:
    inp: InpFile
    units: Units
    times: Times
    junctions: dict[str, Junction]
    reservoirs: tuple[str, ...]
    tanks: dict[str, Tank]
    links: dict[str, Link]
    pumps: dict[str, Pump]
    patterns: dict[str, tuple[float, ...]]
    controlled_links: frozenset[str]  # those that a control or a rule sets
    initial_states: dict[str, str]  # of those, as [STATUS] spells them
    watched_tanks: dict[str, frozenset[str]]  # by such a link: the tanks whose level sets it
    global_efficiency: float  # in per cent
    head_loss: str  # "H-W", "D-W" or "C-M"
    demand_multiplier: float
    pressure_driven: PressureDriven | None
    demand_charge_per_kw: float
    # What the site file adds, since an EPANET model cannot say it:
    scheduled_valves: tuple[str, ...] = ()
    drive_efficiencies: Mapping[str, float] = field(default_factory=dict)  # by pump, as shares

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.inp.text.encode()).hexdigest()

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        return (*self.junctions, *self.reservoirs, *self.tanks)

    @cached_property
    def pipes(self) -> dict[str, Link]:
        kinds = (LinkKind.PIPE, LinkKind.CHECK_VALVE)
        return {name: link for name, link in self.links.items() if link.kind in kinds}

    @property
    def solve_effort_s(self) -> float:
        """A nominal time, the same on every machine, so that sizing work by it stays repeatable."""
        return 7e-6 + 0.09e-6 * (len(self.nodes) + len(self.links))

    def equipped_like(self, other: "Network") -> "Network":
        """This model, with what the site file added to the other."""
        return replace(
            self,
            scheduled_valves=other.scheduled_valves,
            drive_efficiencies=other.drive_efficiencies,
        )

    def is_switched(self, link: str) -> bool:
        """Whether the model's controls or a plan can open and shut it."""
        return link in self.controlled_links or link in self.scheduled_valves

    def takes_settings(self, valve: str) -> bool:
        kinds = (words[4].upper() for words in self.inp.rows("VALVES") if words[0] == valve)
        return any(kind != "GPV" for kind in kinds)

    def start_lag_s(self, pump: str) -> int:
        """How long a pump may take to deliver: a valve that follows it opens a rule step late."""
        return self.times.rule_step_s if self.pumps[pump].is_followed else 0

    def pattern_value(self, pattern: str | None, model_time_s: float) -> float:
        """A pattern's multiplier that long after the model's time zero."""
        if pattern is None:
            return 1.0
        values = self.patterns[pattern]
        period = int(model_time_s + self.times.pattern_start_s) // self.times.pattern_step_s
        return values[period % len(values)]
