"""Account for each day's bill against what the own controls would have cost."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import datetime, timedelta

from scheduler_service.daemon.control.controller import Clock, Controller
from scheduler_service.daemon.control.side_jobs.savings_recorder import DayRecorder
from scheduler_service.daemon.jobs.savings.account import (
    Midnight,
    SavingsRequest,
    account_for_day,
    left_out,
)
from scheduler_service.daemon.jobs.savings.log import DayLog, why_left_out
from scheduler_service.daemon.state.outlook.hourly import HOUR, hour_floor
from scheduler_service.daemon.state.outlook.metered_demand import area_demand_m3s
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.hydraulics.analysis.balance import balance_areas
from scheduler_service.planning.formulation.billing import BillingNews
from scheduler_service.planning.results.savings import Day
from scheduler_service.search.workers import Workers, background_process

log = logging.getLogger(__name__)

DUE_AFTER = timedelta(minutes=20)  # the day's last readings are in, and the daily plan is made
_TIME_LIMIT_S = 3600
_MOST_TRIES, _TRY_AGAIN_AFTER = 3, timedelta(minutes=30)


@dataclass(frozen=True)
class _Job:
    day: DayLog
    process: Workers
    result: Future[tuple[Day, Midnight | None]]
    deadline: float


class Accountant:
    """Logs each day, has it replayed once it is over, and enters the result in the journal."""

    def __init__(
        self,
        controller: Controller,
        writer: Writer,
        clock: Clock,
        open_process: Callable[[], Workers] = background_process,
    ) -> None:
        self._controller, self._writer, self._clock = controller, writer, clock
        self._open_process, self._recorder = open_process, DayRecorder(controller, writer)
        self._midnight: Fact[Midnight | None] = Fact(
            writer, "savings_midnight", Midnight | None, None
        )
        self._job: _Job | None = None
        self._failed_at: list[datetime] = []  # of the day that is due

    @property
    def is_busy(self) -> bool:
        return self._job is not None

    def tick(self) -> None:
        now = self._clock()
        self._recorder.record(now)
        if self._job is not None:
            self._collect(self._job, now)
        elif (day := self._recorder.finished(now - DUE_AFTER)) is not None:
            is_resting = self._failed_at and abs(now - self._failed_at[-1]) < _TRY_AGAIN_AFTER
            if why := why_left_out(self._controller.site, day):
                self._enter(day, left_out(self._controller.site, day, why), None)
            elif not (is_resting or self._controller.is_planning):
                self._start(day, now)

    def cancel(self) -> None:
        """A day that was being replayed is taken up again after the restart."""
        self._end_job()
        self._recorder.save()
        self._writer.flush()

    def _start(self, day: DayLog, now: datetime) -> None:
        site, state = self._controller.site, self._controller.state
        first = hour_floor(day.start)
        hours, meters = math.ceil((day.end - first) / HOUR), state.hourly.meters_since(first)
        by_area_m3s = {
            area: area_demand_m3s(site.network, state.hourly, area, first, hours)
            for area in (balance_areas(site.network, set(meters)) if meters else ())
        }
        prices = BillingNews(state.prices.live, state.prices.by_file)
        request = SavingsRequest(site, day, prices, by_area_m3s, self._midnight.value)
        try:
            process = self._open_process()
            result = process.submit(account_for_day, request)
        except OSError as error:
            self._fail(day, f"could not be started ({error.strerror})", now)
        else:
            self._job = _Job(day, process, result, time.monotonic() + _TIME_LIMIT_S)

    def _collect(self, job: _Job, now: datetime) -> None:
        if not job.result.done():
            if time.monotonic() > job.deadline:
                self._fail(job.day, "took too long", now)
        elif (error := job.result.exception()) is not None:
            log.error("The replay of %s failed", job.day.day, exc_info=error)
            self._fail(job.day, f"failed with {type(error).__name__}", now)
        else:
            self._end_job()
            self._enter(job.day, *job.result.result())

    def _fail(self, day: DayLog, problem: str, now: datetime) -> None:
        self._end_job()
        self._failed_at.append(now)
        if len(self._failed_at) >= _MOST_TRIES:
            self._enter(day, left_out(self._controller.site, day, f"Its replay {problem}."), None)

    def _enter(self, day: DayLog, account: Day, midnight: Midnight | None) -> None:
        self._writer.add_entry("savings", day.start, account.model_dump(mode="json"))
        if midnight is not None:
            self._midnight.set(midnight)
        self._recorder.forget(day)
        self._failed_at.clear()

    def _end_job(self) -> None:
        job, self._job = self._job, None
        if job is not None:
            job.process.close()
