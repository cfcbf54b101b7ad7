"""The plan document: the same JSON in a file, on MQTT and in the store."""

from datetime import datetime, timedelta
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from scheduler_service.hydraulics.solving.agreement import CrossCheck

Mode = Literal["planned", "best_effort", "handed_back"]
ValveState = Literal["open", "closed"] | float  # a number is a setting, in the model's unit


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, populate_by_name=True)


class Violation(_Part):
    """A broken limit: which, where, when it first breaks, and by how much at worst."""

    limit: str
    asset: str | None
    time: datetime
    amount: float
    unit: str
    message: str


class Run(_Part):
    start: datetime
    end: datetime
    why: str | None = None  # a sentence: which tank, which price, which limit


class PumpPlan(_Part):
    runs: list[Run]
    scheduled: bool  # false: the runs are a prediction of what its own controls will do
    speed: float  # with a range, the top of it
    starts: int
    energy_kwh: float
    volume_m3: float
    cost: float
    price_per_kwh: list[float]  # the mean in each step
    power_kw: list[float] = Field(default_factory=list)  # likewise
    label: str | None = None
    speeds: list[float] | None = None  # with a range: one for each step, 0 while it is stopped
    flow_lps: list[float] = Field(default_factory=list)  # the mean in each step
    discharge_pressure_m: list[float] = Field(default_factory=list)  # likewise

    def is_running(self, moment: datetime) -> bool:
        return any(run.start <= moment < run.end for run in self.runs)


class ValvePlan(_Part):
    states: list[ValveState]  # one for each step
    scheduled: bool  # false: the states are a prediction of what its own controls will do
    switches: int
    label: str | None = None


class SourcePlan(_Part):
    volume_m3: float
    cost: float
    flow_lps: list[float]  # the mean in each step
    left_today_m3: float | None = None  # of the daily licence, at the plan's start
    left_this_year_m3: float | None = None
    label: str | None = None


class TankPlan(_Part):
    level_m: list[float]  # at each step boundary, the start included
    min_level_m: float
    max_level_m: float
    end_level_m: float
    extra_outflow_lps: float = 0.0  # the daemon's correction for what the model steadily misses
    turnover_percent: float | None = None  # of its full volume, flowing out in each 24 hours
    label: str | None = None


class Cost(_Part):
    total: float
    energy: float
    demand_charge: float = 0.0
    starts: float = 0.0
    carbon: float = 0.0
    water: float = 0.0  # what the sources cost
    speed_changes: float = 0.0


class Peak(_Part):
    """A demand charge in one billing period. Only the rise above the peak so far costs anything."""

    name: str
    period_start: datetime
    window_s: int
    price_per_kw: float
    so_far_kw: float
    peak_kw: float  # the plan's own, other load included
    cost: float


class MeterPlan(_Part):
    pumps: list[str]
    tariff: str
    energy_kwh: float  # of its pumps
    energy_cost: float
    demand_charges: list[Peak]


class PressureExtreme(_Part):
    junction: str
    time: datetime
    pressure_m: float


class Pressures(_Part):
    lowest: PressureExtreme  # of the junctions with a demand, if there are any
    highest: PressureExtreme


class Finding(_Part):
    """One reason that a plan is not feasible."""

    asset: str | None
    cause: str
    cure: str  # lines for the site file; only a comment where no setting can cure it


class Baseline(_Part):
    """The same period under the model's own controls."""

    cost: float
    energy_kwh: float
    demand_charge: float = 0.0  # within the cost
    carbon_kg: float | None = None
    storage_adjustment: float  # the cost of ending with the plan's storage instead of its own
    saving: float | None  # absent where the comparison would mislead
    saving_percent: float | None
    energy_saving_kwh: float | None = None  # with the difference in storage counted in
    energy_saving_percent: float | None = None
    caveat: str | None = None  # why the saving is withheld, or should be taken with care
    pressures: Pressures | None = None
    violations: list[Violation]


class DemandMargin(_Part):
    percent: float
    lasts_s: int | None = None  # after that, only the site's own margin applies
    cost_without: float | None  # of the best plan found for the forecast alone
    extra_cost: float | None


class ZonePlan(_Part):
    """A control zone: tanks and the pumps that feed them."""

    tanks: list[str]
    pumps: list[str]
    valves: list[str] = Field(default_factory=list)
    mode: Mode
    reason: str | None = None  # why it is not "planned"
    breach: Violation | None = None  # the gravest in this zone


class Search(_Part):
    algorithm: str
    seed: int
    evaluations: int
    elapsed_s: float
    first_valid_s: float | None
    stopped_by: Literal["time limit", "evaluation limit", "no improvement", "request"]
    simulated_days: float | None = None  # in EPANET; a remembered candidate is only an evaluation
    lower_bound: float | None = None  # no valid schedule on this grid costs less
    gap_percent: float | None = None  # of the cost above that bound; 0 where it is proven cheapest


class Plan(_Part):
    """A pump schedule with what its replay in EPANET showed. Times are UTC."""

    schema_version: Literal[1] = Field(default=1, alias="schema")
    site: str
    sequence: int = 0
    reason: str | None = None  # why the daemon made it
    model_version: int = 0  # the daemon's calibration that it rests on; 0 is the user's own file
    issued_at: datetime
    start: datetime
    expires_at: datetime
    step_s: int
    feasible: bool
    violations: list[Violation]
    diagnosis: list[Finding] = Field(default_factory=list)  # the root causes first
    warnings: list[str]
    changes: list[str] = Field(default_factory=list)  # from the plan that the daemon followed
    currency: str | None
    cost: Cost
    energy_kwh: float
    carbon_kg: float | None = None
    meters: dict[str, MeterPlan] = Field(default_factory=dict)
    baseline: Baseline | None
    demand_margin: DemandMargin | None
    pumps: dict[str, PumpPlan]
    valves: dict[str, ValvePlan] = Field(default_factory=dict)
    sources: dict[str, SourcePlan] = Field(default_factory=dict)
    tanks: dict[str, TankPlan]
    control_zones: dict[str, ZonePlan] = Field(default_factory=dict)  # in the daemon's plans
    pressures: Pressures | None = None
    demand_lps: list[float] = Field(default_factory=list)  # the mean in each step, less any wells
    search: Search
    cross_check: CrossCheck | None = None  # a replay in wntr's solver, where one was asked for

    @property
    def step_starts(self) -> list[datetime]:
        step = timedelta(seconds=self.step_s)
        return [self.start + n * step for n in range((self.expires_at - self.start) // step)]

    def step_at(self, moment: datetime) -> int:
        """The step that holds this moment, or else the first or the last."""
        step = timedelta(seconds=self.step_s)
        last = (self.expires_at - self.start) // step - 1
        return min(max((moment - self.start) // step, 0), last)

    def speed_at(self, pump: str, moment: datetime) -> float:
        """0 while it is stopped."""
        planned = self.pumps[pump]
        if not planned.is_running(moment):
            return 0.0
        return (planned.speeds and planned.speeds[self.step_at(moment)]) or planned.speed

    def to_json(self, indent: int | None = None) -> str:
        return self.model_dump_json(by_alias=True, indent=indent)
