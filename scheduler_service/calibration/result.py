"""The calibration document: the same JSON in a file, on MQTT and in the store."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, populate_by_name=True)


class Finding(_Part):
    kind: Literal[
        "gap",
        "frozen",
        "spike",
        "zero",
        "impossible",
        "offset",
        "leak",
        "closed",
        "search",
        "unknown",
        "advised",
        "scale",
    ]
    sensor: str | None
    message: str


class Errors(_Part):
    """MAPE is a fraction: the mean relative pressure error plus the mean relative flow error."""

    readings: int
    mape_before: float
    mape_after: float
    pressure_rmse_before_m: float | None
    pressure_rmse_after_m: float | None


class SensorFit(_Part):
    unit: str
    readings: int
    rmse_before: float
    rmse_after: float
    offset: float  # taken off the readings, for a gauge at the wrong height


class Estimate(_Part):
    value: float
    uncertainty: float  # one standard deviation
    determined: bool  # the data at least halve the uncertainty that there was before
    on_bound: bool

    @classmethod
    def of(
        cls, value: float, uncertainty: float, determined: object, on_bound: object
    ) -> "Estimate":
        return cls(
            value=short(value),
            uncertainty=short(uncertainty),
            determined=bool(determined),
            on_bound=bool(on_bound),
        )


class RoughnessGroup(Estimate):
    prior: float
    pipes: list[str]


class ValveSetting(Estimate):
    """In metres of head."""

    prior: float


class PumpHealth(_Part):
    """Over the time that it ran. Losses are against the model's curves at the same flow."""

    hours_per_day: float
    flow_lps: float
    head_loss_percent: float
    efficiency_loss_percent: float | None  # only where its power is metered
    kwh_per_m3: float
    off_best_flow_percent: float | None  # negative below it
    wear_kwh_per_year: float  # if it runs all year as it did in this period
    wear_cost_per_year: float | None  # None without prices for the period


class PumpFit(_Part):
    head: Estimate  # as a share of its curve's, at its usual flow
    flow_factor: float  # these two scale its curve in the written model
    head_factor: float
    efficiency: Estimate | None  # a factor on its curve, where its power is metered
    health: PumpHealth | None  # None if it never ran


class TankErrors(_Part):
    rmse_before_m: float
    rmse_after_m: float


class LevelErrors(TankErrors):
    """Of levels predicted up to 24 hours ahead, over the hours that were held out."""

    hours: float
    tanks: dict[str, TankErrors]


class Calibration(_Part):
    schema_version: Literal[1] = Field(default=1, alias="schema")
    site: str
    start: datetime
    end: datetime
    algorithm: str
    evaluations: int
    elapsed_s: float
    head_loss: str
    improved: bool  # on the held-out readings, or on all where none are held out
    all_data: Errors
    held_out: Errors | None
    sensors: dict[str, SensorFit]
    roughness: dict[str, RoughnessGroup]
    multipliers: dict[str, list[Estimate]]  # by zone and hour of the local clock
    findings: list[Finding]
    levels_ahead: LevelErrors | None = None
    pumps: dict[str, PumpFit] = Field(default_factory=dict)
    tank_areas: dict[str, Estimate] = Field(default_factory=dict)  # factors on the model's
    valve_settings: dict[str, ValveSetting] = Field(default_factory=dict)
    doubts: list[str] = Field(default_factory=list)  # why it is not to be believed
    currency: str | None = None

    @property
    def suspects_fault(self) -> bool:
        return any(finding.kind in ("leak", "closed") for finding in self.findings)

    @property
    def is_adoptable(self) -> bool:
        is_proven = self.held_out is not None and self.improved
        return is_proven and not self.suspects_fault and not self.doubts

    def to_json(self, indent: int | None = None) -> str:
        return self.model_dump_json(by_alias=True, indent=indent)


def short(value: float) -> float:
    return float(f"{value:.5g}")
