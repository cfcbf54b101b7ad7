"""Values that follow the local clock: by hour, kind of day and season."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from connectors.public_holidays import Holidays
from tariffs.prices import Price, merge_equal

DAY_MINUTES = 1440
SUNDAY, HOLIDAY = 6, 7  # kinds of day, after Monday's 0
DAYS_OF_YEAR = tuple(date(2024, 1, 1) + timedelta(days=n) for n in range(366))

BillingPeriod = Literal["day", "month", "year"]
_LONGEST_HOP_MINUTES = 15  # clocks change only on the quarter hour


@dataclass(frozen=True, eq=False)
class TimeOfUse:
    name: str
    zone: ZoneInfo
    by_minute: Mapping[tuple[int, int, int], tuple[float, ...]]  # by month, day and kind of day
    holidays: Holidays

    @classmethod
    def daily(cls, name: str, zone: ZoneInfo, values: Sequence[float]) -> "TimeOfUse":
        """Every day the same, in equal parts."""
        minutes = tuple(values[n * len(values) // DAY_MINUTES] for n in range(DAY_MINUTES))
        days = ((day.month, day.day, kind) for day in DAYS_OF_YEAR for kind in range(7))
        return cls(name, zone, dict.fromkeys(days, minutes), Holidays())

    def at(self, moment: datetime) -> float:
        day, minute = self._place(moment)
        return day[minute]

    def prices(self, start: datetime, end: datetime) -> list[Price]:
        return merge_equal(self._pieces(start, end))

    def _pieces(self, start: datetime, end: datetime) -> Iterator[Price]:
        while start < end:
            day, minute = self._place(start)
            ahead = day[minute : minute + _LONGEST_HOP_MINUTES - minute % _LONGEST_HOP_MINUTES]
            hop = timedelta(minutes=len(ahead) if len(set(ahead)) == 1 else 1)
            until = min(end, start.replace(second=0, microsecond=0) + hop)
            yield Price(start, until, day[minute])
            start = until

    def _place(self, moment: datetime) -> tuple[tuple[float, ...], int]:
        local = moment.astimezone(self.zone)
        kind = HOLIDAY if local.date() in self.holidays else local.weekday()
        return self.by_minute[local.month, local.day, kind], local.hour * 60 + local.minute


def period_start(
    moment: datetime, zone: ZoneInfo, period: BillingPeriod, billing_day: int
) -> datetime:
    """When the billing period that holds `moment` began."""
    day = moment.astimezone(zone).date()
    if period != "day":
        month = day if day.day >= billing_day else day.replace(day=1) - timedelta(days=1)
        day = month.replace(month=1 if period == "year" else month.month, day=billing_day)
    return datetime.combine(day, time(), zone).astimezone(UTC)
