"""Price periods (`bands`) in a tariff file: the times that each claims, with no gap or overlap."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, PlainValidator

from connectors.errors import suggest
from connectors.public_holidays import Holidays
from connectors.settings import KeyPath, SettingsFile, Table
from connectors.times import WEEKDAYS, parse_clock_s, parse_weekday
from tariffs.calendar import DAY_MINUTES, DAYS_OF_YEAR, HOLIDAY, SUNDAY, TimeOfUse

HolidaysAs = Literal["sunday", "usual"]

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
        minutes |= _around(first, (last - first) % DAY_MINUTES or DAY_MINUTES, DAY_MINUTES)
    return frozenset(minutes)


def _parse_days(value: Any) -> frozenset[int]:
    days: set[int] = set()
    for span in (text.strip().lower() for text in _listed(value)):
        if span in ("holiday", "holidays"):
            days.add(HOLIDAY)
            continue
        ends = [parse_weekday(end) for end in re.split(_DASH, _DAY_GROUPS.get(span, span))]
        days |= _around(ends[0], (ends[-1] - ends[0]) % 7 + 1, 7)
    return frozenset(days)


def _parse_day_of_year(value: Any) -> date:
    try:
        return date.fromisoformat(f"{DAYS_OF_YEAR[0].year}-{value}")
    except ValueError:
        raise ValueError(f'{value!r} is not a month and day. Write 1 June as "06-01"') from None


class Season(Table):
    first: Annotated[date, PlainValidator(_parse_day_of_year)] = Field(alias="from")
    last: Annotated[date, PlainValidator(_parse_day_of_year)] = Field(alias="to")

    def holds(self, day: date) -> bool:
        # A season that ends with February does so in a leap year too.
        last = (
            self.last.replace(day=29) if (self.last.month, self.last.day) == (2, 28) else self.last
        )
        return self.first <= day <= last if self.first <= last else not last < day < self.first


class Times(Table):
    name: str = ""
    hours: Annotated[frozenset[int] | None, PlainValidator(_parse_hours)] = None
    days: Annotated[frozenset[int] | None, PlainValidator(_parse_days)] = None
    seasons: Annotated[list[str] | None, BeforeValidator(_listed)] = None

    @property
    def is_catch_all(self) -> bool:
        return self.hours is None and self.days is None and self.seasons is None

    def minutes_on(self, seasons: frozenset[str], kind: int) -> frozenset[int]:
        in_season = self.seasons is None or not seasons.isdisjoint(self.seasons)
        applies = in_season and (self.days is None or kind in self.days)
        return (self.hours or frozenset(range(DAY_MINUTES))) if applies else frozenset()


class Band(Times):
    price_per_kwh: float


@dataclass(frozen=True)
class Almanac:
    """What all the bands of one file share."""

    file: SettingsFile
    zone: ZoneInfo
    seasons: Mapping[str, Season]
    holidays: Holidays

    def time_of_use(
        self, name: str, keys: KeyPath, bands: Sequence[Band], holidays_as: HolidaysAs
    ) -> TimeOfUse:
        """Checks that every minute of the year has exactly one price."""
        for number, band in enumerate(bands):
            self._check((*keys, number), band)
        return self._tabulate(
            name, bands, holidays_as, lambda day, kind: self._price_day(keys, bands, day, kind)
        )

    def period(self, keys: KeyPath, times: Times, holidays_as: HolidaysAs) -> TimeOfUse:
        """1 at these times, and 0 at all others."""
        self._check(keys, times)

        def mark_day(day: date, kind: int) -> tuple[float, ...]:
            minutes = times.minutes_on(self._seasons_on(day), kind)
            return tuple(float(minute in minutes) for minute in range(DAY_MINUTES))

        return self._tabulate(times.name, [times], holidays_as, mark_day)

    def _check(self, keys: KeyPath, times: Times) -> None:
        for season in times.seasons or ():
            if season not in self.seasons:
                problem = f"{season!r} is not under [seasons]. {suggest(season, self.seasons)}"
                raise self.file.error((*keys, "seasons"), problem)
        if HOLIDAY in (times.days or ()) and not self.holidays:
            problem = 'the file names no holidays. Add a line like holidays = "GB-ENG" at its top'
            raise self.file.error((*keys, "days"), problem)

    def _seasons_on(self, day: date) -> frozenset[str]:
        return frozenset(name for name, season in self.seasons.items() if season.holds(day))

    def _tabulate(
        self,
        name: str,
        bands: Sequence[Times],
        holidays_as: HolidaysAs,
        value_day: Callable[[date, int], tuple[float, ...]],
    ) -> TimeOfUse:
        names_holidays = any(HOLIDAY in (band.days or ()) for band in bands)
        kinds = [*range(7), HOLIDAY if names_holidays else SUNDAY]
        known: dict[tuple[frozenset[str], int], tuple[float, ...]] = {}
        by_minute = {}
        for day in DAYS_OF_YEAR:
            seasons = self._seasons_on(day)
            for kind, priced_as in enumerate(kinds):
                if (seasons, priced_as) not in known:
                    known[seasons, priced_as] = value_day(day, priced_as)
                by_minute[day.month, day.day, kind] = known[seasons, priced_as]
        keeps_holidays = names_holidays or holidays_as == "sunday"
        return TimeOfUse(
            name, self.zone, by_minute, self.holidays if keeps_holidays else Holidays()
        )

    def _price_day(
        self, keys: KeyPath, bands: Sequence[Band], day: date, kind: int
    ) -> tuple[float, ...]:
        catch_alls = [n for n, band in enumerate(bands) if band.is_catch_all]
        claims: list[list[int]] = [[] for _ in range(DAY_MINUTES)]
        for number, band in enumerate(bands):
            for minute in () if band.is_catch_all else band.minutes_on(self._seasons_on(day), kind):
                claims[minute].append(number)
        prices: list[float] = []
        for numbers, minutes in groupby(claim or catch_alls for claim in claims):
            first, count = len(prices), len(list(minutes))
            if len(numbers) == 1:
                prices += [bands[numbers[0]].price_per_kwh] * count
                continue
            hours = "-".join(f"{m // 60:02}:{m % 60:02}" for m in (first, first + count))
            when = f"{hours} on {'holiday' if kind == HOLIDAY else WEEKDAYS[kind].title()}s"
            when += f" from {day:%m-%d}" if self.seasons else ""
            if not numbers:
                cure = "Extend one, or add one with only a price for all other times"
                raise self.file.error(keys, f"no price period covers {when}. {cure}")
            names = " and ".join(repr(bands[n].name or f"price period {n + 1}") for n in numbers)
            raise self.file.error((*keys, numbers[-1]), f"{names} overlap at {when}. Shorten one")
        return tuple(prices)
