"""What the daemon can be told, once decoded and checked against the site."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import ClassVar, Literal, cast

from scheduler_service.calibration.readings.measurements import Point
from scheduler_service.hydraulics.editing.controls import ValveState
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Window
from scheduler_service.site.sensors import Kind
from tariffs.price_list import PriceList

MAX_SERIES_LENGTH = 10_000
CommandId = str | int | float | None
OverrideKind = Literal["pump", "valve", "tank", "suspend", "cap"]


@dataclass(frozen=True, slots=True)
class Reading:
    kind: Kind
    element: str
    value: float | None  # m, m of head, m³/s, kW, a relative speed, a valve's number, or 0 and 1
    time: datetime
    fault: str | None = None  # why it cannot be used
    is_backfill: bool = False  # for the history only
    is_kept: bool = True  # in the history

    @property
    def is_replay(self) -> bool:
        """A retained value of unknown age. It explains why nothing is known, and no more."""
        return self.fault is not None and not self.is_kept


@dataclass(frozen=True)
class StillTrue:
    """A source that reports only changes is known to be alive, so its last value stands."""

    kind: Kind
    element: str
    time: datetime


@dataclass(frozen=True, kw_only=True)
class Signed:
    who: str = field(default="a program", compare=False)
    why: str | None = field(default=None, compare=False)


@dataclass(frozen=True)
class PlanCommand(Signed):
    name: ClassVar = "plan"
    id: CommandId


@dataclass(frozen=True)
class Outage(Window):
    reason: str | None = None


@dataclass(frozen=True)
class OutageCommand(Signed):
    name: ClassVar = "outage"
    id: CommandId
    pump: str
    outage: Outage | None  # None returns the pump to service
    only_start: datetime | None = None  # of the one outage to clear


@dataclass(frozen=True)
class ValveOutageCommand(Signed):
    name: ClassVar = "outage"
    id: CommandId
    valve: str
    outage: Outage | None  # None returns the valve to service
    state: ValveState | None = None  # in which it stays; None: as last known, or else closed
    only_start: datetime | None = None


@dataclass(frozen=True)
class Override:
    kind: OverrideKind
    target: str
    value: Literal["on", "off", "open", "closed"] | float | None  # a setting, a level in m, or kW
    start: datetime
    end: datetime  # a level is due then
    is_ceiling: bool = False  # the level is the most, and not the least
    who: str = ""
    reason: str | None = None
    number: int = 0
    after_plan: int = 0  # the last plan that knew nothing of it

    @property
    def amount(self) -> float:
        return cast(float, self.value)

    @property
    def valve_state(self) -> ValveState:
        return cast(ValveState, self.value)


@dataclass(frozen=True)
class OverrideCommand(Signed):
    name: ClassVar = "override"
    id: CommandId
    override: Override


@dataclass(frozen=True)
class CancelCommand(Signed):
    name: ClassVar = "override"
    id: CommandId
    number: int


@dataclass(frozen=True)
class ApproveCommand(Signed):
    name: ClassVar = "approve"
    id: CommandId
    sequence: int
    is_approved: bool = True


@dataclass(frozen=True)
class AcknowledgeCommand(Signed):
    name: ClassVar = "acknowledge"
    id: CommandId
    alarm: str | None = None  # None: all
    asset: str | None = None


@dataclass(frozen=True)
class WhatIfCommand(Signed):
    name: ClassVar = "what-if"
    id: CommandId
    outages: tuple[OutageCommand | ValveOutageCommand, ...] = ()
    overrides: tuple[Override, ...] = ()
    demand_factor: float = 1.0


@dataclass(frozen=True)
class CalibrateCommand(Signed):
    name: ClassVar = "calibrate"
    id: CommandId
    readings: tuple[Point, ...] = ()  # none: use the history


@dataclass(frozen=True)
class RollbackCommand(Signed):
    name: ClassVar = "rollback"
    id: CommandId
    version: int | None = None  # None: the one before


Order = (
    OutageCommand
    | ValveOutageCommand
    | OverrideCommand
    | CancelCommand
    | ApproveCommand
    | AcknowledgeCommand
)
Command = PlanCommand | Order | CalibrateCommand | RollbackCommand | WhatIfCommand
ControlInput = Reading | StillTrue | Forecast | PriceList | PlanCommand | Order
Input = ControlInput | CalibrateCommand | RollbackCommand | WhatIfCommand


class BadCommand(ValueError):
    """A command that is refused, and still owed a reply."""

    def __init__(self, name: str, command_id: CommandId, problem: str) -> None:
        super().__init__(problem)
        self.name, self.id = name, command_id
