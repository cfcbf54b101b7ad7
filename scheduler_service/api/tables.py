"""Results as pandas tables. Each is made only when it is asked for."""

from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta, tzinfo

import numpy as np
import pandas as pd
from pydantic import BaseModel

from scheduler_service.api.view import View
from scheduler_service.calibration.calibrator import Calibrated
from scheduler_service.calibration.result import Estimate, PumpHealth, RoughnessGroup, SensorFit
from scheduler_service.forecasting.forecaster import Forecasted
from scheduler_service.hydraulics.model.units import Units
from scheduler_service.hydraulics.solving.simulation import History
from scheduler_service.planning.plan import Plan, Violation
from scheduler_service.planning.results.export import plan_columns
from scheduler_service.planning.results.savings import SavingsRow
from scheduler_service.simulation.scoring.result import Backtest
from scheduler_service.site.model import Site
from scheduler_service.sizing.result import Constraint, Design, Quantity, SizedPipe

Makers = dict[str, Callable[[], pd.DataFrame]]

_LEVELS_EVERY_S = 300


def plan_tables(plan: Plan, site: Site | None) -> Makers:
    view = View.of(site)

    def steps() -> pd.DataFrame:
        columns = plan_columns(plan, site)
        del columns["start"]
        ends = view.times([*plan.step_starts[1:], plan.expires_at])
        return pd.DataFrame(columns | {"end": ends}, index=view.times(plan.step_starts))

    def runs() -> pd.DataFrame:
        listed = [(name, run) for name, pump in plan.pumps.items() for run in pump.runs]
        return pd.DataFrame(
            {
                "pump": [name for name, _ in listed],
                "start": view.times(run.start for _, run in listed),
                "end": view.times(run.end for _, run in listed),
                "why": [run.why for _, run in listed],
            }
        )

    def violations() -> pd.DataFrame:
        table = _rows(Violation, plan.violations)
        return table.assign(time=view.times(table["time"]))

    totals = ["scheduled", "starts", "energy_kwh", "volume_m3", "cost"]
    return {
        "steps": steps,
        "runs": runs,
        "pumps": lambda: _keyed("pump", plan.pumps, totals),
        "violations": violations,
    }


def calibration_tables(fit: Calibrated, site: Site | None) -> Makers:
    view, result = View.of(site), fit.result

    def sensors() -> pd.DataFrame:
        table = _keyed("sensor", result.sensors, SensorFit.model_fields)
        factors = [View().sensor_unit(n)[1] / view.sensor_unit(n)[1] for n in table.index]
        table["rmse_before"] *= factors
        table["rmse_after"] *= factors
        table["offset"] /= [view.sensor_unit(name)[1] for name in table.index]
        return table.assign(unit=[view.sensor_unit(name)[0] for name in table.index])

    def readings() -> pd.DataFrame:
        headers = {name: f"{name} [{view.sensor_unit(name)[0]}]" for name in result.sensors}
        return pd.concat({h: sensor_readings(fit, n, view) for n, h in headers.items()}, axis=1)

    def demand() -> pd.DataFrame:
        hours = {(z, n): e for z, each in result.multipliers.items() for n, e in enumerate(each)}
        index = pd.MultiIndex.from_tuples(list(hours), names=["zone", "hour"])
        return _rows(Estimate, hours.values()).set_index(index)

    def pumps() -> pd.DataFrame:
        health = {name: pump.health for name, pump in result.pumps.items() if pump.health}
        table = _keyed("pump", result.pumps, ["flow_factor", "head_factor"])
        table = table.join(_keyed("pump", health, PumpHealth.model_fields))
        return view.restated(table, flow_lps="flow")

    return {
        "sensors": sensors,
        "readings": readings,
        "roughness": lambda: _keyed("group", result.roughness, RoughnessGroup.model_fields),
        "demand": demand,
        "pumps": pumps,
    }


def sensor_readings(fit: Calibrated, sensor: str, view: View) -> pd.DataFrame:
    """Readings, less their offset, are either `measured` or `dropped` by the screening."""
    seen = fit.seen
    column = [each.name for each in seen.sensors].index(sensor)
    values, used = seen.values[:, column] - fit.result.sensors[sensor].offset, fit.used[:, column]
    series = {
        "measured": np.where(used, values, np.nan),
        "dropped": np.where(used, np.nan, values),
        "before": fit.before[:, column],
        "after": fit.after[:, column],
    }
    times = view.times_after(fit.result.start, seen.time_s - seen.time_s[0])
    return pd.DataFrame(series, index=times) / view.sensor_unit(sensor)[1]


def design_tables(design: Design, units: Units | None) -> Makers:
    view = View(units)

    def pipes() -> pd.DataFrame:
        table = _keyed("pipe", design.pipes, SizedPipe.model_fields)
        return view.restated(table, diameter_mm="diameter", length_m="length")

    def quantities() -> pd.DataFrame:
        table, (unit, size_m) = _rows(Quantity, design.bill_of_quantities), view.unit("length")
        table["cost_per_m"] *= size_m
        table = table.rename(columns={"cost_per_m": f"cost_per_{unit}"}).set_index("option")
        return view.restated(table, diameter_mm="diameter", length_m="length")

    def restated(limit: Constraint) -> Constraint:
        if not limit.unit:
            return limit
        unit, size = view.unit("diameter" if limit.limit == "telescopic" else "pressure")
        if limit.unit == "m/s":
            unit, size = f"{view.unit('length')[0]}/s", view.unit("length")[1]
        amounts = {key: getattr(limit, key) / size for key in ("value", "bound", "margin")}
        return limit.model_copy(update={**amounts, "unit": unit})

    def limits() -> pd.DataFrame:
        table = _rows(Constraint, map(restated, [*design.violations, *design.tightest]))
        return table.rename(columns={"margin": "slack"})

    return {"pipes": pipes, "quantities": quantities, "limits": limits}


def forecast_table(found: Forecasted, zone: tzinfo) -> pd.DataFrame:
    return pd.DataFrame(found.values, index=View(zone=zone).times(found.times))


def backtest_tables(
    result: Backtest, site: Site, runs: Mapping[str, History], local: bool
) -> Makers:
    view = View.of(site if local else None)

    def accounts() -> pd.DataFrame:
        each = {name: getattr(result, name) for name in ("advised", "baseline", "foresight")}
        numbers = [key for key, value in result.advised if isinstance(value, int | float)]
        return _keyed(
            "run", {name: account for name, account in each.items() if account}, numbers
        ).T

    def levels() -> pd.DataFrame:
        span_s = (result.end - result.start) // timedelta(seconds=1)
        time_s, (unit, size_m) = np.arange(0, span_s + 1, _LEVELS_EVERY_S), view.unit("length")
        columns = {
            (name, f"level:{tank} [{unit}]"): np.interp(time_s, run.time_s, level_m) / size_m
            for name, run in runs.items()
            for tank, level_m in zip(site.tanks, run.level_m.T, strict=True)
        }
        return pd.DataFrame(columns, index=view.times_after(result.start, time_s))

    return {
        "accounts": accounts,
        "days": lambda: _rows(SavingsRow, result.days[::-1]).set_index("period"),
        "levels": levels,
    }


def _rows(kind: type[BaseModel], parts: Iterable[BaseModel]) -> pd.DataFrame:
    return pd.DataFrame([dict(part) for part in parts], columns=list(kind.model_fields))


def _keyed(noun: str, parts: Mapping[str, BaseModel], columns: Iterable[str]) -> pd.DataFrame:
    index = pd.Index(list(parts), name=noun, dtype=str)
    return pd.DataFrame([dict(p) for p in parts.values()], index=index, columns=list(columns))
