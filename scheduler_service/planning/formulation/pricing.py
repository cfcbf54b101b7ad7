"""Each pump's prices on the simulation's clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import ArrayLike

from scheduler_service.hydraulics.solving.simulation import Floats, History
from tariffs.prices import Price


@dataclass(frozen=True)
class PriceTable:
    edges_s: Floats
    per_kwh: Floats  # a row for each interval between edges, a column for each pump

    @classmethod
    def build(cls, by_pump: Sequence[list[Price]], start: datetime, horizon_s: int) -> "PriceTable":
        series = {
            id(prices): (
                np.array([(price.start - start).total_seconds() for price in prices]),
                np.array([price.per_kwh for price in prices]),
            )
            for prices in by_pump
        }
        edges_s = np.unique(np.concatenate([[0, horizon_s], *(s for s, _ in series.values())]))
        per_kwh = np.zeros((len(edges_s) - 1, len(by_pump)))
        for column, prices in enumerate(by_pump):
            starts_s, values = series[id(prices)]
            per_kwh[:, column] = values[np.searchsorted(starts_s, edges_s[:-1], "right") - 1]
        return cls(edges_s, per_kwh)

    @property
    def mean_per_kwh(self) -> Floats:
        return np.asarray(np.average(self.per_kwh, axis=0, weights=np.diff(self.edges_s)))

    def plus(self, other: "PriceTable", factor: float) -> "PriceTable":
        edges_s = np.union1d(self.edges_s, other.edges_s)
        ours, theirs = (
            table.per_kwh[np.searchsorted(table.edges_s, edges_s[:-1], "right") - 1]
            for table in (self, other)
        )
        return PriceTable(edges_s, ours + factor * theirs)

    def per_kw(self, times_s: ArrayLike) -> Floats:
        """What one kilowatt costs between each pair of neighbouring times, for each pump."""
        times_s = np.asarray(times_s, dtype=float)
        amounts = self.per_kwh * np.diff(self.edges_s)[:, None] / 3600
        before = np.cumsum(amounts, axis=0) - amounts
        rows = np.clip(np.searchsorted(self.edges_s, times_s, "right") - 1, 0, len(amounts) - 1)
        into_h = (times_s - self.edges_s[rows])[:, None] / 3600
        return np.diff(before[rows] + self.per_kwh[rows] * into_h, axis=0)

    def cost(self, trace: History) -> Floats:
        """Each pump's energy cost over the true hydraulic steps."""
        costs: Floats = (self.per_kw(trace.time_s) * trace.pump_kw[:-1]).sum(axis=0)
        return costs
