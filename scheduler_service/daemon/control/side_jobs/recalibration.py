"""Run a calibration when one is due, and decide whether to adopt it. It is ticked."""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from dataclasses import dataclass

from connectors.errors import InputError, sentence
from connectors.times import format_utc
from scheduler_service.calibration.result import Calibration
from scheduler_service.calibration.wording import left_out, refusal
from scheduler_service.daemon.control.controller import Clock, Controller
from scheduler_service.daemon.control.replanning.triggers import Cause
from scheduler_service.daemon.control.reporting.publisher import Broadcast, Json
from scheduler_service.daemon.control.side_jobs.calibration_timing import CalibrationTiming, Due
from scheduler_service.daemon.ingest.inputs import CalibrateCommand, Reading, RollbackCommand
from scheduler_service.daemon.jobs.calibration import (
    CalibrationRequest,
    CalibrationResult,
    run_calibration,
)
from scheduler_service.daemon.storage.model_versions import ModelVersions
from scheduler_service.daemon.storage.store import StoreError
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.search.workers import Workers, background_process

_TO_CHECK_ON_SITE = ("leak", "closed", "offset", "frozen", "scale")  # kinds of finding
_GRACE_S = 300.0  # for starting, compiling and reading the history, on a busy machine
_TIME_LIMITS_ALLOWED = 2


@dataclass(frozen=True)
class _Job:
    due: Due
    command: CalibrateCommand | None
    process: Workers
    future: Future[CalibrationResult | None]
    deadline: float


class Recalibrator:
    def __init__(
        self,
        models: ModelVersions,
        controller: Controller,
        writer: Writer,
        publisher: Broadcast,
        clock: Clock,
        open_process: Callable[[], Workers] = background_process,
    ) -> None:
        self._models, self._controller, self._clock = models, controller, clock
        self._writer, self._publisher, self._events = writer, publisher, controller.events
        self._open_process = open_process
        self._job: _Job | None = None
        self._timing = CalibrationTiming(writer, clock())
        self._latest: Fact[Json | None] = Fact(writer, "calibration", Json | None, None)
        self.announce_again()
        self._notice_replacement()

    @property
    def latest(self) -> Json | None:
        """The last calibration, rollback or change of model file."""
        return self._latest.value

    @property
    def is_busy(self) -> bool:
        return self._job is not None

    def note(self, reading: Reading) -> None:
        self._timing.note(reading)

    def handle(self, command: CalibrateCommand | RollbackCommand) -> None:
        if isinstance(command, RollbackCommand):
            self._roll_back(command)
        elif self._job is not None:
            self._publisher.refuse(command.name, command.id, "a calibration is already running")
        else:
            self._start(Due("a request"), command)

    def tick(self) -> None:
        if self._job is not None:
            self._collect(self._job)
            return
        trusts_levels = not any(each.doubt for each in self._controller.estimates.values())
        if due := self._timing.take_due(self._models.source, trusts_levels, self._clock()):
            self._start(due)

    def note_reload(self) -> None:
        self.cancel("the site was reloaded")
        self._notice_replacement()
        self.announce_again()

    def announce_again(self) -> None:
        if self.latest is not None:
            self._publisher.calibration(self.latest)

    def cancel(self, why: str = "the daemon is stopping") -> None:
        if (job := self._job) is not None:
            self._job = None
            job.process.close()
            if job.command is not None:
                self._publisher.refuse(job.command.name, job.command.id, why)

    def _notice_replacement(self) -> None:
        if self._models.is_outdated:
            self._timing.is_owed = True
            with suppress(StoreError):  # then it is noticed again after a restart
                self._models.use(0)
            verdict = (
                "The model file has changed, so it is used as it is, without earlier calibrations."
            )
            self._publish("model_replaced", "a new model file", verdict)

    def _start(self, due: Due, command: CalibrateCommand | None = None) -> None:
        source, given = self._models.source, command.readings if command else ()
        unsaved = tuple(self._writer.unsaved_readings)
        request = CalibrationRequest(
            source, self._models.site, self._clock(), given, due.only_if_drifting, unsaved
        )
        deadline = (
            time.monotonic() + _TIME_LIMITS_ALLOWED * source.calibration.time_limit_s + _GRACE_S
        )
        process = self._open_process()
        self._job = _Job(due, command, process, process.submit(run_calibration, request), deadline)

    def _collect(self, job: _Job) -> None:
        # Adoption would restart a search that is under way, so the result waits for its end.
        is_ready = job.future.done() and not self._controller.is_planning
        if not is_ready and time.monotonic() < job.deadline:
            return
        try:
            if (fitted := job.future.result(timeout=0)) is not None:
                self._judge(job, fitted)
            else:
                self._timing.note_calm(self._clock())
        except TimeoutError:
            self._fail(job, "the calibration hung and was stopped")
        except BrokenExecutor:
            self._fail(job, "the calibration process crashed")
        except (InputError, StoreError) as error:
            self._fail(job, str(error).rstrip("."))
        except Exception as error:  # whatever goes wrong in a fit, planning goes on
            self._fail(job, f"the calibration failed with {error!r}")
        self._job = None
        job.process.close()

    def _judge(self, job: _Job, fitted: CalibrationResult) -> None:
        result = fitted.result
        if adopted := result.is_adoptable:
            self._models.adopt(fitted.model, self._clock())
            self._controller.change_site(self._models.site, Cause.CALIBRATION)
            verdict = f"Adopted as model version {self._models.site.model_version}."
        else:
            verdict = refusal(result)
        verdict = " ".join([verdict, *left_out(self._models.source, result)])
        for finding in result.findings:
            if finding.kind in _TO_CHECK_ON_SITE:
                self._events.add(
                    "calibration_finding", finding.message, kind=finding.kind, sensor=finding.sensor
                )
        self._timing.note_attempt(self._clock(), fitted.drift)
        self._timing.is_owed = False
        reason = f"drifting {fitted.drift}" if fitted.drift else job.due.reason
        document = self._publish("calibrated", reason, verdict, result, adopted)
        if job.command is not None:
            self._publisher.answer(job.command.name, job.command.id, _summary(document))

    def _fail(self, job: _Job, problem: str) -> None:
        self._events.add("calibration_failed", f"No calibration: {sentence(problem)}")
        if job.command is None:
            self._timing.note_attempt(self._clock(), next(iter(job.due.only_if_drifting), None))
            self._timing.is_owed = False
        else:
            self._publisher.refuse(job.command.name, job.command.id, problem)

    def _roll_back(self, command: RollbackCommand) -> None:
        try:
            self._models.roll_back(command.version)
        except (ValueError, StoreError) as error:
            self._publisher.refuse(command.name, command.id, str(error))
            return
        self.cancel("the model was rolled back")
        self._controller.change_site(self._models.site, Cause.ROLLBACK)
        self._timing.note_attempt(self._clock())
        verdict = f"Model version {self._models.site.model_version} is in use again."
        self._publisher.answer(
            command.name, command.id, _summary(self._publish("rolled_back", "a rollback", verdict))
        )

    def _publish(
        self,
        event: str,
        reason: str,
        verdict: str,
        result: Calibration | None = None,
        adopted: bool = False,
    ) -> Json:
        document = {
            "time": format_utc(self._clock()),
            "reason": reason,
            "adopted": adopted,
            "verdict": verdict,
            "model_version": self._models.site.model_version,
            "versions": self._models.numbers,
            "result": result and result.model_dump(mode="json", by_alias=True),
        }
        self._latest.set(document)
        self._events.add(event, f"A calibration has ended. {verdict}" if result else verdict)
        self._publisher.calibration(document)
        return document


def _summary(document: Json) -> Json:
    return {key: document[key] for key in ("adopted", "verdict", "model_version")}
