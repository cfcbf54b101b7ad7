"""Measurements made ready for a fit: lined up, screened, and set beside the model as it stands."""

from dataclasses import replace

import numpy as np

from connectors.errors import InputError, list_some
from scheduler_service.calibration import screening
from scheduler_service.calibration.boundary import Boundary, find_boundary
from scheduler_service.calibration.forward import Forward
from scheduler_service.calibration.measurements import Measurements, TooLittleData
from scheduler_service.calibration.observations import line_up
from scheduler_service.calibration.parameters import Parameters
from scheduler_service.calibration.result import Finding
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

_LEAST_READINGS = 8
_INSTANTS = (72, 336)
_ELEMENT_INSTANTS = 60_000  # larger networks get fewer instants


class Study:
    def __init__(self, site: Site, measured: Measurements) -> None:
        self.site, network = site, site.network
        self.measured = measured = _without_impossible_levels(network, measured)
        _require_data(sum(len(series.values) for series in measured.of_kind("pressure", "flow")))
        self.elements = len(network.nodes) + len(network.links)
        instants = int(np.clip(_ELEMENT_INSTANTS / self.elements, *_INSTANTS))
        self.seen = seen = line_up(site, measured, instants)
        self.parameters = Parameters(site, [s.element for s in measured.of_kind("pressure")])
        self.boundary = self._boundary_of(network)
        self.forward = Forward(site, self.parameters, measured, seen, self.boundary)
        self.before = self.forward.predict(self.parameters.prior)
        self.live = np.isfinite(seen.values)
        self.findings = [
            *seen.findings,
            *self._leave_out_guesses(),
            *screening.drop_dead_readings(seen, self.before, self.live),
        ]
        _require_data(int((self.live & ~seen.is_kind("inflow")).sum()))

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

    def predict_with(self, network: Network) -> Floats:
        """A model at the boundary as now settled, or at its own where tanks were not measured."""
        boundary = self.boundary if self.boundary.is_measured else self._boundary_of(network)
        other = replace(self.site, network=network, named_zones=())
        parameters = Parameters(other, [])
        forward = Forward(other, parameters, self.measured, self.seen, boundary)
        return forward.predict(parameters.prior)

    def _leave_out_guesses(self) -> list[Finding]:
        """A wrong speed, valve state or source level would be taken for roughness."""
        findings, unknown = [], self.boundary.unknown
        for name, instants in unknown.items():
            self.live[instants] = False
            share = f"{instants.sum()} of {len(instants)}"
            message = f"{name} is not known at {share} instants, which are left out."
            findings.append(Finding(kind="unknown", sensor=name, message=message))
        if unknown and (self.live & ~self.seen.is_kind("inflow")).sum() < _LEAST_READINGS:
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


def _require_data(count: int) -> None:
    if count < _LEAST_READINGS:
        raise TooLittleData(
            f"There are {count} usable pressure and flow readings, and calibration needs "
            f"{_LEAST_READINGS} or more. A day of them from several gauges serves best."
        )
