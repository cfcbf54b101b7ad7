"""A tariff given as dated prices, such as a day-ahead market's."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path

from connectors.errors import InputError
from connectors.tables import parse_number, read_table
from connectors.times import format_utc, parse_timestamp
from tariffs.prices import Price, merge_equal


@dataclass(frozen=True)
class PriceList:
    name: str
    entries: tuple[Price, ...]
    currency: str | None = None

    def prices(self, start: datetime, end: datetime) -> list[Price]:
        first = bisect_right(self.entries, start, key=lambda price: price.end)
        inside = self.entries[first : bisect_left(self.entries, end, key=lambda price: price.start)]
        return merge_equal(Price(max(p.start, start), min(p.end, end), p.per_kwh) for p in inside)


def build_price_list(name: str, placed_prices: Iterable[tuple[str, Price]]) -> PriceList:
    """Order prices, each given with its place for error messages, and refuse contradictions."""
    entries: list[Price] = []
    for place, price in sorted(placed_prices, key=lambda placed: placed[1].start):
        if price.end <= price.start:
            raise InputError(f"{place}: the end is not after the start. Correct one of them.")
        if entries and price == entries[-1]:
            continue
        if entries and price.start < entries[-1].end:
            raise InputError(
                f"{place}: overlaps another price at {format_utc(price.start)}. Keep one of them."
            )
        entries.append(price)
    if not entries:
        raise InputError(f"{name}: holds no prices. Add one for each interval.")
    return PriceList(name, tuple(entries))


def read_price_csv(path: Path, zone: tzinfo) -> PriceList:
    """Read `start,end,price_per_kwh`. Times without an offset are on the clock of `zone`."""
    placed: list[tuple[str, Price]] = []
    start = None
    for row in read_table(path, ("start", "end", "price_per_kwh")):
        try:
            start = parse_timestamp(row.cells["start"], zone, after=start)
            end = parse_timestamp(row.cells["end"], zone, after=start)
            placed.append((row.place, Price(start, end, parse_number(row.cells["price_per_kwh"]))))
        except ValueError as error:
            raise InputError(f"{row.place}: {error}.") from None
    return build_price_list(str(path), placed)
