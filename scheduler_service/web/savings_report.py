"""The savings to date: in words, as tables, and as a report to file."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime
from itertools import groupby

from connectors.errors import counted
from connectors.tables.export import format_csv
from scheduler_service.planning.results.savings import Savings, SavingsRow
from scheduler_service.planning.results.wording import money
from scheduler_service.site.model import Site
from scheduler_service.web.pages import render

_AMOUNTS = ("Bill", "Own controls", "Saving", "Saving, %", "Advice followed")


def headline(savings: Savings) -> list[str]:
    """The verdict, and then what qualifies it."""
    total = savings.total
    if not savings.days:
        return ["No day is complete yet.", "Each day is accounted for shortly after its midnight."]
    left_out = f"{counted(total.days_left_out, 'day')} left out, for the reasons given by day."
    if total.saving is None:
        return ["No saving is claimed.", left_out]
    percent = "" if total.saving_percent is None else f" ({abs(total.saving_percent):.1f}%)"
    return [
        f"{'Saved' if total.saving >= 0 else 'Lost'} {money(abs(total.saving), savings.currency)}"
        f"{percent} in {counted(total.days_counted, 'day')}, against the plant's own controls.",
        f"The bill was {money(total.cost or 0, savings.currency)}, and is {total.bill_basis}. "
        f"The own controls would have cost about {money(total.own_cost or 0, savings.currency)}, "
        "by the model's estimate.",
        "The pumps do not report, so it is not known whether the advice was followed."
        if total.followed_share is None
        else f"The advice was followed for {_share(total.followed_share)} of the time.",
        *([left_out] if total.days_left_out else []),
    ]


def month_rows(savings: Savings) -> list[list[str]]:
    has_charges = savings.total.demand_charge is not None
    charges = ["Demand charges in bill", "in own controls"] * has_charges
    rows = [["Month", *_AMOUNTS, *charges, "Days counted", "Days left out"]]
    for row in (*savings.months, savings.total):
        charges = [_amount(row.demand_charge), _amount(row.own_demand_charge)] * has_charges
        days = str(row.days_counted), str(row.days_left_out)
        month = (
            "Total" if row is savings.total else f"{date.fromisoformat(f'{row.period}-01'):%b %Y}"
        )
        rows.append([month, *_amounts(row), *charges, *days])
    return rows


def day_tables(days: Sequence[SavingsRow], with_basis: bool = True) -> dict[str, object]:
    """For the macro in `savings_days.html`. A remark that several days share is given once."""
    numbers: dict[str, int] = defaultdict(lambda: len(numbers) + 1)
    most = max((abs(day.saving or 0) for day in days), default=0) or 1
    months = [
        (
            month,
            [
                {
                    "day": f"{date.fromisoformat(day.period):%a %d %b}",
                    "left_out": day.left_out,
                    "amounts": _with_stored_water(
                        _amounts(day), _amount(day.storage_adjustment, "+")
                    ),
                    "bar": (day.saving or 0) / most,
                    "basis": [day.bill_basis, day.demand_basis] * with_basis,
                    "notes": ", ".join(str(numbers[note]) for note in day.notes)
                    if with_basis
                    else " ".join(day.notes),
                }
                for day in its_days
            ],
        )
        for month, its_days in groupby(days, lambda d: f"{date.fromisoformat(d.period):%B %Y}")
    ]
    return {
        "amounts": _with_stored_water(_AMOUNTS, "of which stored water"),
        "basis": ["Bill is", "Demand from"] * with_basis,
        "months": months,
        "notes": list(numbers),
    }


def savings_report(site: Site, savings: Savings, now: datetime) -> str:
    saving = savings.total.saving
    return render(
        "savings.html",
        name=site.name,
        savings=savings,
        ends=[
            f"{date.fromisoformat(day.period):%a %d %b %Y}"
            for day in savings.days[-1:] + savings.days[:1]
        ],
        now=now.astimezone(site.zone),
        style="waiting" if saving is None else "ok" if saving >= 0 else "degraded",
        headline=headline(savings),
        months=month_rows(savings),
        days=day_tables(savings.days),
    )


def savings_csv(savings: Savings) -> str:
    """The days, the months and the total, each kind with the earliest first."""
    kinds = {"day": savings.days, "month": savings.months, "total": [savings.total]}
    table: list[list[str | float]] = [["kind", "currency", *SavingsRow.model_fields]]
    for kind, rows in kinds.items():
        for row in reversed(rows):
            cells = (row.model_dump() | {"notes": " ".join(row.notes)}).values()
            table.append([kind, *("" if c is None else c for c in (savings.currency, *cells))])
    return format_csv(table)


def _with_stored_water(amounts: Sequence[str], stored_water: str) -> list[str]:
    """Beside the own controls' cost, of which it is a part."""
    return [*amounts[:2], stored_water, *amounts[2:]]


def _amounts(row: SavingsRow) -> list[str]:
    percent = "n/a" if row.saving_percent is None else f"{row.saving_percent:.1f}"
    amounts = map(_amount, (row.cost, row.own_cost, row.saving))
    return [*amounts, percent, _share(row.followed_share)]


def _amount(value: float | None, sign: str = "") -> str:
    return "n/a" if value is None else f"{value:{sign},.2f}"


def _share(share: float | None) -> str:
    """100% only if it is all."""
    return "n/a" if share is None else f"{share if share == 1 else min(share, 0.99):.0%}"
