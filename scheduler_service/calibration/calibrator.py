"""Calibrate a site's model: study the data, fit, and judge on what was held out."""

import time
from dataclasses import dataclass

import numpy as np

from connectors.errors import InputError, suggest
from scheduler_service.calibration.fit import Mask
from scheduler_service.calibration.fitter import FitOptions, Fitter
from scheduler_service.calibration.measurements import Measurements
from scheduler_service.calibration.observations import Observations
from scheduler_service.calibration.result import Calibration, Finding
from scheduler_service.calibration.scoring import Score, hold_out
from scheduler_service.calibration.study import Study
from scheduler_service.calibration.write_up import (
    estimates,
    sensor_fits,
    spike_findings,
)
from scheduler_service.hydraulics.editing.adjustment import Adjusted
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.search import continuous
from scheduler_service.site.model import Site

ALGORITHMS = ("auto", *continuous.CALIBRATION_ALGORITHMS)
_REAL_GAIN = 0.05


@dataclass(frozen=True)
class Calibrated:
    result: Calibration
    model: Adjusted
    seen: Observations
    used: Mask
    before: Floats  # by instant and sensor, like the next
    after: Floats


def check_algorithm(name: str) -> str:
    if name.lower() not in ALGORITHMS:
        raise InputError(f"{name!r} is not a calibration algorithm. {suggest(name, ALGORITHMS)}")
    return name.lower()


def calibrate(
    site: Site, measured: Measurements, fit_options: FitOptions, in_use: Network | None = None
) -> Calibrated:
    """Fit from the site's own model. "Before" is `in_use`, if another has been in service."""
    began, rng = time.monotonic(), np.random.default_rng(fit_options.seed)
    study = Study(site, measured)
    fitter, seen = Fitter(study, fit_options, began), study.seen
    held = hold_out(seen, study.live, site.calibration.hold_out, rng)
    trained_x, fit = fitter.run(held, rng), fitter.fit
    used, trained, after = fitter.used, *map(study.forward.predict, (trained_x, fit.x))
    offsets = fit.offsets() * np.isin(range(len(seen.sensors)), list(fit.misplaced))
    before = study.predict_with(in_use or site.network)
    all_data = Score(seen, used, offsets).compare(before, after)
    held_out = (
        Score(seen, held & used, offsets).compare(before, trained) if (held & used).any() else None
    )
    judged = held_out or all_data
    findings = [*study.findings, *fitter.findings]
    findings += spike_findings(site, study.measured, seen, fitter.spikes)
    if fit.is_cut_short:
        message = "The fit was stopped before it settled. Allow it more."
        findings.append(Finding(kind="search", sensor=None, message=message))
    roughness, multipliers = estimates(
        fit, fit.linearise(used, afresh=fit_options.algorithm != "auto")
    )
    result = Calibration(
        site=site.name,
        start=study.measured.moment(seen.time_s[0]),
        end=study.measured.moment(seen.time_s[-1]),
        algorithm=fit_options.algorithm,
        evaluations=study.forward.runs,
        elapsed_s=round(time.monotonic() - began, 2),
        head_loss=site.network.head_loss,
        improved=judged.mape_after < (1 - _REAL_GAIN) * judged.mape_before,
        all_data=all_data,
        held_out=held_out,
        sensors=sensor_fits(seen, used, offsets, before, after),
        roughness=roughness,
        multipliers=multipliers,
        findings=findings,
    )
    return Calibrated(result, study.parameters.write(fit.x), seen, used, before, after)
