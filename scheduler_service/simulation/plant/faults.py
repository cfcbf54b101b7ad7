"""What can go wrong in the simulated plant for a while."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from scheduler_service.site.model import Window

GaugeFailure = Literal["stuck", "full-scale", "dead", "offset"]


@dataclass(frozen=True)
class Trip:
    pump: str  # a scheduled one
    window: Window


@dataclass(frozen=True)
class Burst:
    junction: str
    flow_m3s: float
    window: Window


@dataclass(frozen=True)
class GaugeFault:
    """A level gauge repeats its last reading, reads the top, falls silent, or is out by a step."""

    tank: str
    failure: GaugeFailure
    window: Window | None = None  # None: until it is cleared
    offset_m: float = 0.0  # what an "offset" gauge adds to the level


def is_during(window: Window | None, moment: datetime) -> bool:
    return window is None or window.start <= moment < window.end
