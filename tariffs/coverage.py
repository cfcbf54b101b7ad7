"""Price every moment of a span, and say so wherever a price had to stand in for a missing one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Final, Literal

from connectors.errors import InputError
from connectors.times import format_utc
from tariffs.prices import Price, PriceSource, merge_equal

PREVIOUS_DAY: Final = "previous day"
Fallback = float | Literal["previous day"] | None

_MOST_DAYS_BACK = 7


@dataclass(frozen=True)
class Covered:
    prices: list[Price]
    notes: list[str]


def known_prices(sources: Sequence[PriceSource], start: datetime, end: datetime) -> list[Price]:
    """Each moment's price from the first source that has one."""
    prices: list[Price] = []
    for source in sources:
        prices += [
            price for gap in list(_gaps(prices, start, end)) for price in source.prices(*gap)
        ]
    return merge_equal(sorted(prices, key=lambda price: price.start))


def cover(
    sources: Sequence[PriceSource], start: datetime, end: datetime, fallback: Fallback
) -> Covered:
    """The known prices, with the fallback in their gaps. A missing price is never zero."""
    prices, notes = known_prices(sources, start, end), []
    for n in range(1, len(sources)):
        open_ = _gaps(known_prices(sources[:n], start, end), start, end)
        if gap := next((gap for gap in open_ if sources[n].prices(*gap)), None):
            notes.append(f"{_missing(sources[n - 1], gap)}, so {sources[n].name} is used.")
    if fallback is not None and (gaps := list(_gaps(prices, start, end))):
        used = (
            "the latest day's prices are" if fallback == PREVIOUS_DAY else f"{fallback} per kWh is"
        )
        notes.append(f"{_missing(sources[0], gaps[0])}, so {used} used.")
        if isinstance(fallback, float):
            prices += [Price(*gap, fallback) for gap in gaps]
        for back in (timedelta(days=days) for days in range(1, _MOST_DAYS_BACK + 1)):
            for first, last in list(_gaps(prices, start, end)):
                earlier = known_prices(sources, first - back, last - back)
                prices += [Price(p.start + back, p.end + back, p.per_kwh) for p in earlier]
    if gap := next(_gaps(prices, start, end), None):
        cure = "Add the prices, plan for another time, or set fallback_price in the site file"
        if fallback is not None:
            cure = (
                "The week before has none either. Add the prices, or make fallback_price a number"
            )
        raise InputError(f"{_missing(sources[0], gap)}. {cure}.")
    return Covered(merge_equal(sorted(prices, key=lambda price: price.start)), notes)


def _gaps(
    prices: list[Price], start: datetime, end: datetime
) -> Iterator[tuple[datetime, datetime]]:
    for price in sorted(prices, key=lambda price: price.start):
        if price.start > start:
            yield start, price.start
        start = price.end
    if start < end:
        yield start, end


def _missing(source: PriceSource, gap: tuple[datetime, datetime]) -> str:
    return f"{source.name} has no price from {format_utc(gap[0])} to {format_utc(gap[1])}"
