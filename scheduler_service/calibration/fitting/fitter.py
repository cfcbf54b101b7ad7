"""Search for a fit within a budget, and correct the data that it shows to be wrong."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scheduler_service.calibration.fitting import diagnosis, screening, wrong_scales
from scheduler_service.calibration.fitting.diagnosis import Suspect
from scheduler_service.calibration.fitting.findings import describe_suspect
from scheduler_service.calibration.fitting.fit import Fit, Mask
from scheduler_service.calibration.fitting.paper_search import paper_search
from scheduler_service.calibration.fitting.scoring import Score
from scheduler_service.calibration.fitting.study import Study
from scheduler_service.calibration.result import Finding
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.search import continuous
from scheduler_service.search.continuous.task import Task

_CLOSURE_ELEMENT_SOLVES = 8e6
_MOST_CORRECTIONS = 6
_LEAST_CLEAR, _MOSTLY = 8, 0.6  # instants, and a share of them; judgements
_STALLED_MAPE, _RESCUE_EVALUATIONS = 0.1, 2000


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    algorithm: str = "auto"
    time_limit_s: float | None = None  # None: the site's
    max_evaluations: int | None = None
    seed: int = 0
    should_stop: Callable[[], bool] = bool


class Fitter:
    def __init__(self, study: Study, fit_options: FitOptions, began: float) -> None:
        self._study, self._fit_options, self._began = study, fit_options, began
        self._limit_s = fit_options.time_limit_s or study.site.calibration.time_limit_s
        self._share = 1.0  # of the budget, at which the present stage must stop
        self.fit = Fit(study.parameters, study.seen, study.forward, self._is_spent)
        self.spikes = np.zeros_like(study.live)
        self.findings: list[Finding] = []

    @property
    def used(self) -> Mask:
        return self._study.live & ~self.spikes

    def run(self, held: Mask, rng: np.random.Generator) -> Floats:
        """Returns the parameters as they were before the held-out readings were seen."""
        live = self._study.live
        if self._fit_options.algorithm != "auto":
            self._share = 0.9
            self._population(live & ~held)
            return self.fit.x
        self._share = 0.65
        # A fit would bend to make a wrong state look right. Before one, only the tanks can tell.
        self._settle_doubts(live & self._study.seen.is_kind("inflow"), 1 / 2)
        is_clear = self._clear_of_tops()
        self._screen_scales(held, live & is_clear[:, None])
        if not is_clear.all():
            self.fit.solve(live & is_clear[:, None])
            self.fit.forget_noise()
            self._settle_doubts(live, 1 / 8)
            self.fit.restart()
        self._least_squares(~held, rng)
        trained_x = self.fit.x.copy()
        if held.any():
            self._share = 0.85
            self._correct(np.ones_like(held))
        self._share = 0.9
        if not self._is_spent() and (fault := self._fault_in_network(self.used)):
            self.findings.append(describe_suspect(self._study.site, fault))
        return trained_x

    def _is_spent(self) -> bool:
        most = self._fit_options.max_evaluations or math.inf
        out_of_time = time.monotonic() - self._began > self._share * self._limit_s
        return (
            out_of_time
            or self._study.forward.runs >= self._share * most
            or self._fit_options.should_stop()
        )

    def _clear_of_tops(self) -> Mask:
        """The instants to start from, if a tank is often so full that its inlet may be shut."""
        is_clear = ~self._study.boundary.is_maybe_full & self._study.live.any(axis=1)
        is_worth_it = _LEAST_CLEAR <= is_clear.sum() < _MOSTLY * self._study.live.any(axis=1).sum()
        return is_clear if is_worth_it else np.ones_like(is_clear)

    def _screen_scales(self, held: Mask, readings: Mask) -> None:
        study, fit = self._study, self.fit
        if not (far := wrong_scales.far_sensors(study.seen, study.before, readings)):
            return
        others = readings & ~held & ~np.isin(range(held.shape[1]), far)
        if others.any():
            fit.solve(others)
        units = study.site.network.units
        for suspect in list(wrong_scales.judge(fit, units, others, readings, far)):
            self._distrust(suspect)
        fit.restart()

    def _distrust(self, suspect: Suspect) -> None:
        """Set a gauge's offset free, or leave a sensor out. Raises TooLittleData."""
        self.findings.append(finding := describe_suspect(self._study.site, suspect))
        column = [sensor.name for sensor in self._study.seen.sensors].index(suspect.place)
        if suspect.kind == "offset":
            self.fit.misplaced.add(column)
        else:
            self._study.live[:, column] = False
            self._study.require_data(f"{finding.message} ")

    def _least_squares(self, scope: Mask, rng: np.random.Generator) -> None:
        fit, training = self.fit, scope & self._study.live
        fit.solve(training)
        score = Score(self._study.seen, training, 0 * fit.offsets())
        if score.mape(self._study.forward.predict(fit.x)) > max(
            _STALLED_MAPE, score.mape(self._study.before) / 2
        ):
            self._rescue(training, rng)
        rounds = 0 if self._study.boundary.is_measured else 2  # such tanks move with the model
        for _ in range(rounds):
            if not self._is_spent():
                self._study.follow(self._study.network_at(fit.x))
                fit.solve(training)
        self._correct(scope, diagnoses=True)

    def _rescue(self, training: Mask, rng: np.random.Generator) -> None:
        """Where least squares stalls far from the data, let the wolves look elsewhere."""
        fit, parameters = self.fit, self._study.parameters
        size = parameters.hourly.stop
        rest = np.append(parameters.prior[size:], fit.x[len(parameters.prior) :])
        task = Task(
            lambda x: fit.cost(np.append(x, rest), training),
            parameters.lower[:size],
            parameters.upper[:size],
            _RESCUE_EVALUATIONS,
            self._is_spent,
        )
        continuous.minimise("gwo", task, rng)
        stalled, fit.x = fit.x, np.append(task.best, rest)
        fit.solve(training)
        fit.x = min((stalled, fit.x), key=lambda x: fit.cost(x, training))

    def _correct(self, scope: Mask, diagnoses: bool = False) -> None:
        """Refit to the readings in `scope` while a wrong boundary, spike or gauge turns up."""
        fit, tried = self.fit, [self.spikes]
        for round_number in range(_MOST_CORRECTIONS):
            if self._is_spent():
                fit.is_cut_short = True
                return
            changed = self._settle_doubts(self._study.live, 1 / 8)
            if changed and round_number == 0:
                fit.forget_noise()
            # Judged afresh each time: a better boundary or fit may clear a reading.
            spikes = screening.find_spikes(fit, self._study.live)
            telling = scope & ~self._study.seen.is_kind("inflow")
            changed |= all(((spikes != earlier) & telling).any() for earlier in tried)
            tried.append(spikes)
            self.spikes = spikes
            if diagnoses and (not changed or round_number >= 2):
                changed |= (diagnoses := self._diagnose(scope & self.used))
            if not (changed or diagnoses or round_number == 0):
                return
            fit.solve(scope & self.used)

    def _settle_doubts(self, readings: Mask, share: float) -> bool:
        boundary = self._study.boundary
        return screening.settle_doubts(self.fit, boundary.states, boundary.doubts, readings, share)

    def _diagnose(self, readings: Mask) -> bool:
        """True if a wrong sensor is the strongest suspect. The fit then begins again."""
        if (sensor := diagnosis.wrong_sensor(self.fit, readings)) is None:
            return False
        if (fault := self._fault_in_network(readings)) and fault.gain > sensor.gain:
            return False
        self._distrust(sensor)
        self.fit.restart()
        return True

    def _fault_in_network(self, readings: Mask) -> Suspect | None:
        study = self._study
        most_pipes = int(_CLOSURE_ELEMENT_SOLVES / study.elements / len(study.seen.time_s))
        return diagnosis.fault_in_network(self.fit, readings, study.site.network, most_pipes)

    def _population(self, training: Mask) -> None:
        options = self._fit_options

        def is_late() -> bool:
            self.fit.is_cut_short = (
                time.monotonic() - self._began > self._share * self._limit_s
                or options.should_stop()
            )
            return self.fit.is_cut_short

        x = paper_search(
            self._study, training, options.algorithm, options.max_evaluations, options.seed, is_late
        )
        self.fit.x[: len(x)] = x
        self.fit.estimate_noise(training)
