"""The savings document: each day's account, and their sums by month and to date."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from itertools import groupby, pairwise
from typing import Literal

from pydantic import BaseModel

BillBasis = Literal["metered", "partly metered", "modelled", "simulated"]
DemandBasis = Literal["flow meters", "some flow meters", "tank levels", "patterns", "simulated"]

_LONGEST_LISTED_GAP = timedelta(days=400)  # a longer one comes of a wrong clock


class DayPeak(BaseModel):
    """What one day's highest demand would cost for its whole billing period."""

    charge: str  # the meter, the demand charge and the billing period
    share: float  # of that period, which the day covers
    cost: float
    own_cost: float


class DayBill(BaseModel):
    """Energy and water, as the plant ran and under its own controls."""

    bill: float
    own_bill: float
    storage_adjustment: float  # what the own controls would pay to gain as much stored water
    energy_kwh: float
    own_energy_kwh: float
    peaks: list[DayPeak] = []


class Day(BaseModel):
    """One day on the site's clock, as the journal holds it. It may gain fields, but lose none."""

    day: date
    currency: str | None = None
    hours: float = 24.0
    bills: DayBill | None = None  # None where it is left out
    left_out: str | None = None  # why
    bill_basis: BillBasis | None = None
    demand_basis: DemandBasis | None = None
    followed_share: float | None = None  # None where no pump reports
    notes: list[str] = []


class SavingsRow(BaseModel):
    """A day, a month or all of them. Amounts are absent where no day counts."""

    period: str
    cost: float | None = None
    own_cost: float | None = None  # with `storage_adjustment`
    saving: float | None = None
    saving_percent: float | None = None
    followed_share: float | None = None
    storage_adjustment: float | None = None
    demand_charge: float | None = None  # within `cost`; a day has none
    own_demand_charge: float | None = None
    energy_kwh: float | None = None
    own_energy_kwh: float | None = None
    days_counted: int = 0
    days_left_out: int = 0
    bill_basis: BillBasis | None = None
    demand_basis: DemandBasis | None = None  # of a day
    left_out: str | None = None
    notes: list[str] = []


class Savings(BaseModel):
    currency: str | None
    total: SavingsRow
    months: list[SavingsRow]  # the latest first, like the days
    days: list[SavingsRow]


def sum_up(accounts: Iterable[Day], currency: str | None) -> Savings:
    """Of two accounts of one day, the earlier given stands, unless it left the day out."""
    by_date: dict[date, Day] = {}
    for each in accounts:
        if each.day not in by_date or (each.bills and not by_date[each.day].bills):
            by_date[each.day] = each
    for before, after in pairwise(sorted(by_date)):
        for n in range(1, (after - before).days if after - before < _LONGEST_LISTED_GAP else 0):
            missed = before + timedelta(days=n)
            by_date[missed] = Day(day=missed, left_out="The service was not running.")
    days = [_in_currency(by_date[day], currency) for day in sorted(by_date, reverse=True)]
    highest: dict[str, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    for peak in (peak for day in days if day.bills for peak in day.bills.peaks):
        ours, theirs = highest[peak.charge]
        highest[peak.charge] = max(ours, peak.cost), max(theirs, peak.own_cost)
    months = groupby(days, lambda each: f"{each.day:%Y-%m}")
    return Savings(
        currency=currency,
        total=_row("total", days, highest),
        months=[_row(month, list(its_days), highest) for month, its_days in months],
        days=[_day_row(day) for day in days],
    )


def _in_currency(day: Day, currency: str | None) -> Day:
    if day.bills is None or (day.currency or "").upper() == (currency or "").upper():
        return day
    why = f"Its prices were in {day.currency or 'no named currency'}, unlike today's."
    return day.model_copy(update={"bills": None, "left_out": why})


def _day_row(day: Day) -> SavingsRow:
    own = {"left_out", "notes", "demand_basis", "followed_share"}
    return _row(day.day.isoformat(), [day], None).model_copy(update=day.model_dump(include=own))


def _row(
    period: str, days: Sequence[Day], highest: dict[str, tuple[float, float]] | None
) -> SavingsRow:
    """`highest` is what each demand charge costs in full, as run and under the own controls."""
    counted, bills = [day for day in days if day.bills], [day.bills for day in days if day.bills]
    if not bills:
        return SavingsRow(period=period, days_left_out=len(days))
    charge = own_charge = None
    if highest and (peaks := [peak for each in bills for peak in each.peaks]):
        charge = round(sum(peak.share * highest[peak.charge][0] for peak in peaks), 2)
        own_charge = round(sum(peak.share * highest[peak.charge][1] for peak in peaks), 2)
    adjustment = sum(each.storage_adjustment for each in bills)
    cost = sum(each.bill for each in bills) + (charge or 0)
    own_cost = sum(each.own_bill for each in bills) + adjustment + (own_charge or 0)
    known = [(day.followed_share, day.hours) for day in counted if day.followed_share is not None]
    followed = sum(s * h for s, h in known) / sum(h for _, h in known) if known else None
    bases = {day.bill_basis for day in counted}
    return SavingsRow(
        period=period,
        cost=round(cost, 2),
        own_cost=round(own_cost, 2),
        saving=round(own_cost - cost, 2) + 0.0,  # never "-0.00"
        saving_percent=round(100 * (own_cost - cost) / own_cost, 1) + 0.0 if own_cost > 0 else None,
        followed_share=None if followed is None else round(followed, 3),
        storage_adjustment=round(adjustment, 2) + 0.0,
        demand_charge=charge,
        own_demand_charge=own_charge,
        energy_kwh=round(sum(each.energy_kwh for each in bills), 1),
        own_energy_kwh=round(sum(each.own_energy_kwh for each in bills), 1),
        days_counted=len(counted),
        days_left_out=len(days) - len(counted),
        bill_basis=bases.pop() if len(bases) == 1 else "partly metered",
    )
