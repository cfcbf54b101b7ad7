"""Public holidays by region, from the `holidays` package."""

from collections.abc import Container
from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.resources import files
from zoneinfo import ZoneInfo

from connectors.errors import suggest

NO_REGION = "none"


@dataclass(frozen=True)
class Holidays:
    region: str | None = None  # a country, or a part of one: "DE", "GB-ENG"
    extra: frozenset[date] = frozenset()

    def __contains__(self, day: date) -> bool:
        return day in self.extra or (
            self.region not in (None, NO_REGION) and day in _calendar(self.region)
        )

    def __bool__(self) -> bool:
        return bool(self.region or self.extra)


def holidays_for(zone: ZoneInfo, region: str | None) -> Holidays:
    """Those of the region, or without one, of the country that the time zone belongs to."""
    if region is not None:
        return Holidays(region)
    table = files("tzdata").joinpath("zoneinfo/zone.tab").read_text("utf-8")
    rows = (line.split("\t") for line in table.split("\n"))
    try:
        return Holidays(
            next((parse_region(row[0]) for row in rows if row[2:3] == [zone.key]), None)
        )
    except ValueError:
        return Holidays()


def parse_region(text: object) -> str:
    """Raises ValueError."""
    import holidays

    if str(text).lower() == NO_REGION:
        return NO_REGION
    countries = holidays.list_supported_countries()
    country, _, part = str(text).strip().partition("-")
    if (country := country.upper()) not in countries:
        raise ValueError(f'{text!r} is not a country code. Write it like "DE", "US" or "GB-ENG"')
    parts = {name.upper(): name for name in countries[country]}
    if part and part.upper() not in parts:
        raise ValueError(f"{country} has no part {part!r}. {suggest(part, parts)}")
    return f"{country}-{parts[part.upper()]}" if part else country


@cache
def _calendar(region: str) -> Container[date]:
    import holidays

    country, _, part = region.partition("-")
    return holidays.country_holidays(country, subdiv=part or None)
