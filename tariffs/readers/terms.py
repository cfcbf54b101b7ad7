"""What a price file leaves for its user to say."""

from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

from connectors.public_holidays import Holidays
from connectors.tables.dates import DateOrder


@dataclass(frozen=True)
class Terms:
    zone: ZoneInfo
    date_order: DateOrder | None = None
    holidays: Holidays = field(default_factory=Holidays)
    billing_day: int = 1
    area: str | None = None  # where a market's file has several
    with_vat: bool = True  # where a supplier's file has both
