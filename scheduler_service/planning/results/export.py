"""A plan as a table."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from connectors.tables.export import format_csv, format_time
from scheduler_service.hydraulics.model.export_units import export_units
from scheduler_service.planning.plan import Plan, PumpPlan
from scheduler_service.site.model import Site

Column = Sequence[datetime | str | float]


def running_shares(plan: Plan, pump: PumpPlan) -> list[float]:
    """The part of each step for which a pump runs: 0 or 1, unless it is on its own controls."""
    shares = [0.0] * len(plan.step_starts)
    for run in pump.runs:
        first, last = ((t - plan.start).total_seconds() / plan.step_s for t in (run.start, run.end))
        for step in range(int(first), min(len(shares), int(last) + 1)):
            shares[step] += min(last, step + 1) - max(first, step)
    return shares


def plan_csv(plan: Plan, site: Site | None = None) -> str:
    """`plan_columns` as CSV."""
    columns, zone = plan_columns(plan, site), site.zone if site else None
    rows = (
        [format_time(cell, zone) if isinstance(cell, datetime) else cell for cell in row]
        for row in zip(*columns.values(), strict=True)
    )
    return format_csv([list(columns), *rows])


def plan_columns(plan: Plan, site: Site | None = None) -> dict[str, Column]:
    """A value for each step, with the tank levels at its start and at its end.

    They are in metres, L/s and UTC. Given the site, they are in its model's units and on its clock.
    """
    return dict(_columns(plan, site))


def _columns(plan: Plan, site: Site | None) -> Iterator[tuple[str, Column]]:
    held, wanted = export_units(None), export_units(site.network.units if site else None)

    def measured(name: str, quantity: str, values: list[float]) -> tuple[str, Column]:
        unit, si_per_unit = wanted[quantity]
        factor = held[quantity][1] / si_per_unit
        return f"{name} [{unit}]", [round(value * factor, 6) for value in values]

    zone = site.zone if site else UTC
    times = [moment.astimezone(zone) for moment in (*plan.step_starts, plan.expires_at)]
    yield "start", times[:-1]
    yield "end", times[1:]
    for name, pump in plan.pumps.items():
        shares = running_shares(plan, pump)
        yield f"pump:{name}", [int(s) if s in (0, 1) else round(s, 3) for s in shares]
    prices = {name: pump.price_per_kwh for name, pump in plan.pumps.items()}
    if len(set(map(tuple, prices.values()))) == 1:
        yield "price_per_kwh", next(iter(prices.values()))
    else:
        yield from ((f"price_per_kwh:{name}", values) for name, values in prices.items())
    for name, tank in plan.tanks.items():
        yield measured(f"level:{name}", "level", tank.level_m[:-1])
        yield measured(f"end_level:{name}", "level", tank.level_m[1:])
    for name, pump in plan.pumps.items():
        if pump.speeds is not None:
            yield f"speed:{name}", pump.speeds
            yield measured(f"flow:{name}", "flow", pump.flow_lps)
            yield measured(f"discharge_pressure:{name}", "pressure", pump.discharge_pressure_m)
    for name, valve in plan.valves.items():
        yield f"valve:{name}", valve.states
    for name, source in plan.sources.items():
        yield measured(f"source:{name}", "flow", source.flow_lps)
    if not plan.feasible:
        yield "warning", ["NOT FEASIBLE"] * (len(times) - 1)
