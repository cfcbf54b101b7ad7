"""Run planning jobs where a crash or a hang costs that job alone."""

import os
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from functools import cache
from typing import Any, Generic, Protocol, TypeVar

from connectors.errors import InputError
from scheduler_service.daemon.jobs.replan import ReplanRequest, ReplanResult, choose_plan
from scheduler_service.planning.optimiser import WORKER_MODULE
from scheduler_service.search.processes import LOW_PRIORITY, LOWEST_PRIORITY, lower_priority
from scheduler_service.search.workers import InlineWorkers, LocalWorkers, WorkerChoice, Workers

_GRACE_S = 90.0
_Result = TypeVar("_Result")
_TIME_LIMITS_ALLOWED = 6  # the fallbacks of a replan come on top of its time limit


class JobFailed(Exception):
    pass


class Planner(Protocol):
    def start(self, request: ReplanRequest) -> None: ...

    def poll(self) -> ReplanResult | None:
        """The result of the job last started, once there is one. Raises JobFailed."""

    def cancel(self) -> None: ...


class ProcessPlanner:
    def __init__(self, workers: WorkerChoice, grace_s: float = _GRACE_S) -> None:
        """`grace_s` covers starting processes and compiling the search."""
        self._workers, self._grace_s = workers, grace_s
        self._process = LocalWorkers(1)
        self._process.submit(_warm_up, workers)
        self._job: Future[ReplanResult] | None = None
        self._deadline = 0.0

    def start(self, request: ReplanRequest) -> None:
        limit_s = request.search_options.time_limit_s or request.site.planning.time_limit_s
        self._deadline = time.monotonic() + _TIME_LIMITS_ALLOWED * limit_s + self._grace_s
        self._job = self._process.submit(_run_job, request, self._workers)

    def poll(self) -> ReplanResult | None:
        assert self._job is not None
        return _result(self._job, self._deadline, self.cancel)

    def cancel(self) -> None:
        self._process.abandon()


class SideJob(Generic[_Result]):
    """One search beside the real ones, in a process of its own at the lowest priority."""

    def __init__(
        self,
        process: Workers,
        work: Callable[[Any, Workers], _Result],
        task: object,
        limit_s: float,
    ) -> None:
        self._process = process
        self._deadline = time.monotonic() + _TIME_LIMITS_ALLOWED * limit_s + _GRACE_S
        self._job = process.submit(_run_aside, work, task, os.getpid())

    def poll(self) -> _Result | None:
        """Raises JobFailed."""
        return _result(self._job, self._deadline, self.close)

    def close(self) -> None:
        self._process.abandon()


def _result(job: Future[_Result], deadline: float, stop: Callable[[], None]) -> _Result | None:
    if not job.done():
        if time.monotonic() < deadline:
            return None
        stop()
        raise JobFailed("the search hung and was stopped")
    try:
        return job.result()
    except BrokenExecutor:
        raise JobFailed("the search process crashed") from None
    except InputError as error:
        raise JobFailed(str(error).rstrip(".")) from None
    except Exception as error:
        stop()  # the next job starts afresh, and reconnects to a cluster if need be
        raise JobFailed(f"the search failed with {error!r}") from error


def _run_aside(work: Callable[[Any, Workers], _Result], task: object, daemon_pid: int) -> _Result:
    if os.getpid() != daemon_pid:
        lower_priority(LOWEST_PRIORITY)
    return work(task, InlineWorkers())


@cache
def _search_workers(choice: WorkerChoice) -> Workers:
    lower_priority(LOW_PRIORITY)  # readings and advice must not wait for a search
    return choice.open(WORKER_MODULE)


def _warm_up(choice: WorkerChoice) -> None:
    _search_workers(choice)


def _run_job(request: ReplanRequest, choice: WorkerChoice) -> ReplanResult:
    return choose_plan(request, _search_workers(choice))
