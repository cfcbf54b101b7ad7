"""Put a fit into the terms of the calibration document."""

from functools import partial

import numpy as np

from scheduler_service.calibration.fitting.fit import Mask
from scheduler_service.calibration.fitting.parameters import HOURS, Parameters
from scheduler_service.calibration.fitting.plant import Plant
from scheduler_service.calibration.fitting.scoring import rmse
from scheduler_service.calibration.judging.posterior import Posterior
from scheduler_service.calibration.readings.observations import Observations
from scheduler_service.calibration.result import (
    Estimate,
    RoughnessGroup,
    SensorFit,
    ValveSetting,
    short,
)
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site


def roughness_groups(parameters: Parameters, posterior: Posterior) -> dict[str, RoughnessGroup]:
    groups = parameters.group_of
    means = np.bincount(groups, parameters.roughness(posterior.x)) / np.bincount(groups)
    return {
        name: RoughnessGroup(
            **posterior.of_factor(n, means[n]).model_dump(),
            prior=short(parameters.group_means[n]),
            pipes=[parameters.pipes[pipe] for pipe in np.flatnonzero(groups == n)],
        )
        for n, name in enumerate(parameters.group_names)
    }


def multipliers(parameters: Parameters, posterior: Posterior) -> dict[str, list[Estimate]]:
    found = _factors(posterior, parameters.hourly)
    return {name: found[n * HOURS :][:HOURS] for n, name in enumerate(parameters.zone_names)}


def tank_areas(plant: Plant, posterior: Posterior) -> dict[str, Estimate]:
    return dict(zip(plant.tanks, _factors(posterior, plant.areas), strict=True))


def valve_settings(site: Site, plant: Plant, posterior: Posterior) -> dict[str, ValveSetting]:
    m_per_pressure = site.network.units.m_per_pressure

    def setting_m(valve: int, x: Floats) -> float:
        return plant.valve_settings(x)[valve] * m_per_pressure

    return {
        name: ValveSetting(
            **posterior.estimate(partial(setting_m, n), [plant.settings.start + n]).model_dump(),
            prior=short(setting * m_per_pressure),
        )
        for n, (name, setting) in enumerate(plant.valves.items())
    }


def _factors(posterior: Posterior, part: slice) -> list[Estimate]:
    return [posterior.of_factor(n, np.exp(posterior.x[n])) for n in range(part.start, part.stop)]


def sensor_fits(
    seen: Observations, used: Mask, offsets: Floats, before: Floats, after: Floats
) -> dict[str, SensorFit]:
    fits = {}
    for column, sensor in enumerate(seen.sensors):
        rows = used[:, column]
        unit, scale = ("m", 1) if sensor.kind == "pressure" else ("L/s", 1000)
        values = seen.values[rows, column] - offsets[column]
        errors = [
            short(scale * rmse(modelled[rows, column] - values)) for modelled in (before, after)
        ]
        fits[sensor.name] = SensorFit(
            unit=unit,
            readings=int(rows.sum()),
            rmse_before=errors[0],
            rmse_after=errors[1],
            offset=short(offsets[column]),
        )
    return fits
