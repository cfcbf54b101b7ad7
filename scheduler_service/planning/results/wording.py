"""A plan's costs in words, for the terminal and the pages."""

from collections.abc import Iterator
from functools import partial

from scheduler_service.planning.formulation.problem import CUT_OFF_M
from scheduler_service.planning.plan import Baseline, Plan, PressureExtreme, Pressures
from scheduler_service.site.model import Site


def money(amount: float, currency: str | None) -> str:
    return f"{amount:,.2f} {currency or ''}".rstrip()


def costs(plan: Plan) -> Iterator[str]:
    shown = partial(money, currency=plan.currency)
    cost = plan.cost
    extras = {
        "demand charges": cost.demand_charge,
        "starts": cost.starts,
        "carbon": cost.carbon,
        "water": cost.water,
        "changes of speed": cost.speed_changes,
    }
    within = " and ".join(
        f"{shown(amount)} for {name}" for name, amount in extras.items() if amount
    )
    yield f"Cost: {shown(cost.total)} for {plan.energy_kwh:,.0f} kWh{within and f', with {within}'}."
    if (bound := plan.search.lower_bound) is not None:
        yield (
            f"No valid schedule on these steps costs less than {shown(bound)}, so this one is within "
            f"{plan.search.gap_percent:.2g}% of the cheapest."
            if plan.search.gap_percent
            else "It is proven to be the cheapest valid schedule on these steps."
        )
    for name, meter in plan.meters.items():
        for peak in meter.demand_charges:
            yield (
                f"Meter {name}, {peak.name}: peak {peak.peak_kw:,.1f} kW, against "
                f"{peak.so_far_kw:,.1f} so far; {shown(peak.cost)}."
            )
    if plan.carbon_kg is not None:
        yield f"Carbon: {plan.carbon_kg:,.0f} kg."
    if (own := plan.baseline) is not None:
        yield from _against_own_controls(plan, own)
    if (margin := plan.demand_margin) is not None and margin.extra_cost is not None:
        yield f"Holding with {margin.percent:g}% more or less demand costs {shown(margin.extra_cost)}."


def _against_own_controls(plan: Plan, own: Baseline) -> Iterator[str]:
    shown = partial(money, currency=plan.currency)
    if own.cost or plan.cost.total:
        yield (
            f"The model's own controls: {shown(own.cost)} for {own.energy_kwh:,.0f} kWh, or "
            f"{shown(own.cost + own.storage_adjustment)} to end with the same storage."
        )
        if own.saving is not None:
            percent = "" if own.saving_percent is None else f" ({own.saving_percent:.1f}%)"
            yield f"Saving: {shown(own.saving)}{percent}."
    else:
        yield f"The model's own controls: {own.energy_kwh:,.0f} kWh."
        if (saved_kwh := own.energy_saving_kwh) is not None:
            percent = (
                "" if own.energy_saving_percent is None else f" ({own.energy_saving_percent:.1f}%)"
            )
            yield f"Saving: {saved_kwh:,.0f} kWh{percent}, with the difference in storage counted in."
    verdict = "No saving is claimed. " if own.saving is None else ""
    if own.caveat:
        yield verdict + own.caveat
    if own.violations:
        yield f"{'' if own.caveat else verdict}Under its own controls: {own.violations[0].message}"


def pressure_words(plan: Plan, site: Site) -> Iterator[str]:
    def extreme(at: PressureExtreme) -> str:
        head = (
            "cut off"
            if at.pressure_m < -CUT_OFF_M
            else site.network.units.show_pressure(at.pressure_m)
        )
        return (
            f"{head} at {site.node_label(at.junction)} ({at.time.astimezone(site.zone):%a %H:%M})"
        )

    for label, found in (
        ("Pressure", plan.pressures),
        ("Pressure under the own controls", plan.baseline and plan.baseline.pressures),
    ):
        if isinstance(found, Pressures):
            yield f"{label}: lowest {extreme(found.lowest)}, highest {extreme(found.highest)}."
