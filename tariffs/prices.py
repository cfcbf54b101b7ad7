"""Prices as UTC intervals, and what every source of them offers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Protocol


@dataclass(frozen=True)
class Price:
    start: datetime
    end: datetime
    per_kwh: float


class PriceSource(Protocol):
    @property
    def name(self) -> str: ...

    def prices(self, start: datetime, end: datetime) -> list[Price]:
        """The prices known within the span, in order. There may be gaps."""


@dataclass(frozen=True)
class FlatPrice:
    name: str
    per_kwh: float

    def prices(self, start: datetime, end: datetime) -> list[Price]:
        return [Price(start, end, self.per_kwh)]


def merge_equal(prices: Iterable[Price]) -> list[Price]:
    """Join neighbours that have the same price."""
    merged: list[Price] = []
    for price in prices:
        if merged and merged[-1].per_kwh == price.per_kwh and merged[-1].end == price.start:
            merged[-1] = Price(merged[-1].start, price.end, price.per_kwh)
        else:
            merged.append(price)
    return merged


def side_by_side(layers: Sequence[list[Price]]) -> list[tuple[datetime, datetime, list[float]]]:
    """Layers that cover the same span, cut wherever any of them changes."""
    edges = sorted({edge for layer in layers for p in layer for edge in (p.start, p.end)})
    changes = [{price.start: price.per_kwh for price in layer} for layer in layers]
    rows, values = [], [0.0] * len(layers)
    for start, end in pairwise(edges):
        values = [new.get(start, old) for new, old in zip(changes, values, strict=True)]
        rows.append((start, end, values))
    return rows
