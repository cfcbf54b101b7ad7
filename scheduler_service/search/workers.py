"""Where searches run: local processes, or a Dask cluster."""

import importlib
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from connectors.errors import InputError
from scheduler_service.search.processes import (
    LOWEST_PRIORITY,
    ctrl_c_held,
    lower_priority,
    wait_for_end_of,
)

T = TypeVar("T")

MAX_WORKERS = 60 if sys.platform == "win32" else 256  # Windows waits on 63 handles at most
_QUIET_TRACKER = "ignore:resource_tracker"
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Workers(Protocol):
    count: int

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]: ...

    def abandon(self) -> None:
        """Stop whatever is running, even inside C code. More work may be submitted afterwards."""

    def close(self) -> None: ...


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalWorkers:
    def __init__(self, count: int | None = None, preload: str | None = None) -> None:
        """The processes start at once and import `preload`, while the caller gets ready."""
        self.count = min(count or available_cores(), MAX_WORKERS)
        self._preload = preload
        self._pool: Any = None
        self.submit(int)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        from loky import BrokenProcessPool, ProcessPoolExecutor

        # Killed workers leave semaphores that loky's tracker process removes, with a needless alarm.
        if _QUIET_TRACKER not in sys.warnoptions:
            sys.warnoptions.append(_QUIET_TRACKER)
        with ctrl_c_held():
            if self._pool is not None:
                try:
                    return self._pool.submit(function, *arguments)
                except BrokenProcessPool:
                    self.abandon()
            setup = (os.getpid(), self._preload)
            self._pool = ProcessPoolExecutor(
                self.count, initializer=_start_worker, initargs=setup, env=_ONE_THREAD
            )
            return self._pool.submit(function, *arguments)

    def abandon(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(wait=True, kill_workers=True)

    close = abandon


class InlineWorkers:
    """Does the work at once, in this process. Nothing is lost to handing it over, or can be stopped."""

    count = 1

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def abandon(self) -> None:
        """Nothing is ever left running."""

    close = abandon


def inline_or_local(count: int | None, preload: str | None = None) -> Workers:
    """For work that ends by itself, where one worker is not worth a process of its own."""
    return InlineWorkers() if count == 1 else LocalWorkers(count, preload)


def background_process() -> Workers:
    """One process that gives way to every search."""
    process = LocalWorkers(1)
    process.submit(lower_priority, LOWEST_PRIORITY)  # before its job's imports
    return process


class DaskWorkers:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A cluster needs Dask. Install pump-scheduler with its [dask] extra."
            ) from None
        try:
            self._client = Client(address, timeout=5, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address} ({error}).") from None
        # Compiled code holds the interpreter lock, so only whole processes add speed.
        self.count = max(1, len(self._client.nthreads()))
        self._executor = self._client.get_executor(pure=False)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._executor.submit(function, *arguments)

    def abandon(self) -> None:
        """Does nothing: a cluster's workers may be shared, and each job ends by its own deadline."""

    def close(self) -> None:
        self._client.close()


@dataclass(frozen=True)
class WorkerChoice:
    count: int | None = None  # None: one for each core
    cluster: str | None = None  # a Dask scheduler's address

    def open(self, preload: str) -> Workers:
        return DaskWorkers(self.cluster) if self.cluster else LocalWorkers(self.count, preload)


def _start_worker(parent: int, preload: str | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, args=(parent,), daemon=True).start()
    if preload is not None:
        importlib.import_module(preload)


def _follow_parent(parent: int) -> None:
    """A parent that is killed outright cannot tell its workers to go."""
    wait_for_end_of(parent)
    os._exit(1)
