"""Calibrate a site's model: line the data up, screen it, fit, diagnose, and judge on what was held out."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from connectors.errors import InputError, suggest
from scheduler_service.calibration import diagnosis, screening
from scheduler_service.calibration.boundary import Boundary, find_boundary
from scheduler_service.calibration.fit import Fit, Mask
from scheduler_service.calibration.forward import Forward
from scheduler_service.calibration.measurements import Measurements, TooLittleData
from scheduler_service.calibration.observations import Observations, line_up
from scheduler_service.calibration.parameters import Parameters
from scheduler_service.calibration.result import Calibration, Finding
from scheduler_service.calibration.scoring import Score, hold_out
from scheduler_service.calibration.write_up import (
    describe_suspect,
    estimates,
    sensor_fits,
    spike_findings,
)
from scheduler_service.hydraulics.adjustment import Adjusted
from scheduler_service.hydraulics.network import Network
from scheduler_service.hydraulics.reader import parse_network
from scheduler_service.hydraulics.simulation import Floats
from scheduler_service.search import continuous
from scheduler_service.search.continuous.task import Task
from scheduler_service.site.model import Site

ALGORITHMS = ("auto", *continuous.CALIBRATION_ALGORITHMS)
LEAST_READINGS = 8
_INSTANTS = (72, 336)
_ELEMENT_INSTANTS = 60_000  # larger networks get fewer instants
_CLOSURE_ELEMENT_SOLVES = 8e6
_MOST_CORRECTIONS = 6
_STALLED_MAPE, _RESCUE_EVALUATIONS = 0.1, 2000
_REAL_GAIN = 0.05


@dataclass(frozen=True, kw_only=True)
class Effort:
    algorithm: str = "auto"
    time_limit_s: float | None = None  # None: the site's
    max_evaluations: int | None = None
    seed: int = 0
    should_stop: Callable[[], bool] = bool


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
    site: Site, measured: Measurements, effort: Effort, in_use: Network | None = None
) -> Calibrated:
    """Fit from the site's own model. "Before" is `in_use`, if another has been in service."""
    return _Session(site, measured, effort).run(in_use)


def pressure_error_m(site: Site, measured: Measurements) -> float | None:
    """The median over instants of the gauges' RMS error, which no one spike can move."""
    session = _Session(site, measured, Effort())
    errors_m = np.where(session.used, session.before - session.seen.values, np.nan)[
        :, session.seen.is_kind("pressure")
    ]
    errors_m = errors_m[np.isfinite(errors_m).any(axis=1)]
    return float(np.median(np.sqrt(np.nanmean(errors_m**2, axis=1)))) if errors_m.size else None


class _Session:
    def __init__(self, site: Site, measured: Measurements, effort: Effort) -> None:
        self._site, self._effort, self._began = site, effort, time.monotonic()
        self._limit_s = effort.time_limit_s or site.calibration.time_limit_s
        self._share = 1.0  # of the budget, at which the present stage must stop
        network = site.network
        self._measured = measured = _without_impossible_levels(network, measured)
        _require_data(sum(len(series.values) for series in measured.of_kind("pressure", "flow")))
        self._elements = len(network.nodes) + len(network.links)
        self.seen = seen = line_up(
            site, measured, int(np.clip(_ELEMENT_INSTANTS / self._elements, *_INSTANTS))
        )
        self._parameters = Parameters(site, [s.element for s in measured.of_kind("pressure")])
        self._boundary = find_boundary(site, network, measured, seen.time_s)
        self._forward = Forward(site, self._parameters, measured, seen, self._boundary)
        self._fit = Fit(self._parameters, seen, self._forward, self._is_spent)
        self.before, self._live = self._forward.predict(self._fit.x), np.isfinite(seen.values)
        dead = screening.drop_dead_readings(seen, self.before, self._live)
        self._findings = [*seen.findings, *dead]
        self._spikes = np.zeros_like(self._live)
        _require_data(int((self._live & ~seen.is_kind("inflow")).sum()))

    @property
    def used(self) -> Mask:
        return self._live & ~self._spikes

    def run(self, in_use: Network | None) -> Calibrated:
        site, seen, fit = self._site, self.seen, self._fit
        rng, is_auto = np.random.default_rng(self._effort.seed), self._effort.algorithm == "auto"
        held = hold_out(seen, self._live, site.calibration.hold_out, rng)
        if is_auto:
            self._share = 0.65
            self._least_squares(self._live & ~held, rng)
        else:
            self._share = 0.9
            self._population(self._live & ~held)
        trained_x = fit.x.copy()
        if is_auto and held.any():
            self._share = 0.85
            self._correct(self._live)
        used, trained, after = self.used, *map(self._forward.predict, (trained_x, fit.x))
        offsets = fit.offsets() * np.isin(range(len(seen.sensors)), list(fit.misplaced))
        before = self._predict_with(in_use or site.network)
        all_data = Score(seen, used, offsets).compare(before, after)
        held_out = (
            Score(seen, held & used, offsets).compare(before, trained)
            if (held & used).any()
            else None
        )
        judged = held_out or all_data
        self._findings += spike_findings(site, self._measured, seen, self._spikes)
        if fit.is_cut_short:
            self._findings.append(
                Finding(
                    kind="search",
                    sensor=None,
                    message="The fit was stopped before it settled. Allow it more.",
                )
            )
        roughness, multipliers = estimates(fit, fit.linearise(used, afresh=not is_auto))
        result = Calibration(
            site=site.name,
            start=self._measured.moment(seen.time_s[0]),
            end=self._measured.moment(seen.time_s[-1]),
            algorithm=self._effort.algorithm,
            evaluations=self._forward.runs,
            elapsed_s=round(time.monotonic() - self._began, 2),
            head_loss=site.network.head_loss,
            improved=judged.mape_after < (1 - _REAL_GAIN) * judged.mape_before,
            all_data=all_data,
            held_out=held_out,
            sensors=sensor_fits(seen, used, offsets, before, after),
            roughness=roughness,
            multipliers=multipliers,
            findings=self._findings,
        )
        return Calibrated(result, self._parameters.write(fit.x), seen, used, before, after)

    def _is_spent(self) -> bool:
        most = self._effort.max_evaluations or math.inf
        out_of_time = time.monotonic() - self._began > self._share * self._limit_s
        return out_of_time or self._forward.runs >= self._share * most or self._effort.should_stop()

    def _least_squares(self, training: Mask, rng: np.random.Generator) -> None:
        fit = self._fit
        fit.solve(training)
        score = Score(self.seen, training, 0 * fit.offsets())
        if score.mape(self._forward.predict(fit.x)) > max(
            _STALLED_MAPE, score.mape(self.before) / 2
        ):
            self._rescue(training, rng)
        for _ in range(
            0 if self._boundary.is_measured else 2
        ):  # unmeasured tanks move with the model
            if not self._is_spent():
                self._boundary = self._boundary_of(parse_network(self._parameters.write(fit.x).inp))
                self._forward.set_boundary(self._boundary.states)
                fit.solve(training)
        self._correct(training, diagnoses=True)

    def _rescue(self, training: Mask, rng: np.random.Generator) -> None:
        """Where least squares stalls far from the data, let the wolves look elsewhere."""
        fit, parameters = self._fit, self._parameters
        offsets = fit.x[len(parameters.prior) :]
        task = Task(
            lambda x: fit.cost(np.append(x, offsets), training),
            parameters.lower,
            parameters.upper,
            _RESCUE_EVALUATIONS,
            self._is_spent,
        )
        continuous.minimise("gwo", task, rng)
        stalled, fit.x = fit.x, np.append(task.best, offsets)
        fit.solve(training)
        fit.x = min((stalled, fit.x), key=lambda x: fit.cost(x, training))

    def _correct(self, scope: Mask, diagnoses: bool = False) -> None:
        """Refit to the readings in `scope` while a wrong boundary, spike or gauge turns up."""
        fit, boundary = self._fit, self._boundary
        for round_number in range(_MOST_CORRECTIONS):
            if self._is_spent():
                fit.is_cut_short = True
                return
            changed = screening.settle_doubts(fit, boundary.states, boundary.doubts, self._live)
            if changed and round_number == 0:
                fit.forget_noise()
            # Judged afresh each time: a better boundary or fit may clear a reading.
            spikes = screening.find_spikes(fit, self._live)
            changed |= bool(((spikes != self._spikes) & scope & ~self.seen.is_kind("inflow")).any())
            self._spikes = spikes
            if diagnoses and (not changed or round_number >= 2):
                changed |= (diagnoses := self._diagnose(scope & self.used))
            if not (changed or diagnoses or round_number == 0):
                return
            fit.solve(scope & self.used)

    def _diagnose(self, readings: Mask) -> bool:
        """Report the strongest suspect. True if it is a gauge, whose offset is then set free."""
        fit, network = self._fit, self._site.network
        most_pipes = int(_CLOSURE_ELEMENT_SOLVES / self._elements / len(self.seen.time_s))
        gauge = diagnosis.misplaced_gauge(fit, readings)
        fault = diagnosis.fault_in_network(fit, readings, network, most_pipes)
        suspect = max(filter(None, (gauge, fault)), key=lambda s: s.gain, default=None)
        if suspect is None:
            return False
        self._findings.append(describe_suspect(self._site, suspect))
        if suspect is gauge:
            names = [sensor.name for sensor in self.seen.sensors]
            fit.misplaced.add(names.index(f"pressure:{suspect.element}"))
            fit.restart()
        return suspect is gauge

    def _population(self, training: Mask) -> None:
        """The paper's method: plain MAPE, over roughness values and multipliers within their bounds."""
        parameters, score = self._parameters, Score(self.seen, training, 0 * self._fit.offsets())

        def x_of(values: Floats) -> Floats:
            return np.log(values / parameters.prior_values)

        def is_late() -> bool:
            self._fit.is_cut_short = (
                time.monotonic() - self._began > self._share * self._limit_s
                or self._effort.should_stop()
            )
            return self._fit.is_cut_short

        lower, upper = parameters.prior_values * np.exp([parameters.lower, parameters.upper])
        task = Task(
            lambda v: score.mape(self._forward.predict(x_of(v))),
            lower,
            upper,
            self._effort.max_evaluations,
            is_late,
        )
        continuous.minimise(self._effort.algorithm, task, np.random.default_rng(self._effort.seed))
        if task.best_cost < score.mape(self.before):
            self._fit.x[: len(parameters.prior)] = x_of(task.best)
        self._fit.estimate_noise(training)

    def _boundary_of(self, network: Network) -> Boundary:
        return find_boundary(self._site, network, self._measured, self.seen.time_s)

    def _predict_with(self, network: Network) -> Floats:
        """Another model at the same boundary, or at its own where tanks were not measured."""
        boundary = self._boundary if self._boundary.is_measured else self._boundary_of(network)
        other = replace(self._site, network=network, named_zones=())
        parameters = Parameters(other, [])
        return Forward(other, parameters, self._measured, self.seen, boundary).predict(
            parameters.prior
        )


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
    if count < LEAST_READINGS:
        raise TooLittleData(
            f"There are {count} usable pressure and flow readings, and calibration needs "
            f"{LEAST_READINGS} or more. A day of them from several gauges serves best."
        )
