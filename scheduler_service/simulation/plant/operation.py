"""What each scheduled pump and valve of the plant was set to, and when."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.devices import SPEED_GRAIN


@dataclass(frozen=True)
class Setting:
    time_s: int
    value: float  # a pump's speed, 0 if stopped; or a valve's CLOSED, OPEN or setting
    is_advised: bool  # not the work of own controls, the backstop or an outage


class Operation:
    def __init__(self) -> None:
        self.settings: dict[str, list[Setting]] = {}  # each differs from the one before

    def note(self, link: str, setting: Setting) -> None:
        """A setting that lasted no time is dropped."""
        settings = self.settings.setdefault(link, [])
        if settings and settings[-1].time_s == setting.time_s:
            settings.pop()
        if not settings or settings[-1].value != setting.value:
            settings.append(setting)

    def forget(self) -> None:
        for settings in self.settings.values():
            del settings[:-1]

    def switches(self, valve: str) -> list[Setting]:
        return self.settings[valve][1:]

    def speed_changes(self, pump: str) -> list[Setting]:
        """A start or a stop is no change."""
        return [
            new
            for old, new in pairwise(self.settings[pump])
            if old.value and new.value and abs(new.value - old.value) > SPEED_GRAIN / 2
        ]

    def values_at(self, link: str, time_s: NDArray[np.int64]) -> Floats:
        settings = self.settings[link]
        rows = np.searchsorted([each.time_s for each in settings], time_s, "right") - 1
        return np.array([each.value for each in settings])[rows.clip(0)]
