"""The backtest document."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from scheduler_service.planning.results.savings import SavingsRow


class LimitBreach(BaseModel):
    """A broken limit of a source, a valve, a pump's speed or flow, or a tank's turnover."""

    limit: str  # named as in a plan's violations
    asset: str
    amount: float  # beyond the limit at worst, or the hours for which it was broken
    unit: str
    advised_over_limit: int = 0  # switches or changes of speed that the service asked for
    message: str


class Account(BaseModel):
    """How one run of the plant went."""

    bill: float  # energy, demand charges, starts, carbon, water and changes of speed
    storage_adjustment: float  # the cost of ending with the storage that it began with
    cost: float  # the two together
    demand_charge: float  # for the share of each billing period that the run covers
    demand_charge_in_full: float  # what the same peaks cost for their whole billing periods
    energy_kwh: float
    starts: int
    most_starts_in_24h: int  # of any one pump
    hours_outside_tank_limits: float
    hours_empty: float
    empty_tanks: list[str]
    hours_overflowing: float  # with a tank that may not fill at its top
    overflowed_tanks: list[str]
    hours_outside_pressure_limits: float
    breached_junctions: list[str]
    storage_change_percent: float  # of all storage: the last day's mean against the second day's
    water_cost: float = 0.0  # within the bill
    source_m3: dict[str, float] = Field(default_factory=dict)
    valve_switches: int = 0
    speed_changes: int = 0
    least_turnover_percent: dict[str, float] = Field(default_factory=dict)  # in any whole day
    breaches: list[LimitBreach] = Field(default_factory=list)


class Control(BaseModel):
    """What the service did."""

    plans: int
    plan_changes: int  # plans that changed a run, a speed or a valve within the next twelve hours
    plan_changes_within_4h: int
    backstop_interventions: int
    hours_without_advice: float  # in which any scheduled pump had none
    pump_hours_without_advice: float
    valve_hours_without_advice: float = 0.0
    starts_advised_over_limit: int
    calibrations_adopted: int
    demand_margin_percent: float  # at the end
    events: dict[str, int]


class Backtest(BaseModel):
    schema_version: Literal[1] = Field(default=1, serialization_alias="schema")
    site: str
    start: datetime
    end: datetime
    currency: str | None
    safe: bool
    concerns: list[str]  # why it is not
    saving: float | None  # absent where the comparison would mislead
    saving_percent: float | None
    share_of_foresight_percent: float | None
    advised: Account
    baseline: Account
    foresight: Account | None
    control: Control
    plant: list[str]  # how it differed from the model
    warnings: list[str]
    seed: int
    elapsed_s: float
    days: list[SavingsRow] = Field(default_factory=list)  # the latest first

    def to_json(self) -> str:
        return self.model_dump_json(by_alias=True, indent=2)
