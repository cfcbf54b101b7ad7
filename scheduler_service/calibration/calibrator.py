"""Calibrate a site's model: study the data, fit, and judge on what was held out."""

import time
from dataclasses import dataclass

import numpy as np

from connectors.errors import InputError, suggest
from scheduler_service.calibration.fitting.findings import describe_suspect, spike_findings
from scheduler_service.calibration.fitting.fit import Mask
from scheduler_service.calibration.fitting.fitter import FitOptions, Fitter
from scheduler_service.calibration.fitting.scoring import Score, hold_out, is_improved
from scheduler_service.calibration.fitting.study import Study
from scheduler_service.calibration.judging import health, write_up
from scheduler_service.calibration.judging.doubts import doubts
from scheduler_service.calibration.judging.efficiency import fit_efficiencies
from scheduler_service.calibration.judging.level_forecast import compare_levels
from scheduler_service.calibration.judging.posterior import Posterior
from scheduler_service.calibration.readings.measurements import Measurements
from scheduler_service.calibration.readings.observations import Observations
from scheduler_service.calibration.result import Calibration, Finding, PumpFit
from scheduler_service.hydraulics.editing.adjustment import Adjusted
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.search import continuous
from scheduler_service.site.model import Site

ALGORITHMS = ("auto", *continuous.CALIBRATION_ALGORITHMS)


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
    study = Study(site, measured, fits_plant=fit_options.algorithm == "auto")
    fitter, seen, parameters = Fitter(study, fit_options, began), study.seen, study.parameters
    held, held_from_s = hold_out(seen, study.live, site.calibration.hold_out, rng)
    trained_x, fit, used = fitter.run(held, rng), fitter.fit, fitter.used
    fit.x = parameters.plant.evened(fit.x)
    trained, after = (study.forward.predict(parameters.usual(x)) for x in (trained_x, fit.x))
    offsets = fit.offsets() * np.isin(range(len(seen.sensors)), list(fit.misplaced))
    before, levels = study.predict_with(in_use := in_use or site.network), None
    all_data = Score(seen, used, offsets).compare(before, after)
    held_out = (
        Score(seen, held & used, offsets).compare(before, trained) if (held & used).any() else None
    )
    if held_from_s is not None:
        models = in_use, study.network_at(trained_x)
        levels = compare_levels(site, study.with_inferred_valves(), held_from_s, *models)
    posterior = Posterior(fit, fit.linearise(used, afresh=fit_options.algorithm != "auto"))
    pumps, power_findings = _pumps(study, posterior, fit.x)
    result = Calibration(
        site=site.name,
        start=study.measured.moment(seen.time_s[0]),
        end=study.measured.moment(seen.time_s[-1]),
        algorithm=fit_options.algorithm,
        evaluations=study.forward.runs,
        elapsed_s=round(time.monotonic() - began, 2),
        head_loss=site.network.head_loss,
        improved=is_improved(held_out or all_data, levels),
        all_data=all_data,
        held_out=held_out,
        levels_ahead=levels,
        sensors=write_up.sensor_fits(seen, used, offsets, before, after),
        roughness=write_up.roughness_groups(parameters, posterior),
        multipliers=write_up.multipliers(parameters, posterior),
        pumps=pumps,
        tank_areas=write_up.tank_areas(parameters.plant, posterior),
        valve_settings=write_up.valve_settings(site, parameters.plant, posterior),
        findings=[*_findings(study, fitter), *power_findings],
        currency=site.currency,
    )
    result = result.model_copy(update={"doubts": list(doubts(site, result))})
    efficiencies = {name: pump.efficiency.value for name, pump in pumps.items() if pump.efficiency}
    return Calibrated(result, parameters.write(fit.x, efficiencies), seen, used, before, after)


def _findings(study: Study, fitter: Fitter) -> list[Finding]:
    findings = [*study.findings, *fitter.findings]
    findings += spike_findings(study.site, study.measured, study.seen, fitter.spikes)
    if fitter.fit.is_cut_short:
        message = "The fit was stopped before it settled. Allow it more."
        findings.append(Finding(kind="search", sensor=None, message=message))
    return findings


def _pumps(
    study: Study, posterior: Posterior, x: Floats
) -> tuple[dict[str, PumpFit], list[Finding]]:
    if not study.parameters.plant.pumps:
        return {}, []
    duties, known = health.duties(study, study.network_at(x)), study.known_instants
    powers = fit_efficiencies(study, {name: duty.power_kw for name, duty in duties.items()}, known)
    fits = {
        name: health.pump_fit(study, posterior, name, duty, known, powers.factors.get(name))
        for name, duty in duties.items()
    }
    return fits, [describe_suspect(study.site, each) for each in powers.suspects]
