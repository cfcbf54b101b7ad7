"""A tariff given as price bands by local clock, weekday and season."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, PlainValidator

from connectors.errors import suggest
from connectors.settings import SettingsFile, Table, Zone
from connectors.times import WEEKDAYS, parse_clock_s, parse_weekday
from tariffs.prices import Price, merge_equal

_DAY_MINUTES = 1440
_LEAP_YEAR = 2024
_DAY_GROUPS = {"weekdays": "mon-fri", "weekends": "sat-sun"}
_DASH = "[-\N{EN DASH}]"


def _listed(value: Any) -> list[str]:
    values = [value] if isinstance(value, str) else value
    if not (isinstance(values, list) and values and all(isinstance(v, str) for v in values)):
        raise ValueError("should be text in quotes, or a list of such texts")
    return values


def _around(first: int, count: int, size: int) -> set[int]:
    return {(first + offset) % size for offset in range(count)}


def _parse_hours(value: Any) -> frozenset[int]:
    minutes: set[int] = set()
    for window in _listed(value):
        if len(ends := re.split(_DASH, window)) != 2:
            raise ValueError(f'{window!r} is not a span of hours. Write it like "23:00-07:00"')
        first, last = (parse_clock_s(end) // 60 for end in ends)
        minutes |= _around(first, (last - first) % _DAY_MINUTES or _DAY_MINUTES, _DAY_MINUTES)
    return frozenset(minutes)


def _parse_days(value: Any) -> frozenset[int]:
    days: set[int] = set()
    for span in _listed(value):
        ends = [parse_weekday(end) for end in re.split(_DASH, _DAY_GROUPS.get(span.lower(), span))]
        days |= _around(ends[0], (ends[-1] - ends[0]) % 7 + 1, 7)
    return frozenset(days)


def _parse_day_of_year(value: Any) -> date:
    try:
        return date.fromisoformat(f"{_LEAP_YEAR}-{value}")
    except ValueError:
        raise ValueError(f'{value!r} is not a month and day. Write 1 June as "06-01"') from None


class _Season(Table):
    first: Annotated[date, PlainValidator(_parse_day_of_year)] = Field(alias="from")
    last: Annotated[date, PlainValidator(_parse_day_of_year)] = Field(alias="to")

    def holds(self, day: date) -> bool:
        if self.first <= self.last:
            return self.first <= day <= self.last
        return day >= self.first or day <= self.last


class _Band(Table):
    name: str = ""
    price_per_kwh: float
    hours: Annotated[frozenset[int] | None, PlainValidator(_parse_hours)] = None
    days: Annotated[frozenset[int] | None, PlainValidator(_parse_days)] = None
    seasons: Annotated[list[str] | None, BeforeValidator(_listed)] = None

    @property
    def is_catch_all(self) -> bool:
        return self.hours is None and self.days is None and self.seasons is None

    def applies_on(self, seasons: frozenset[str], weekday: int) -> bool:
        in_season = self.seasons is None or not seasons.isdisjoint(self.seasons)
        return in_season and (self.days is None or weekday in self.days)


class _TariffFile(Table):
    name: str | None = None
    currency: str | None = None
    timezone: Zone | None = None
    seasons: dict[str, _Season] = Field(default_factory=dict)
    bands: list[_Band] = Field(min_length=1, max_length=500)

    def seasons_on(self, day: date) -> frozenset[str]:
        return frozenset(name for name, season in self.seasons.items() if season.holds(day))


@dataclass(frozen=True)
class TimeOfUse:
    name: str
    currency: str | None
    zone: ZoneInfo
    minute_prices: dict[tuple[int, int, int], tuple[float, ...]]  # by month, day and weekday

    def prices(self, start: datetime, end: datetime) -> list[Price]:
        return merge_equal(self._by_minute(start, end))

    def _by_minute(self, start: datetime, end: datetime) -> Iterator[Price]:
        while start < end:
            local = start.astimezone(self.zone)
            day = self.minute_prices[local.month, local.day, local.weekday()]
            until = min(end, start.replace(second=0, microsecond=0) + timedelta(minutes=1))
            yield Price(start, until, day[local.hour * 60 + local.minute])
            start = until


def read_time_of_use(path: Path, zone: ZoneInfo) -> TimeOfUse:
    """Read a tariff file, and check that every minute of the year has exactly one price."""
    file = SettingsFile.read(path)
    tariff = file.parse(_TariffFile)
    for number, band in enumerate(tariff.bands):
        for season in band.seasons or ():
            if season not in tariff.seasons:
                problem = f"{season!r} is not under [seasons]. {suggest(season, tariff.seasons)}"
                raise file.error(("bands", number, "seasons"), problem)
    kinds_of_day: dict[tuple[frozenset[str], int], tuple[float, ...]] = {}
    minute_prices = {}
    for day in (date(_LEAP_YEAR, 1, 1) + timedelta(days=n) for n in range(366)):
        seasons = tariff.seasons_on(day)
        for weekday in range(7):
            if (seasons, weekday) not in kinds_of_day:
                kinds_of_day[seasons, weekday] = _price_day(file, tariff, day, weekday)
            minute_prices[day.month, day.day, weekday] = kinds_of_day[seasons, weekday]
    return TimeOfUse(
        tariff.name or str(path), tariff.currency, tariff.timezone or zone, minute_prices
    )


def _price_day(
    file: SettingsFile, tariff: _TariffFile, day: date, weekday: int
) -> tuple[float, ...]:
    seasons = tariff.seasons_on(day)
    catch_alls = [n for n, band in enumerate(tariff.bands) if band.is_catch_all]
    claims: list[list[int]] = [[] for _ in range(_DAY_MINUTES)]
    for number, band in enumerate(tariff.bands):
        if not band.is_catch_all and band.applies_on(seasons, weekday):
            for minute in band.hours or range(_DAY_MINUTES):
                claims[minute].append(number)
    prices: list[float] = []
    for numbers, minutes in groupby(claim or catch_alls for claim in claims):
        first, count = len(prices), len(list(minutes))
        if len(numbers) == 1:
            prices += [tariff.bands[numbers[0]].price_per_kwh] * count
            continue
        hours = "-".join(f"{m // 60:02}:{m % 60:02}" for m in (first, first + count))
        when = f"{hours} on {WEEKDAYS[weekday].title()}s"
        when += f" from {day:%m-%d}" if tariff.seasons else ""
        if not numbers:
            cure = "Extend a band, or add one with only a price for all other times"
            raise file.error(("bands",), f"no band covers {when}. {cure}")
        names = " and ".join(repr(tariff.bands[n].name or f"band {n + 1}") for n in numbers)
        raise file.error(("bands", numbers[-1]), f"{names} overlap at {when}. Shorten one")
    return tuple(prices)
