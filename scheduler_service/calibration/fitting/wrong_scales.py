"""Find a gauge or meter with a wrong unit, scale or sign, before a fit can bend around it.

A sensor far from the model is first kept out of the fit. It is let back in unless one factor on its
readings explains them far better than any believable change to the model does.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from scheduler_service.calibration.fitting.diagnosis import Suspect
from scheduler_service.calibration.fitting.fit import Fit, Mask
from scheduler_service.calibration.readings.observations import Observations
from scheduler_service.hydraulics.model.export_units import export_units
from scheduler_service.hydraulics.model.units import M3S_PER_FLOW_UNIT, Units
from scheduler_service.hydraulics.solving.simulation import Floats

# These are judgements, not measurements.
_NEAR = {"pressure": 1.2, "flow": 1.5}  # times the model's value, or that many times less
_RIGHT = 1.15  # a factor within this is no wrong scale
_NEAR_M = 3.0
_LEAST_READINGS = 3
_LEAST_NOISE_M, _LEAST_NOISE_SHARE = 0.3, 0.05
_CONVINCING_GAIN, _CLEARLY_BETTER = 25.0, 9.0  # in squared standard deviations
_MOST_LEFT = 0.4  # of the misfit, once the factor is applied
_SAME_FACTOR = 0.05
_FLOW_UNITS = ("L/s", "m3/h", "m3/s", "GPM", "ML/d", "MGD", "L/min", "m3/d", "CFS")


def far_sensors(seen: Observations, modelled: Floats, used: Mask) -> list[int]:
    found = []
    for column, sensor in enumerate(seen.sensors):
        rows = _telling(seen.values[:, column], modelled[:, column], used[:, column])
        if sensor.kind in _NEAR and rows.sum() >= min(_LEAST_READINGS, len(rows)):
            values, expected = seen.values[rows, column], modelled[rows, column]
            is_close = sensor.kind == "pressure" and np.median(abs(values - expected)) < _NEAR_M
            if not (is_close or _is_within(np.median(values / expected), _NEAR[sensor.kind])):
                found.append(column)
    return found


def judge(
    fit: Fit, units: Units, fitted: Mask, used: Mask, columns: list[int]
) -> Iterator[Suspect]:
    """The verdicts on these sensors, which had no part in the fit. One that is right gets none."""
    modelled, (slopes, covariance) = fit.forward.predict(fit.x), fit.open_minded(fitted)
    for column in columns:
        sensor, values = fit.seen.sensors[column], fit.seen.values[:, column]
        if not (rows := _telling(values, modelled[:, column], used[:, column])).any():
            continue
        values, expected, moves = values[rows], modelled[rows, column], slopes[rows, column]
        noise = max(fit.sigmas[column], _LEAST_NOISE_M)
        if sensor.kind == "flow":
            noise = _LEAST_NOISE_SHARE * float(np.median(abs(expected)))
        root = np.linalg.cholesky(moves @ covariance @ moves.T + noise**2 * np.eye(len(values)))
        read, model, steady = (
            solve_triangular(root, each, lower=True) for each in (values, expected, 0 * values + 1)
        )
        as_read, (gain, scaled) = ((read - model) ** 2).sum(), _regress(model, read)
        offset_m, shifted = _regress(read - model, steady)
        is_unit = likely_mistake(units, sensor.kind, 1 / gain) is not None
        if sensor.kind == "pressure" and shifted < scaled + _CLEARLY_BETTER * (1 - 2 * is_unit):
            if _explains(as_read, shifted):
                yield Suspect("offset", sensor.name, offset_m, as_read - shifted)
        elif _explains(as_read, scaled) and not _is_within(gain, _RIGHT):
            yield Suspect("scale", sensor.name, 1 / gain, as_read - scaled)


def likely_mistake(units: Units, kind: str, factor: float) -> str | None:
    """What would make a sensor read this many times too much."""
    if abs(factor + 1) < 3 * _SAME_FACTOR:
        return "its sign were wrong"
    if kind == "pressure":
        sizes = {u: units.m_per_pressure_unit[u.lower()] for u in ("m", "psi", "ft", "bar", "kPa")}
        assumed = ("m", units.pressure)
    elif kind == "flow":
        own, _ = export_units(units)["flow"]
        sizes = {u: M3S_PER_FLOW_UNIT[u.lower()] for u in (*_FLOW_UNITS, own)}
        assumed = ("L/s", own)
    else:
        sizes, assumed = {"kW": 1.0, "W": 1e-3, "MW": 1e3}, ("kW", "kW")
    misses = {
        f"it were in {sent} but read as {read}": abs(factor * sizes[sent] / sizes[read] - 1)
        for read in assumed
        for sent in sizes
        if not _is_within(sizes[sent] / sizes[read], _RIGHT)
    }
    nearest = min(misses, key=misses.__getitem__)
    return nearest if misses[nearest] < _SAME_FACTOR * (1 if kind == "pressure" else 3) else None


def _telling(values: Floats, expected: Floats, used: Mask) -> Mask:
    """A ratio means nothing near zero."""
    size = abs(np.nan_to_num(expected))
    return used & (values != 0) & (size > 0.25 * size.mean() + 1e-4)


def _regress(target: Floats, column: Floats) -> tuple[float, float]:
    """The best factor on the column, and the sum of squares that is left."""
    factor = float(target @ column / (column @ column)) or 1e-9
    return factor, float(((target - factor * column) ** 2).sum())


def _explains(before: float, after: float) -> bool:
    return before - after > _CONVINCING_GAIN and after < _MOST_LEFT * before


def _is_within(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor
