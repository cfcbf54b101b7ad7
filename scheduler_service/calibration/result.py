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


class RoughnessGroup(Estimate):
    prior: float
    pipes: list[str]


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

    @property
    def suspects_fault(self) -> bool:
        return any(finding.kind in ("leak", "closed") for finding in self.findings)

    def to_json(self, indent: int | None = None) -> str:
        return self.model_dump_json(by_alias=True, indent=indent)
