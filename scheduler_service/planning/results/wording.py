"""A plan's costs in words, for the terminal and the pages."""

from collections.abc import Iterator
from functools import partial

from scheduler_service.planning.plan import Plan


def money(amount: float, currency: str | None) -> str:
    return f"{amount:,.2f} {currency or ''}".rstrip()


def costs(plan: Plan) -> Iterator[str]:
    shown = partial(money, currency=plan.currency)
    cost = plan.cost
    extras = {"demand charges": cost.demand_charge, "starts": cost.starts, "carbon": cost.carbon}
    within = " and ".join(
        f"{shown(amount)} for {name}" for name, amount in extras.items() if amount
    )
    yield f"Cost: {shown(cost.total)} for {plan.energy_kwh:,.0f} kWh{within and f', with {within}'}."
    for name, meter in plan.meters.items():
        for peak in meter.demand_charges:
            yield (
                f"Meter {name}, {peak.name}: peak {peak.peak_kw:,.1f} kW, against "
                f"{peak.so_far_kw:,.1f} so far; {shown(peak.cost)}."
            )
    if plan.carbon_kg is not None:
        yield f"Carbon: {plan.carbon_kg:,.0f} kg."
    if (own := plan.baseline) is not None:
        fair = shown(own.cost + own.storage_adjustment)
        yield (
            f"The model's own controls: {shown(own.cost)} for {own.energy_kwh:,.0f} kWh, or {fair} "
            "to end with the same storage."
        )
        if own.saving is not None and (own.cost or cost.total):
            percent = "" if own.saving_percent is None else f" ({own.saving_percent:.1f}%)"
            yield f"Saving: {shown(own.saving)}{percent}."
        if own.violations:
            verdict = "No saving is claimed. " if own.saving is None else ""
            yield f"{verdict}Under its own controls: {own.violations[0].message}"
    if (margin := plan.demand_margin) is not None and margin.extra_cost is not None:
        yield f"Holding with {margin.percent:g}% more or less demand costs {shown(margin.extra_cost)}."
