"""The report of `backtest --report`."""

from datetime import datetime, timedelta

import numpy as np

from scheduler_service.hydraulics.editing.controls import Run
from scheduler_service.hydraulics.solving.simulation import CLOSED, History
from scheduler_service.planning.formulation.problem import find_runs
from scheduler_service.simulation.backtest.freshness import freshness
from scheduler_service.simulation.backtest.run import Backtested
from scheduler_service.simulation.backtest.wording import (
    account_rows,
    breach_lines,
    control_rows,
    verdict,
)
from scheduler_service.simulation.plant.operation import Operation
from scheduler_service.site.model import Site
from scheduler_service.web.pages import render
from scheduler_service.web.savings_report import day_tables
from scheduler_service.web.timeline import Axis, Levels, PumpRow, Span, Timeline

_MOST_POINTS, _MOST_EVENTS = 700, 1000


def backtest_report(site: Site, done: Backtested) -> str:
    result = done.result
    axis, zone = Axis(site, result.start, result.end), site.zone
    prices = {
        tariff: tariff.priced(result.start, result.end, site.fallback_price).prices
        for tariff in {pump.tariff for pump in site.pumps.values()}
    }

    truth = done.plants[0].truth
    faults = [
        (style, place, (window.start, min(window.end, result.end)))
        for style, place, window in (
            *(("trip", trip.pump, trip.window) for trip in truth.trips),
            *(("burst", burst.junction, burst.window) for burst in truth.bursts),
        )
        if window.start < result.end
    ]

    def marks(tank: str) -> list[tuple[str, Levels]]:
        """A box over the tank's band for each trip and burst."""
        low_m, high_m = site.tanks[tank].min_level_m, site.tanks[tank].max_level_m
        return [
            (
                style,
                ([t.timestamp() for t in (a, b, b, a, a)], [low_m, low_m, high_m, high_m, low_m]),
            )
            for style, _, (a, b) in faults
        ]

    def spans(runs: list[Run]) -> dict[str, list[Span]]:
        first = result.start
        return {
            "planned": [
                (first + timedelta(seconds=a), first + timedelta(seconds=b)) for a, b in runs
            ]
        }

    def timeline(run: History, operation: Operation) -> Timeline:
        rows = []
        for (name, pump), kw in zip(site.pumps.items(), run.pump_kw.T, strict=True):
            runs = find_runs(kw[:-1] > 0, run.time_s)
            note = f"{sum(b - a for a, b in runs) / 3600:.0f} h in {len(runs)} runs"
            speeds = [each.value for each in operation.settings.get(name, ()) if each.value]
            if pump.speed_range and speeds:
                ends = dict.fromkeys(f"{pick(speeds):.0%}" for pick in (min, max))
                note += f", {' to '.join(ends)}"
            tripped = [span for style, place, span in faults if (style, place) == ("trip", name)]
            shown = spans(runs) | {"trip": tripped}
            rows.append(PumpRow(site.link_label(name), prices[pump.tariff], shown, note))
        for name in site.scheduled_valves:
            runs = find_runs(operation.values_at(name, run.time_s)[:-1] != CLOSED, run.time_s)
            note = f"open for {sum(b - a for a, b in runs) / 3600:.0f} h"
            rows.append(PumpRow(site.link_label(name), rows[0].prices, spans(runs), note))
        for style, place, span in faults:
            if style == "burst":
                rows.insert(0, PumpRow("Burst", rows[0].prices, {style: [span]}, f"at {place}"))
        return axis.timeline(rows)

    def levels(run: History, column: int) -> Levels:
        """The highest and lowest of each stretch, so that no excursion is thinned away."""
        level_m = run.level_m[:, column]
        stretches = np.array_split(np.arange(len(level_m)), min(len(level_m), _MOST_POINTS // 2))
        rows = np.unique(
            [s[pick(level_m[s])] for s in stretches for pick in (np.argmin, np.argmax)]
        )
        return (result.start.timestamp() + run.time_s[rows]).tolist(), level_m[rows].tolist()

    events = (
        [f"{datetime.fromisoformat(event['time']).astimezone(zone):%d %b %H:%M}", event["message"]]
        for event in done.events[:_MOST_EVENTS]
    )
    ages, age_notes = freshness(site, done)
    return render(
        "backtest.html",
        result=result,
        start=result.start.astimezone(zone),
        end=result.end.astimezone(zone),
        verdict=list(verdict(result)),
        accounts=account_rows(site, result),
        breaches=breach_lines(result),
        equipment="Pumps and valves" if site.scheduled_valves else "Pumps",
        ages=ages,
        age_notes=age_notes,
        control=control_rows(result),
        days=day_tables(result.days[::-1], with_basis=False),
        faults=[(style, style) for style in dict.fromkeys(style for style, _, _ in faults)],
        tanks=[
            axis.tank_chart(
                name,
                [
                    *marks(name),
                    ("before", levels(done.baseline, n)),
                    ("after", levels(done.advised, n)),
                ],
            )
            for n, name in enumerate(site.tanks)
        ],
        advised=timeline(done.advised, done.plants[0].operation),
        baseline=timeline(done.baseline, done.plants[1].operation),
        events=[["Time", "Event"], *events],
    )
