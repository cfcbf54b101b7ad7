"""Measurements made ready for a fit: lined up, screened, and set beside the model as it stands."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from connectors.errors import InputError, list_some
from scheduler_service.calibration.fitting import screening
from scheduler_service.calibration.fitting.forward import Forward
from scheduler_service.calibration.fitting.parameters import Parameters
from scheduler_service.calibration.readings.boundary import Boundary, find_boundary
from scheduler_service.calibration.readings.measurements import Measurements, Series, TooLittleData
from scheduler_service.calibration.readings.observations import line_up
from scheduler_service.calibration.readings.set_points import with_tied_links
from scheduler_service.calibration.result import Finding
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

_LEAST_READINGS, _LEAST_SPANS = 8, 12
_INSTANTS = (72, 336)
_ELEMENT_INSTANTS = 60_000  # larger networks get fewer instants


class Study:
    def __init__(self, site: Site, measured: Measurements, fits_plant: bool = False) -> None:
        self.site, network = site, site.network
        measured = _without_impossible_levels(network, measured)
        self.measured = measured = with_tied_links(network, measured)
        self.elements = len(network.nodes) + len(network.links)
        instants = int(np.clip(_ELEMENT_INSTANTS / self.elements, *_INSTANTS))
        self.seen = seen = line_up(site, measured, instants)
        self.live = np.isfinite(seen.values)
        self.require_data()
        gauges = [series.element for series in measured.of_kind("pressure")]
        self.parameters = Parameters(site, gauges)
        if fits_plant:
            self.parameters = Parameters(site, gauges, site.calibration.plant, seen.time_s[-1])
        self.boundary = self._boundary_of(network)
        self.forward = Forward(site, self.parameters, measured, seen, self.boundary)
        self.before = self.forward.predict(self.parameters.prior)
        self.findings = [
            *seen.findings,
            *self._leave_out_guesses(),
            *screening.drop_dead_readings(seen, self.before, self.live),
        ]
        self.require_data()

    @property
    def known_instants(self) -> NDArray[np.bool_]:
        """Those at which no speed, valve or source level is a guess."""
        return ~np.any([np.zeros(len(self.live), bool), *self.boundary.unknown.values()], axis=0)

    def require_data(self, because: str = "") -> None:
        """Raises TooLittleData."""
        if not self._has_enough():
            count = int((self.live & ~self.seen.is_kind("inflow")).sum())
            raise TooLittleData(
                f"{because}There are {count} usable pressure and flow readings, and calibration needs "
                f"{_LEAST_READINGS} or more. Without those it needs half a day of tank levels, at "
                "least hourly. Two days from several gauges serve best."
            )

    def _has_enough(self) -> bool:
        is_inflow = self.seen.is_kind("inflow")
        spans = self.live[:, is_inflow].any(axis=1).sum()
        return bool(self.live[:, ~is_inflow].sum() >= _LEAST_READINGS or spans >= _LEAST_SPANS)

    def pressure_error_m(self) -> float | None:
        """The median over instants of the gauges' RMS error, which no one spike can move."""
        errors_m = np.where(self.live, self.before - self.seen.values, np.nan)
        errors_m = errors_m[:, self.seen.is_kind("pressure")]
        errors_m = errors_m[np.isfinite(errors_m).any(axis=1)]
        return float(np.median(np.sqrt(np.nanmean(errors_m**2, axis=1)))) if errors_m.size else None

    def follow(self, network: Network) -> None:
        """Let the tanks and links that nobody measured behave as in that model."""
        self.boundary = self._boundary_of(network)
        self.forward.set_boundary(self.boundary.states)

    def predict_with(self, network: Network, readings: Sequence[tuple[str, str]] = ()) -> Floats:
        """A model at the boundary as now settled, or at its own where tanks were not measured.

        `readings` are the kinds and places to give, if not the sensors'.
        """
        boundary = self.boundary if self.boundary.is_measured else self._boundary_of(network)
        other = replace(self.site, network=network, named_zones=())
        sensors = [
            Series(*each, np.empty(0), np.empty(0)) for each in readings
        ] or self.seen.sensors
        parameters, seen = Parameters(other, []), replace(self.seen, sensors=sensors)
        values = Forward(other, parameters, self.measured, seen, boundary).predict(parameters.prior)
        for column, sensor in enumerate(sensors):
            if sensor.kind == "inflow":  # those readings go by the site's own areas
                areas_m2 = [
                    n.tanks[sensor.element].mean_area_m2 for n in (self.site.network, network)
                ]
                values[:, column] *= areas_m2[0] / areas_m2[1]
        return values

    def with_inferred_valves(self) -> Measurements:
        """The measurements, with the states that the fit found for valves and pipes that had none."""
        known, links = (
            {series.element for series in self.measured.of_kind("valve")},
            self.boundary.links,
        )
        states = self.boundary.states[:, self.boundary.states.shape[1] - len(links) :]
        inferred = [
            Series("valve", name, self.seen.time_s, each)
            for name, each in zip(links, states.T, strict=True)
            if name not in known and name not in self.site.pumps
        ]
        return replace(self.measured, series=[*self.measured.series, *inferred])

    def network_at(self, x: Floats) -> Network:
        return parse_network(self.parameters.write(x).inp).equipped_like(self.site.network)

    def _leave_out_guesses(self) -> list[Finding]:
        """A wrong speed, valve state or source level would be taken for roughness."""
        findings, unknown = [], self.boundary.unknown
        for name, instants in unknown.items():
            self.live[instants] = False
            share = f"{instants.sum()} of {len(instants)}"
            message = f"{name} is not known at {share} instants, which are left out."
            findings.append(Finding(kind="unknown", sensor=name, message=message))
        if unknown and not self._has_enough():
            raise TooLittleData(
                f"Readings of {list_some(list(unknown))} are missing for nearly all that time, and "
                "a guess would bend the roughness. Add them, as columns of a file or as sensors. "
                "For a pump or valve that ran on the model's own controls, set scheduled = false."
            )
        for name in self.measured.advised:
            message = f"Where {name} was not measured, it is taken to have been as planned."
            findings.append(Finding(kind="advised", sensor=name, message=message))
        return findings

    def _boundary_of(self, network: Network) -> Boundary:
        return find_boundary(self.site, network, self.measured, self.seen.time_s)


def _without_impossible_levels(network: Network, measured: Measurements) -> Measurements:
    kept = []
    for series in measured.series:
        if series.kind == "level":
            fine = [
                network.tanks[series.element].is_plausible(level_m) for level_m in series.values
            ]
            if sum(fine) < len(fine) / 2:
                raise InputError(
                    f"{series.name} lies outside the tank's range. Give the depth of water, with its unit."
                )
            series = replace(series, time_s=series.time_s[fine], values=series.values[fine])
        kept.append(series)
    return replace(measured, series=kept)
