"""Prices as UTC intervals, and what every kind of tariff offers."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol


@dataclass(frozen=True)
class Price:
    start: datetime
    end: datetime
    per_kwh: float


class Tariff(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def currency(self) -> str | None: ...

    def prices(self, start: datetime, end: datetime) -> list[Price]:
        """The prices known within the span, in order. There may be gaps."""


def merge_equal(prices: Iterable[Price]) -> list[Price]:
    """Join neighbours that have the same price."""
    merged: list[Price] = []
    for price in prices:
        if merged and merged[-1].per_kwh == price.per_kwh and merged[-1].end == price.start:
            merged[-1] = Price(merged[-1].start, price.end, price.per_kwh)
        else:
            merged.append(price)
    return merged
