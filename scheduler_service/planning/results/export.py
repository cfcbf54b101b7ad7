"""A plan as a table."""

from collections.abc import Iterator, Sequence

from connectors.tables.export import format_csv
from connectors.times import format_utc
from scheduler_service.planning.plan import Plan, PumpPlan


def running_shares(plan: Plan, pump: PumpPlan) -> list[float]:
    """The part of each step for which a pump runs: 0 or 1, unless it is on its own controls."""
    shares = [0.0] * len(plan.step_starts)
    for run in pump.runs:
        first, last = ((t - plan.start).total_seconds() / plan.step_s for t in (run.start, run.end))
        for step in range(int(first), min(len(shares), int(last) + 1)):
            shares[step] += min(last, step + 1) - max(first, step)
    return shares


def plan_csv(plan: Plan) -> str:
    """A row for each step, with the tank levels at its start and at its end."""
    columns = dict(_columns(plan))
    return format_csv([list(columns), *zip(*columns.values(), strict=True)])


def _columns(plan: Plan) -> Iterator[tuple[str, Sequence[str | float]]]:
    times = [format_utc(moment) for moment in (*plan.step_starts, plan.expires_at)]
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
        yield f"level:{name} [m]", tank.level_m[:-1]
        yield f"end_level:{name} [m]", tank.level_m[1:]
    for name, pump in plan.pumps.items():
        if pump.speeds is not None:
            yield f"speed:{name}", pump.speeds
            yield f"flow:{name} [L/s]", pump.flow_lps
            yield f"discharge_pressure:{name} [m]", pump.discharge_pressure_m
    for name, valve in plan.valves.items():
        yield f"valve:{name}", valve.states
    for name, source in plan.sources.items():
        yield f"source:{name} [L/s]", source.flow_lps
    if not plan.feasible:
        yield "warning", ["NOT FEASIBLE"] * (len(times) - 1)
