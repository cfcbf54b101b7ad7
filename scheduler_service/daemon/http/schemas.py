"""The shapes of the HTTP API's answers, for its OpenAPI description."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from scheduler_service.calibration.result import Calibration
from scheduler_service.daemon.control.reporting.alarms import Severity
from scheduler_service.daemon.ingest.inputs import Outage, OverrideKind
from scheduler_service.daemon.state.equipment.valve_outages import EnteredOutage
from scheduler_service.planning.plan import Mode, ValveState
from scheduler_service.site.sensors import Kind


class Health(BaseModel):
    healthy: bool
    reasons: list[str]


class ErrorDetail(BaseModel):
    detail: str


class TankStatus(BaseModel):
    level_m: float | None
    age_s: float | None
    doubt: str | None


class PumpStatus(BaseModel):
    advised: bool | None
    measured: bool | None
    starts_in_24h: int
    outages: list[Outage]
    held: str | None = Field(None, description="Why the advice is not simply the plan's")
    advised_speed: float | None = Field(None, description="These three are for a pump with a range")
    measured_speed: float | None = None
    speed_changes_in_24h: int = 0


class ValveStatus(BaseModel):
    advised: ValveState | None
    measured: ValveState | None
    switches_in_24h: int
    outages: list[EnteredOutage]


class SourceStatus(BaseModel):
    today_m3: float
    this_year_m3: float
    left_today_m3: float | None = Field(description="Of the licence; below 0 once it is passed")
    left_this_year_m3: float | None
    changes_today: int
    flow_lps: float
    metered: bool = Field(description="Otherwise the flow is an estimate")
    level_m: float | None


class ForecastStatus(BaseModel):
    source: Literal["incoming", "history", "patterns"]
    scored: int
    mae_lps: float | None
    error_percent: float | None = Field(description="What the error over six hours seldom exceeds")


class AlarmStatus(BaseModel):
    name: str
    severity: Severity
    asset: str | None
    message: str
    since: datetime


class ZoneStatus(BaseModel):
    tanks: list[str]
    pumps: list[str]
    valves: list[str] = []
    mode: Mode
    reason: str | None


class OverrideStatus(BaseModel):
    number: int
    kind: OverrideKind
    target: str
    value: str | float | None = Field(description="A state, a level in m, or kW")
    start: datetime
    end: datetime
    who: str
    reason: str | None
    text: str
    active: bool
    overruled: str | None = Field(description="Why it is not followed, or what it endangers")


class WaitingPlan(BaseModel):
    sequence: int
    cost: float
    reason: str | None
    changes: list[str]


class Status(BaseModel):
    """While the daemon starts, only the state and the reasons are given."""

    model_config = ConfigDict(extra="allow")

    state: Literal["waiting", "ok", "degraded"]
    reasons: list[str]
    alarms: list[AlarmStatus] = []
    zones: dict[str, ZoneStatus] = {}
    overrides: list[OverrideStatus] = []
    awaiting_approval: WaitingPlan | None = None
    site: str | None = None
    time: datetime | None = None
    shadow: bool = False
    planning: bool = False
    calibrating: bool = False
    broker_connected: bool = False
    model_version: int = 0
    plan_sequence: int | None = None
    plan_expires_at: datetime | None = None
    forecast: ForecastStatus | None = None
    tanks: dict[str, TankStatus] = {}
    pumps: dict[str, PumpStatus] = {}
    valves: dict[str, ValveStatus] = {}
    sources: dict[str, SourceStatus] = {}


class Input(BaseModel):
    kind: Kind
    element: str
    value: float | None = Field(description="In the units of the in/ topics")
    age_s: float | None
    quality: str = Field(description='"good", or what is wrong')


class Event(BaseModel):
    model_config = ConfigDict(extra="allow")

    time: datetime
    event: str
    message: str


class CalibrationNews(BaseModel):
    time: datetime
    reason: str
    adopted: bool
    verdict: str
    model_version: int
    versions: list[int]
    result: Calibration | None


class Reply(BaseModel):
    command: str
    ok: bool
    result: dict[str, Any] | Literal["accepted"] | None = None
    error: str | None = None


class LogEntry(BaseModel):
    time: datetime
    who: str
    command: str
    what: str
    why: str | None
    ok: bool


def answers(models: Mapping[int, object]) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": model} for status, model in models.items()}
