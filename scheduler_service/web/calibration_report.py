"""The report of `calibrate --report`."""

from datetime import timedelta

import numpy as np

from scheduler_service.calibration import wording
from scheduler_service.calibration.calibrator import Calibrated
from scheduler_service.calibration.result import Estimate
from scheduler_service.site.model import Site
from scheduler_service.web.change_map import change_map
from scheduler_service.web.charts import Chart, Trace, chart
from scheduler_service.web.pages import render


def calibration_report(site: Site, calibrated: Calibrated) -> str:
    result = calibrated.result
    return render(
        "calibration.html",
        result=result,
        start=result.start.astimezone(site.zone),
        end=result.end.astimezone(site.zone),
        verdict=wording.verdict(result),
        cautions=[*result.doubts, *wording.left_out(site, result)],
        errors=wording.error_rows(site, result),
        levels=wording.level_rows(site, result),
        pumps=wording.pump_rows(site, result),
        pump_notes=list(wording.pump_notes(result)),
        map=change_map(site, result),
        tanks=wording.tank_rows(site, result),
        valves=wording.valve_rows(site, result),
        sensors=wording.sensor_rows(site, result),
        has_inflows=calibrated.seen.is_kind("inflow").any(),
        sensor_charts=[_sensor_chart(site, calibrated, n) for n in range(len(result.sensors))],
        demand_charts=[_demand_chart(*zone) for zone in result.multipliers.items()],
    )


def _sensor_chart(site: Site, calibrated: Calibrated, column: int) -> Chart:
    time_s, sensor = calibrated.seen.time_s, calibrated.seen.sensors[column]
    unit, si_per_unit = wording.shown_unit(site, sensor.name)
    offset = calibrated.result.sensors[sensor.name].offset
    values, used = calibrated.seen.values[:, column] - offset, calibrated.used[:, column]
    series = {
        "before": calibrated.before[:, column],
        "after": calibrated.after[:, column],
        "measured": np.where(used, values, np.nan),
        "dropped": np.where(used, np.nan, values),
    }
    style = "%a %H:%M" if np.ptp(time_s) < 6 * 86400 else "%d %b"
    origin = calibrated.result.start - timedelta(seconds=time_s[0])
    labels = [
        (at_s, (origin + timedelta(seconds=at_s)).astimezone(site.zone).strftime(style))
        for at_s in time_s[np.arange(4) * len(time_s) // 4]
    ]
    traces = [Trace(name, time_s, y / si_per_unit) for name, y in series.items()]
    name = wording.sensor_label(site, sensor.name)
    return chart(f"{name}, {unit}{', less its offset' if offset else ''}", traces, labels)


def _demand_chart(zone: str, hours: list[Estimate]) -> Chart:
    x, values = np.arange(len(hours)), np.array([hour.value for hour in hours])
    spreads = np.array([hour.uncertainty for hour in hours])
    traces = [
        Trace("band", np.append(x, x[::-1]), np.append(values + spreads, (values - spreads)[::-1])),
        Trace("before", x, np.ones(len(hours))),
        Trace("after", x, values),
        Trace("dropped", x, np.where([hour.on_bound for hour in hours], values, np.nan)),
    ]
    determined = sum(hour.determined for hour in hours)
    title = f"{zone}: {determined} of {len(hours)} hours determined"
    return chart(title, traces, [(hour, f"{hour:02}:00") for hour in (0, 6, 12, 18)])
