"""Prices that change with the amount used in a billing period."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from tariffs.calendar import TimeOfUse, period_start

_INTO_NEXT_MONTH = timedelta(days=45)  # from the start of a billing month


@dataclass(frozen=True)
class Tier:
    """A tier after the first. The unit is kWh for energy, and kW for demand."""

    above: float
    change: float  # in the price of a unit, from the tier before
    is_daily: bool = False  # `above` counts once for each day of the billing period


def surcharge(tiers: Sequence[Tier], amount: float, days: int = 1) -> float:
    """What `amount` costs beyond the first tier's price. Negative where prices fall."""
    return sum(t.change * max(0.0, amount - t.above * (days if t.is_daily else 1)) for t in tiers)


@dataclass(frozen=True)
class EnergyTiers:
    """The month's total fills the tiers, and time-of-use periods share each tier pro rata.

    That is the rule of SAM's monthly bill (`ur_calc` in cmod_utilityrate5.cpp).
    """

    period_number: TimeOfUse  # from 0
    by_period: tuple[tuple[Tier, ...], ...]
    billing_day: int = 1
    factor: float = 1.0  # on every price

    def month_of(self, moment: datetime) -> tuple[datetime, datetime]:
        """The start and end of the billing month."""
        zone = self.period_number.zone
        start = period_start(moment, zone, "month", self.billing_day)
        return start, period_start(start + _INTO_NEXT_MONTH, zone, "month", self.billing_day)

    def surcharge(self, kwh_by_period: Sequence[float], days: int) -> float:
        """What a month's energy costs beyond the first tier's prices."""
        if (total_kwh := sum(kwh_by_period)) <= 0:
            return 0.0
        return self.factor * sum(
            kwh / total_kwh * surcharge(tiers, total_kwh, days)
            for kwh, tiers in zip(kwh_by_period, self.by_period, strict=True)
        )
