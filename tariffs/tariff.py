"""A whole tariff: the energy price, the layers on top of it, and demand charges."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from tariffs.calendar import BillingPeriod, TimeOfUse, period_start
from tariffs.coverage import Covered, Fallback, cover
from tariffs.price_list import PriceList
from tariffs.prices import Price, PriceSource, merge_equal, side_by_side
from tariffs.ratchet import Ratchet
from tariffs.tiers import EnergyTiers, Tier

NO_PRICES = PriceList("in/prices", ())


@dataclass(frozen=True)
class DemandCharge:
    """A price on the highest mean power in any window of a billing period."""

    name: str
    per_kw: float
    window_s: int
    applies: TimeOfUse  # 1 at the times whose windows count, else 0
    period: BillingPeriod = "month"
    billing_day: int = 1
    above_kw: float = 0.0  # what is paid for in any case
    tiers: tuple[Tier, ...] = ()  # after the first, whose price is `per_kw`
    ratchet: Ratchet | None = None

    def window_start(self, moment: datetime) -> datetime:
        """Windows follow one another from local midnight."""
        local = moment.astimezone(self.applies.zone)
        into_s = (local.hour * 3600 + local.minute * 60 + local.second) % self.window_s
        return datetime.fromtimestamp(int(moment.timestamp()) - into_s, moment.tzinfo)

    def period_start(self, moment: datetime) -> datetime:
        return period_start(moment, self.applies.zone, self.period, self.billing_day)

    def billing_month(self, moment: datetime) -> date:
        """The 1st of the month in which the billing period began."""
        return self.period_start(moment).astimezone(self.applies.zone).date().replace(day=1)


@dataclass(frozen=True, eq=False)
class Tariff:
    name: str
    energy: PriceSource  # the part that live prices replace
    currency: str | None = None
    energy_factor: float = 1.0
    layers: tuple[PriceSource, ...] = ()
    demand_charges: tuple[DemandCharge, ...] = ()
    is_live: bool = False  # it takes live prices
    zone: ZoneInfo | None = None  # if it names its own
    area: str | None = None
    with_vat: bool = True
    valid_from: datetime | None = None
    valid_until: datetime | None = None
    notes: tuple[str, ...] = ()  # what it holds that is not modelled
    files: tuple[Path, ...] = ()
    energy_tiers: tuple[EnergyTiers, ...] = ()  # `energy` and `layers` hold the first tier

    def layer_prices(
        self, start: datetime, end: datetime, fallback: Fallback, energy: Sequence[PriceSource] = ()
    ) -> list[Covered]:
        """The energy price, then each layer. `energy` lists its sources, if others take part."""
        sources = [each for each in energy or [self.energy] if each is not NO_PRICES]
        base = cover(sources or [NO_PRICES], start, end, fallback)
        scaled = [Price(p.start, p.end, p.per_kwh * self.energy_factor) for p in base.prices]
        # A number stands in for the energy price, and would be wrong for a fee.
        for_fees = None if isinstance(fallback, float) else fallback
        fees = (cover([layer], start, end, for_fees) for layer in self.layers)
        return [Covered(scaled, base.notes), *fees]

    def priced(
        self, start: datetime, end: datetime, fallback: Fallback, energy: Sequence[PriceSource] = ()
    ) -> Covered:
        """What a kWh costs in all at the first tier, and every caveat for a bill."""
        layers = self.layer_prices(start, end, fallback, energy)
        rows = side_by_side([layer.prices for layer in layers])
        notes = [*(note for layer in layers for note in layer.notes), *self._doubts(start, end)]
        return Covered(merge_equal(Price(a, b, sum(parts)) for a, b, parts in rows), notes)

    def caveats(self, start: datetime, end: datetime) -> list[str]:
        """For whoever takes the prices alone, without a meter's history."""
        notes = self._doubts(start, end)
        if self.energy_tiers or any(charge.tiers for charge in self.demand_charges):
            notes.append(
                f"Tariff {self.name}: these prices leave out its later tiers, which are billed "
                "only where the site file names it as a tariff."
            )
        return notes

    def _doubts(self, start: datetime, end: datetime) -> list[str]:
        notes = list(self.notes)
        if self.valid_until is not None and end > self.valid_until:
            notes.append(f"it expired on {self.valid_until:%Y-%m-%d}. Get the current one")
        if self.valid_from is not None and start < self.valid_from:
            notes.append(f"it applies only from {self.valid_from:%Y-%m-%d}")
        return [f"Tariff {self.name}: {note}." for note in notes]
