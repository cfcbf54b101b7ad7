"""The report of `backtest --report`."""

from datetime import datetime, timedelta

import numpy as np

from scheduler_service.hydraulics.solving.simulation import History
from scheduler_service.planning.formulation.problem import find_runs
from scheduler_service.simulation.backtest.freshness import freshness
from scheduler_service.simulation.backtest.run import Backtested
from scheduler_service.simulation.backtest.wording import (
    account_rows,
    breach_lines,
    control_rows,
    verdict,
)
from scheduler_service.site.model import Site
from scheduler_service.web.pages import render
from scheduler_service.web.timeline import Axis, Levels, PumpRow, Timeline

_MOST_POINTS, _MOST_EVENTS = 700, 1000


def backtest_report(site: Site, done: Backtested) -> str:
    result = done.result
    axis, zone = Axis(site, result.start, result.end), site.zone
    prices = {
        tariff: tariff.priced(result.start, result.end, site.fallback_price).prices
        for tariff in {pump.tariff for pump in site.pumps.values()}
    }

    def timeline(run: History) -> Timeline:
        pump_rows = []
        for (name, pump), kw in zip(site.pumps.items(), run.pump_kw.T, strict=True):
            runs = find_runs(kw[:-1] > 0, run.time_s)
            spans = [
                (result.start + timedelta(seconds=a), result.start + timedelta(seconds=b))
                for a, b in runs
            ]
            note = f"{sum(b - a for a, b in runs) / 3600:.0f} h in {len(runs)} runs"
            pump_rows.append(PumpRow(name, prices[pump.tariff], {"planned": spans}, note))
        return axis.timeline(pump_rows)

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
        ages=ages,
        age_notes=age_notes,
        control=control_rows(result),
        tanks=[
            axis.tank_chart(
                name, [("before", levels(done.baseline, n)), ("after", levels(done.advised, n))]
            )
            for n, name in enumerate(site.tanks)
        ],
        advised=timeline(done.advised),
        baseline=timeline(done.baseline),
        events=[["Time", "Event"], *events],
    )
