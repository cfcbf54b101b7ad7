"""Dated prices, such as a day-ahead market's."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime

from connectors.errors import InputError
from connectors.times import format_utc
from tariffs.prices import Price, merge_equal

_LARGEST_PRICE = 1e9


@dataclass(frozen=True)
class PriceList:
    name: str
    entries: tuple[Price, ...]
    currency: str | None = None
    notes: tuple[str, ...] = ()  # what its reader left out, or chose
    unit: str | None = field(default=None, compare=False)  # that its file was understood to be in

    def prices(self, start: datetime, end: datetime) -> list[Price]:
        first = bisect_right(self.entries, start, key=lambda price: price.end)
        inside = self.entries[first : bisect_left(self.entries, end, key=lambda price: price.start)]
        return merge_equal(Price(max(p.start, start), min(p.end, end), p.per_kwh) for p in inside)


def build_price_list(
    name: str,
    placed_prices: Iterable[tuple[str, Price]],
    currency: str | None = None,
    notes: Iterable[str] = (),
    unit: str | None = None,
) -> PriceList:
    """Order prices, each given with its place for error messages, and refuse contradictions."""
    entries: list[Price] = []
    for place, price in sorted(placed_prices, key=lambda placed: placed[1].start):
        if price.end <= price.start:
            raise InputError(f"{place}: the end is not after the start. Correct one of them.")
        if abs(price.per_kwh) > _LARGEST_PRICE:
            raise InputError(f"{place}: the price is absurdly large. Check its unit.")
        if entries and price == entries[-1]:
            continue
        if entries and price.start < entries[-1].end:
            raise InputError(
                f"{place}: overlaps another price at {format_utc(price.start)}. Keep one of them."
            )
        entries.append(price)
    if not entries:
        raise InputError(f"{name}: holds no prices. Add one for each interval.")
    return PriceList(name, tuple(entries), currency, tuple(notes), unit)
