"""Speeds, valves, sources and fresh water, as rows for the plan report and the operator page."""

from collections.abc import Iterator, Mapping
from datetime import datetime

import numpy as np

from scheduler_service.hydraulics.model.flow_labels import flow_label
from scheduler_service.planning.plan import Plan, PumpPlan
from scheduler_service.planning.results.equipment_wording import (
    licence_words,
    openings,
    spells,
    state_words,
    valve_note,
)
from scheduler_service.planning.results.freshness import Freshness
from scheduler_service.planning.results.wording import money
from scheduler_service.site.model import Site
from scheduler_service.web.charts import Chart
from scheduler_service.web.timeline import Axis, Bar, PumpRow

Table = list[list[str]]


def speed_bars(plan: Plan, pump: PumpPlan, since: datetime) -> list[Bar]:
    """Empty for a pump without a range, or whose speed is not the plan's to set."""
    return [
        Bar((max(start, since), end), speed / max(pump.speed, speed), f"at {speed:.0%}")
        for start, end, speed in spells(plan, (pump.scheduled and pump.speeds) or [])
        if speed and end > since
    ]


def valve_rows(site: Site, plan: Plan, since: datetime) -> dict[str, PumpRow]:
    rows = {}
    for name, valve in plan.valves.items():
        steps = list(zip(valve.states, openings(valve), strict=True))
        bars = [
            Bar((max(start, since), end), height, state_words(state))
            for start, end, (state, height) in spells(plan, steps)
            if end > since
        ]
        rows[name] = PumpRow(site.link_label(name), [], {}, valve_note(valve), bars)
    return rows


def set_point_table(axis: Axis, plan: Plan) -> Table:
    """A row for each span in which a pump with a range keeps one speed."""
    units, rows = axis.site.network.units, []
    for name, pump in plan.pumps.items():
        for start, end, speed in spells(plan, (pump.scheduled and pump.speeds) or []):
            steps = slice(
                plan.step_at(start), round((end - plan.start).total_seconds() / plan.step_s)
            )
            if speed:
                flow = units.show_flow(float(np.mean(pump.flow_lps[steps])) / 1000)
                pressure = units.show_pressure(float(np.mean(pump.discharge_pressure_m[steps])))
                when = axis.words(start, end)
                rows.append([axis.site.link_label(name), f"{speed:.1%}", flow, pressure, when])
    return rows and [["Pump", "Speed", "Flow", "Discharge pressure", "When"], *rows]


def valve_table(axis: Axis, plan: Plan) -> Table:
    rows = []
    for name, valve in plan.valves.items():
        states = "; ".join(
            f"{axis.words(start, end)}: {state_words(state)}"
            for start, end, state in spells(plan, valve.states)
        )
        rows.append([axis.site.link_label(name), valve_note(valve), states])
    return rows and [["Valve", "Switches", "States"], *rows]


def source_table(site: Site, plan: Plan) -> Table:
    rows = [
        [
            site.node_label(name),
            f"{source.volume_m3:,.0f}",
            money(source.cost, plan.currency),
            licence_words(source) or "no limit",
        ]
        for name, source in plan.sources.items()
    ]
    return rows and [["Source", "Planned m³", "Cost", "Licence at the plan's start"], *rows]


def source_charts(axis: Axis, plan: Plan) -> list[Chart]:
    units = axis.site.network.units
    return [
        axis.step_chart(
            f"{axis.site.node_label(name)}, {flow_label(units.flow)}",
            [*plan.step_starts, plan.expires_at],
            [lps / 1000 / units.m3s_per_flow for lps in source.flow_lps],
        )
        for name, source in plan.sources.items()
    ]


def freshness_table(site: Site, runs: Mapping[str, Freshness]) -> Table:
    """`runs` go by who controls them, such as "plan"."""

    def hours(run: Freshness, age_h: float) -> str:
        return f"{'' if run.age.has_settled else 'at least '}{age_h:,.0f} h"

    rows = [["Tank", *(f"{what}, {who}" for what in ("Turnover", "Age") for who in runs)]]
    for name in site.tanks:
        turnovers = (f"{run.turnovers[name]:.0%}" for run in runs.values())
        ages = (hours(run, run.age.tanks_h[name]) for run in runs.values())
        rows.append([site.node_label(name), *turnovers, *ages])
    return rows if runs and site.tanks else []


def freshness_words(runs: Mapping[str, Freshness]) -> Iterator[str]:
    for who, run in runs.items():
        age = run.age
        oldest = f"the oldest water at a customer is {age.oldest_customer_h:,.0f} h old, at "
        oldest += str(age.oldest_customer)
        ending = f"The ages settled after {age.days:.3g} days of repeating it."
        if not age.has_settled:
            ending = (
                f"The ages had not settled at the {age.stopped_by}, after {age.days:.3g} days of "
                "repeating it, so the true ones may be greater."
            )
        yield f"Under the {who}, {oldest if age.oldest_customer else 'no customer draws water'}. {ending}"
