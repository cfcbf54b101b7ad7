"""Equal slots on the local clock, which people's use of water follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from connectors.times import DAY_S

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Grid:
    """Whole days. Autumn's repeated hour shares its slots, and spring's skipped hour leaves a gap."""

    zone: ZoneInfo
    first_day: date
    day_count: int
    step_s: int

    @property
    def per_day(self) -> int:
        return DAY_S // self.step_s

    @property
    def size(self) -> int:
        return self.day_count * self.per_day

    @property
    def days(self) -> list[date]:
        return [self.first_day + timedelta(days=n) for n in range(self.day_count)]

    def slot(self, moment: datetime) -> int:
        local = moment.astimezone(self.zone)
        clock_s = local.hour * 3600 + local.minute * 60 + local.second
        return (local.date() - self.first_day).days * self.per_day + clock_s // self.step_s

    def place(self, times: Sequence[datetime], values: ArrayLike) -> Floats:
        """The mean in each slot; NaN where there is none."""
        slots, values = np.array([self.slot(t) for t in times], dtype=int), np.asarray(values)
        inside = (slots >= 0) & (slots < self.size) & np.isfinite(values)
        counts = np.bincount(slots[inside], minlength=self.size)
        totals = np.bincount(slots[inside], values[inside], minlength=self.size)
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)


def trailing_mean(values: Floats, count: int) -> Floats:
    """Of the known values among each slot and those just before it; NaN where there is none."""
    known = np.isfinite(values)
    totals, counts = (np.cumsum(each) for each in (np.where(known, values, 0), known))
    totals, counts = (each - shifted(each, count, 0) for each in (totals, counts))
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)


def shifted(values: ArrayLike, count: int, fill: float = np.nan) -> Floats:
    """Each slot gets the value that many slots earlier."""
    values = np.asarray(values, dtype=float)
    return np.concatenate([np.full(count, fill), values])[: len(values)]


def held(values: Floats) -> Floats:
    """Each gap takes the last value before it, or else the first after it."""
    known = np.isfinite(values)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]
