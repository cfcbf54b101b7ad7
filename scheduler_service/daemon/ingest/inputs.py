"""What the daemon can be told, once decoded and checked against the site."""

from dataclasses import dataclass
from datetime import datetime
from typing import ClassVar

from scheduler_service.calibration.readings.measurements import Point
from scheduler_service.hydraulics.editing.controls import ValveState
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Window
from scheduler_service.site.sensors import Kind
from tariffs.price_list import PriceList

MAX_SERIES_LENGTH = 10_000
CommandId = str | int | float | None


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


@dataclass(frozen=True)
class PlanCommand:
    name: ClassVar = "plan"
    id: CommandId


@dataclass(frozen=True)
class Outage(Window):
    reason: str | None = None


@dataclass(frozen=True)
class OutageCommand:
    name: ClassVar = "outage"
    id: CommandId
    pump: str
    outage: Outage | None  # None returns the pump to service


@dataclass(frozen=True)
class ValveOutageCommand:
    name: ClassVar = "outage"
    id: CommandId
    valve: str
    outage: Outage | None  # None returns the valve to service
    state: ValveState | None = None  # in which it stays; None: as last known, or else closed


@dataclass(frozen=True)
class CalibrateCommand:
    name: ClassVar = "calibrate"
    id: CommandId
    readings: tuple[Point, ...] = ()  # none: use the history


@dataclass(frozen=True)
class RollbackCommand:
    name: ClassVar = "rollback"
    id: CommandId
    version: int | None = None  # None: the one before


Command = PlanCommand | OutageCommand | ValveOutageCommand | CalibrateCommand | RollbackCommand
ControlInput = (
    Reading | StillTrue | Forecast | PriceList | PlanCommand | OutageCommand | ValveOutageCommand
)
Input = ControlInput | CalibrateCommand | RollbackCommand


class BadCommand(ValueError):
    """A command that is refused, and still owed a reply."""

    def __init__(self, name: str, command_id: CommandId, problem: str) -> None:
        super().__init__(problem)
        self.name, self.id = name, command_id
