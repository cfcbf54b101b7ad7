"""The report of `plan --report`, and the parts of it that the operator page shares."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from connectors.errors import counted
from scheduler_service.planning.plan import Plan, PumpPlan
from scheduler_service.planning.results.cross_check_wording import (
    cross_check_table,
    cross_check_words,
)
from scheduler_service.planning.results.equipment_wording import speed_words
from scheduler_service.planning.results.freshness import Freshness
from scheduler_service.planning.results.wording import costs, money, pressure_words
from scheduler_service.site.model import Site
from scheduler_service.web import equipment
from scheduler_service.web.pages import render
from scheduler_service.web.timeline import Axis, Levels, PumpRow
from tariffs.prices import Price, merge_equal


def plan_report(site: Site, plan: Plan, freshness: Mapping[str, Freshness]) -> str:
    """`freshness` is by who controls the network, such as "plan"."""
    axis = Axis(site, plan.start, plan.expires_at)
    rows = [["Pump", "Starts", "kWh", "Cost", "Runs"]]
    for name, pump in plan.pumps.items():
        runs = ", ".join(axis.words(run.start, run.end) for run in pump.runs)
        rows.append(
            [
                site.link_label(name),
                str(pump.starts),
                f"{pump.energy_kwh:,.0f}",
                money(pump.cost, plan.currency),
                runs,
            ]
        )
    return render(
        "plan.html",
        plan=plan,
        start=plan.start.astimezone(site.zone),
        costs=[*costs(plan), *pressure_words(plan, site)],
        cross_check=list(cross_check_words(plan, site)),
        level_differences=cross_check_table(plan, site),
        timeline=axis.timeline(planned_rows(site, plan)),
        tanks=[axis.tank_chart(name, [("after", predicted(plan, name))]) for name in plan.tanks],
        pumps=rows,
        reasons=run_table(axis, plan, plan.start),
        set_points=equipment.set_point_table(axis, plan),
        valves=equipment.valve_table(axis, plan),
        sources=equipment.source_table(site, plan),
        source_flows=equipment.source_charts(axis, plan),
        freshness=equipment.freshness_table(site, freshness),
        ages=list(equipment.freshness_words(freshness)),
    )


def planned_rows(site: Site, plan: Plan) -> list[PumpRow]:
    pump_rows = [
        PumpRow(
            site.link_label(name),
            merge_equal(step_prices(plan, pump)),
            {"planned": [(run.start, run.end) for run in pump.runs]},
            pump_note(pump),
            equipment.speed_bars(plan, pump, plan.start),
        )
        for name, pump in plan.pumps.items()
    ]
    return [*pump_rows, *equipment.valve_rows(site, plan, plan.start).values()]


def run_table(axis: Axis, plan: Plan, since: datetime) -> equipment.Table:
    """Each run that is not over and has a reason, in order of time."""
    runs = [(run, name) for name, pump in plan.pumps.items() for run in pump.runs]
    rows = [
        [axis.site.link_label(name), axis.words(run.start, run.end), run.why]
        for run, name in sorted(runs, key=lambda each: each[0].start)
        if run.end > since and run.why
    ]
    return rows and [["Pump", "Run", "Why"], *rows]


def step_prices(plan: Plan, pump: PumpPlan) -> list[Price]:
    step = timedelta(seconds=plan.step_s)
    return [
        Price(t, t + step, p) for t, p in zip(plan.step_starts, pump.price_per_kwh, strict=True)
    ]


def predicted(plan: Plan, tank: str) -> Levels:
    return [t.timestamp() for t in (*plan.step_starts, plan.expires_at)], plan.tanks[tank].level_m


def pump_note(pump: PumpPlan) -> str:
    hours = sum((run.end - run.start).total_seconds() for run in pump.runs) / 3600
    starts = counted(pump.starts, "start")
    if not pump.scheduled:
        return f"{hours:.1f} h, own controls"
    speeds = speed_words(pump)
    return f"{hours:.1f} h, {starts}{speeds and f', at {speeds}'}"
