"""Fit each pump's efficiency to metered power, once the fit has settled its flow and head."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from scheduler_service.calibration.fitting.diagnosis import Suspect
from scheduler_service.calibration.fitting.study import Study
from scheduler_service.calibration.readings.measurements import Series
from scheduler_service.calibration.result import Estimate
from scheduler_service.hydraulics.solving.simulation import Floats

# These are judgements, not measurements. Each is of a logarithm, or a share of the usual power.
_ALL_SD, _OWN_SD, _OTHER_LOAD_SD, _NOISE = 0.1, 0.1, 0.1, 0.02
_METER_SD = 0.015  # no number of readings averages this out
_BOUNDS = np.log([0.5, 1.25])
_BELIEVABLE = (0.6, 2.5)  # times the modelled power
_LEAST_READINGS = 4


@dataclass(frozen=True)
class Efficiencies:
    factors: dict[str, Estimate]  # on the curve, for each metered pump that ran
    suspects: list[Suspect]


def fit_efficiencies(study: Study, pump_kw: dict[str, Floats], known: np.ndarray) -> Efficiencies:
    """`pump_kw` is the power at the curve's efficiency. `known` are the instants to go by."""
    factors: dict[str, Estimate] = {}
    suspects = []
    # A pump's own reading comes last, and so overrules its meter's.
    for series in sorted(study.seen.powers, key=lambda s: s.element not in study.site.meters):
        pumps, metered_kw = _pumps_and_power(study, series)
        modelled_kw = np.column_stack([pump_kw[name] for name in pumps])
        rows = known & np.isfinite(metered_kw) & np.isfinite(modelled_kw).all(axis=1)
        metered_kw, modelled_kw = metered_kw[rows], modelled_kw[rows]
        if (runs := modelled_kw.sum(axis=1) > 0).sum() < _LEAST_READINGS:
            continue
        ratio = float(np.median(metered_kw[runs] / modelled_kw[runs].sum(axis=1)))
        if not _BELIEVABLE[0] < ratio < _BELIEVABLE[1]:
            suspects.append(Suspect("scale", series.name, ratio, np.inf))
            continue
        found = zip(pumps, _regress(metered_kw, modelled_kw), modelled_kw.any(axis=0), strict=True)
        factors |= {name: estimate for name, estimate, has_run in found if has_run}
    return Efficiencies(factors, suspects)


def _pumps_and_power(study: Study, series: Series) -> tuple[tuple[str, ...], Floats]:
    """Less the other load that the site gives for that meter."""
    if (meter := study.site.meters.get(series.element)) is None:
        return (series.element,), series.values
    others_kw = [meter.other_load_kw.at(study.measured.moment(t)) for t in series.time_s]
    return meter.pumps, series.values - others_kw


def _regress(metered_kw: Floats, modelled_kw: Floats) -> list[Estimate]:
    """The last unknown is a steady load that the site does not list."""
    count, total_kw = modelled_kw.shape[1], modelled_kw.sum(axis=1)
    usual_kw = np.median(total_kw[total_kw > 0])
    root = np.linalg.inv(np.linalg.cholesky(_ALL_SD**2 + _OWN_SD**2 * np.eye(count)))

    def residuals(x: Floats) -> Floats:
        errors = (modelled_kw @ np.exp(-x[:-1]) - metered_kw) / usual_kw + x[-1]
        softened = np.sign(errors) * np.sqrt(9 * np.log1p((errors / _NOISE / 3) ** 2))  # Cauchy's
        return np.concatenate([softened, root @ x[:-1], x[-1:] / _OTHER_LOAD_SD])

    lower, upper = (np.append(np.full(count, b), np.inf * np.sign(b)) for b in _BOUNDS)
    solved = least_squares(residuals, np.zeros(count + 1), bounds=(lower, upper))
    variances = np.diag(np.linalg.inv(solved.jac.T @ solved.jac))[:-1] + _METER_SD**2
    return [
        Estimate.of(np.exp(x), np.exp(x) * variance**0.5, variance < _OWN_SD**2 / 4, bool(bound))
        for x, variance, bound in zip(solved.x, variances, solved.active_mask, strict=False)
    ]
