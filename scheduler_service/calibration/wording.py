"""A calibration in words and rows of text, in the model's units, for the terminal and the report."""

from collections.abc import Iterator

from connectors.errors import list_some
from scheduler_service.calibration.result import Calibration, Estimate, PumpFit, TankErrors
from scheduler_service.hydraulics.model.flow_labels import flow_label
from scheduler_service.site.model import Site

Rows = list[list[str]]  # the first is the heading; there are none if there is nothing to show

_UNKNOWN = "not determined"
_TELLING_SDS = 2  # a smaller change may be the fit's own error


def verdict(result: Calibration) -> str:
    if result.held_out is None:
        return "Nothing was held out, so the fit is untested."
    if not result.improved:
        return "The fit is no better than the model before, on readings that it did not see."
    better = "The fit beats the model before, on readings that it did not see"
    if result.suspects_fault:
        return f"{better}, but it may be bent around a fault in the network."
    return f"{better}, but it is not to be believed." if result.doubts else f"{better}."


def refusal(result: Calibration) -> str:
    """Why the daemon does not adopt this fit."""
    if result.suspects_fault:
        why = "Not adopted, because the readings point to a leak or a closed valve."
    elif result.doubts:
        why = "Not adopted, because the fit is not to be believed."
    elif result.held_out is None:
        why = "Not adopted: there were too few readings to test it on."
    else:
        why = "Not adopted: on held-out readings it is no better than the model in use."
    return " ".join([why, *result.doubts])


def left_out(site: Site, result: Calibration) -> Iterator[str]:
    names = [
        sensor_label(site, f.sensor) for f in result.findings if f.kind == "scale" and f.sensor
    ]
    if names:
        yield f"Left out for a wrong unit, scale or sign: {list_some(names)}."


def sensor_label(site: Site, sensor: str) -> str:
    """Its name in files and findings, and the site's label for its place if there is one."""
    kind, _, element = sensor.partition(":")
    labels = site.node_labels if kind in ("pressure", "level", "inflow") else site.link_labels
    return f"{sensor} ({labels[element]})" if element in labels else sensor


def has_moved(estimate: Estimate, prior: float = 1.0) -> bool:
    """Whether the data show that it differs from the model's value."""
    return estimate.determined and abs(estimate.value - prior) > _TELLING_SDS * estimate.uncertainty


def shown_unit(site: Site, sensor: str) -> tuple[str, float]:
    """Its name, and its size in SI."""
    units = site.network.units
    if sensor.startswith("pressure:"):
        return f"{units.length} of head", units.m_per_length
    return flow_label(units.flow), units.m3s_per_flow


def error_rows(site: Site, result: Calibration) -> list[list[str]]:
    units = site.network.units
    rows = [["Readings", "Count", "MAPE before", "MAPE after", "Pressure RMSE before", "after"]]
    for name, errors in (("held out", result.held_out), ("all", result.all_data)):
        if errors is not None:
            mapes = (f"{mape:.2%}" for mape in (errors.mape_before, errors.mape_after))
            rmses_m = (errors.pressure_rmse_before_m, errors.pressure_rmse_after_m)
            rmses = (
                "" if m is None else f"{m / units.m_per_length:.3f} {units.length}" for m in rmses_m
            )
            rows.append([name, str(errors.readings), *mapes, *rmses])
    has_pressures = result.all_data.pressure_rmse_before_m is not None
    return rows if has_pressures else [row[:-2] for row in rows]


def sensor_rows(site: Site, result: Calibration) -> list[list[str]]:
    rows = [["Sensor", "Readings", "RMSE before", "RMSE after", "Unit"]]
    for name, fit in result.sensors.items():
        unit, si_per_unit = shown_unit(site, name)
        scale = (1 if fit.unit == "m" else 1e-3) / si_per_unit
        errors = (
            f"{e * scale:.3f}" if fit.readings else "" for e in (fit.rmse_before, fit.rmse_after)
        )
        rows.append([sensor_label(site, name), str(fit.readings), *errors, unit])
    return rows


def level_rows(site: Site, result: Calibration) -> Rows:
    if (levels := result.levels_ahead) is None:
        return []
    units = site.network.units

    def cells(errors: TankErrors) -> list[str]:
        each_m = errors.rmse_before_m, errors.rmse_after_m
        return [f"{m / units.m_per_length:.2f} {units.length}" for m in each_m]

    rows = [[site.node_label(name), *cells(tank)] for name, tank in levels.tanks.items()]
    rows += [["all tanks", *cells(levels)]] if len(rows) > 1 else []
    return [[f"Level up to {min(levels.hours, 24):.0f} h ahead", "RMSE before", "after"], *rows]


def tank_rows(site: Site, result: Calibration) -> Rows:
    rows = [
        [site.node_label(name), _percent(area.value - 1, area, "+.1f")]
        for name, area in result.tank_areas.items()
    ]
    return [["Tank", "Area against the model's"], *rows] if rows else []


def valve_rows(site: Site, result: Calibration) -> Rows:
    units, rows = site.network.units, []
    for name, valve in result.valve_settings.items():
        prior, value, spread = (
            m / units.m_per_pressure for m in (valve.prior, valve.value, valve.uncertainty)
        )
        fitted = _qualified(f"{value:.1f} ± {max(spread, 0.1):.1f}", valve)
        rows.append([site.link_label(name), f"{prior:.1f}", fitted])
    return [["Valve", f"Setting in the model, {units.pressure}", "Fitted"], *rows] if rows else []


def pump_rows(site: Site, result: Calibration) -> Rows:
    """`pump_notes` explains them."""
    units, currency = site.network.units, f", {result.currency}" if result.currency else ""
    flow = flow_label(units.flow)
    heading = ["Pump", "Hours a day", f"Flow, {flow}", "Head lost", "Efficiency lost"]
    heading += ["kWh/m³", "From best flow", f"Wear a year{currency}"]
    rows = [
        [site.link_label(name), *_pump_cells(pump, 1e-3 / units.m3s_per_flow)]
        for name, pump in result.pumps.items()
    ]
    return [heading, *rows] if rows else []


def pump_notes(result: Calibration) -> Iterator[str]:
    ran = [pump for pump in result.pumps.values() if pump.health]
    if ran and (result.doubts or result.suspects_fault):
        yield "This fit is in doubt, and so are these figures."
    if ran:
        yield (
            "Losses are against the curves in your model file, ± one standard deviation. A year's "
            "wear supposes that the pump runs as it did in this period."
        )
    if any(pump.efficiency is None for pump in ran):
        yield (
            "* Assumed. Where power is not metered, a pump is taken to draw what a new one would "
            "at that flow."
        )
    if any(pump.efficiency and not pump.efficiency.determined for pump in ran):
        yield (
            "An efficiency is not determined where the meter cannot tell that pump from its other "
            "loads. Its kWh/m³ is then a rough figure."
        )


def _pump_cells(pump: PumpFit, flow_per_lps: float) -> list[str]:
    if (health := pump.health) is None:
        return ["did not run", *[""] * 6]
    mark, efficiency = "" if pump.efficiency else "*", "not metered"
    if pump.efficiency and health.efficiency_loss_percent is not None:
        efficiency = _percent(health.efficiency_loss_percent / 100, pump.efficiency)
    flow, off_best = health.flow_lps * flow_per_lps, health.off_best_flow_percent
    return [
        f"{health.hours_per_day:.1f}",
        f"{flow:.3g}" if flow < 100 else f"{flow:,.0f}",
        _percent(health.head_loss_percent / 100, pump.head),
        efficiency,
        f"{health.kwh_per_m3:.3f}{mark}",
        "no curve" if off_best is None else f"{off_best:+z.0f}%",
        _wear(pump, mark),
    ]


def _wear(pump: PumpFit, mark: str) -> str:
    """No sum is put on a loss that may be the fit's own error."""
    assert pump.health is not None
    if not (pump.efficiency or pump.head).determined:
        return _UNKNOWN
    if not any(e and has_moved(e) and e.value < 1 for e in (pump.head, pump.efficiency)):
        return "none found"
    if (cost := pump.health.wear_cost_per_year) is None:
        return f"{pump.health.wear_kwh_per_year:,.0f} kWh{mark}"
    return f"{cost:,.0f}{mark}"


def _percent(share: float, estimate: Estimate, style: str = ".1f") -> str:
    value = round(100 * share, 1) + 0.0  # which leaves no negative zero
    return _qualified(f"{value:{style}} ± {max(100 * estimate.uncertainty, 0.1):.1f}%", estimate)


def _qualified(text: str, estimate: Estimate) -> str:
    if estimate.on_bound:
        return f"{text}, on its bound"
    return text if estimate.determined else _UNKNOWN
