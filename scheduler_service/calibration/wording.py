"""A calibration in words and rows of text, in the model's units, for the terminal and the report."""

from scheduler_service.calibration.result import Calibration
from scheduler_service.site.model import Site


def verdict(result: Calibration) -> str:
    if result.held_out is None:
        return "Nothing was held out, so the fit is untested."
    if not result.improved:
        return "The fit is no better than the model before, on readings that it did not see."
    better = "The fit beats the model before, on readings that it did not see"
    if result.suspects_fault:
        return f"{better}, but it may be bent around a fault in the network."
    return f"{better}."


def shown_unit(site: Site, sensor: str) -> tuple[str, float]:
    """Its name, and its size in SI."""
    units = site.network.units
    if sensor.startswith("pressure:"):
        return f"{units.length} of head", units.m_per_length
    return units.flow, units.m3s_per_flow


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
    return rows


def sensor_rows(site: Site, result: Calibration) -> list[list[str]]:
    rows = [["Sensor", "Readings", "RMSE before", "RMSE after", "Unit"]]
    for name, fit in result.sensors.items():
        unit, si_per_unit = shown_unit(site, name)
        scale = (1 if fit.unit == "m" else 1e-3) / si_per_unit
        errors = (
            f"{e * scale:.3f}" if fit.readings else "" for e in (fit.rmse_before, fit.rmse_after)
        )
        rows.append([name, str(fit.readings), *errors, unit])
    return rows
