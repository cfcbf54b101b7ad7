"""Put a fit into the terms of the calibration document."""

import numpy as np

from connectors.errors import list_some
from scheduler_service.calibration.diagnosis import Suspect
from scheduler_service.calibration.fit import Fit, Linearised, Mask
from scheduler_service.calibration.measurements import Measurements
from scheduler_service.calibration.observations import Observations
from scheduler_service.calibration.parameters import HOURS
from scheduler_service.calibration.result import Estimate, Finding, RoughnessGroup, SensorFit
from scheduler_service.calibration.scoring import rmse
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

_ON_BOUND = 2e-3  # of the range


def estimates(
    fit: Fit, linear: Linearised
) -> tuple[dict[str, RoughnessGroup], dict[str, list[Estimate]]]:
    parameters = fit.parameters
    size, groups = len(parameters.prior), parameters.group_count
    x, prior_variance = fit.x[:size], np.diag(parameters.covariance)
    readings, priors = np.split(linear.jacobian, [len(linear.weights)])
    # Each value is judged by itself: that similar pipes should err alike is no evidence.
    precision = np.append(1 / prior_variance, (priors[:, size:] ** 2).sum(axis=0))
    variance = np.diag(np.linalg.inv(readings.T @ readings + np.diag(precision)))[:size]
    determined = variance < prior_variance / 4
    on_bound = np.minimum(x - parameters.lower, parameters.upper - x) < _ON_BOUND * (
        parameters.upper - parameters.lower
    )
    means = np.bincount(parameters.group_of, parameters.roughness(x)) / np.bincount(
        parameters.group_of
    )
    values = np.append(means, np.exp(x[groups:]))
    spreads = np.sqrt(variance) * values
    found = [
        Estimate(
            value=_short(values[n]),
            uncertainty=_short(spreads[n]),
            determined=bool(determined[n]),
            on_bound=bool(on_bound[n]),
        )
        for n in range(size)
    ]
    roughness = {
        name: RoughnessGroup(
            **found[n].model_dump(),
            prior=_short(parameters.group_means[n]),
            pipes=[parameters.pipes[pipe] for pipe in np.flatnonzero(parameters.group_of == n)],
        )
        for n, name in enumerate(parameters.group_names)
    }
    return roughness, {
        name: found[groups + n * HOURS :][:HOURS] for n, name in enumerate(parameters.zone_names)
    }


def sensor_fits(
    seen: Observations, used: Mask, offsets: Floats, before: Floats, after: Floats
) -> dict[str, SensorFit]:
    fits = {}
    for column, sensor in enumerate(seen.sensors):
        rows = used[:, column]
        unit, scale = ("m", 1) if sensor.kind == "pressure" else ("L/s", 1000)
        values = seen.values[rows, column] - offsets[column]
        errors = [
            _short(scale * rmse(modelled[rows, column] - values)) for modelled in (before, after)
        ]
        fits[sensor.name] = SensorFit(
            unit=unit,
            readings=int(rows.sum()),
            rmse_before=errors[0],
            rmse_after=errors[1],
            offset=_short(offsets[column]),
        )
    return fits


def spike_findings(
    site: Site, measured: Measurements, seen: Observations, spikes: Mask
) -> list[Finding]:
    findings = []
    for sensor, rows in zip(seen.sensors, spikes.T, strict=True):
        if rows.any() and sensor.kind != "inflow":
            when = list_some(
                f"{measured.moment(t).astimezone(site.zone):%a %H:%M}" for t in seen.time_s[rows]
            )
            message = f"{sensor.name} spikes at {when}. That is left out."
            findings.append(Finding(kind="spike", sensor=sensor.name, message=message))
    return findings


def describe_suspect(site: Site, suspect: Suspect) -> Finding:
    units, name = site.network.units, suspect.element
    sensor = None if suspect.kind == "closed" else f"pressure:{name}"
    if suspect.kind == "offset":
        way = "high" if suspect.size > 0 else "low"
        message = (
            f"{sensor} reads about {units.show_length(abs(suspect.size))} of head too {way} at every flow. "
            "Check the gauge's zero and the junction's elevation. The offset is kept out of the model."
        )
    elif suspect.kind == "leak":
        message = (
            f"The readings look like a leak of about {suspect.size / units.m3s_per_flow:.3g} {units.flow}, "
            f"nearest to the gauge at {name}. Look for it before you trust this calibration."
        )
    else:
        message = (
            f"The readings look like a closed valve in or near pipe {name}. "
            "Check it before you trust this calibration."
        )
    return Finding(kind=suspect.kind, sensor=sensor, message=message)


def _short(value: float) -> float:
    return float(f"{value:.5g}")
