"""What an operator asks of one plan: a tank level by a time, or less power for a while."""

import math
from dataclasses import dataclass
from datetime import datetime

from scheduler_service.site.schema import Station


@dataclass(frozen=True)
class LevelRequest:
    by: datetime
    level_m: float
    is_ceiling: bool = False  # at most this level, and not at least


@dataclass(frozen=True)
class StepBand:
    """A narrower band, for the one step in which a requested level falls due."""

    step: int
    low_m: float = -math.inf
    high_m: float = math.inf

    @classmethod
    def of(cls, request: LevelRequest, start: datetime, step_s: int) -> "StepBand":
        step = math.ceil((request.by - start).total_seconds() / step_s) - 1
        if request.is_ceiling:
            return cls(step, high_m=request.level_m)
        return cls(step, low_m=request.level_m)


@dataclass(frozen=True)
class PowerCap:
    pumps: tuple[str, ...]
    max_kw: float  # for those pumps together
    start: datetime
    end: datetime


class TimedCap(Station):
    """A power cap, posed as a station whose limit holds for part of the plan."""

    max_kw: float
    start_s: int
    end_s: int


def span_s(station: Station, horizon_s: int) -> tuple[int, int]:
    """When its limits hold."""
    return (station.start_s, station.end_s) if isinstance(station, TimedCap) else (0, horizon_s)
