"""Replay a plan in wntr's solver, in a process where a crash or a hang costs only this check."""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, wait
from contextlib import closing
from datetime import datetime

from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.agreement import CrossCheck, not_run
from scheduler_service.hydraulics.solving.wntr_solver.comparison import compare_solvers
from scheduler_service.search.workers import LocalWorkers

TIME_LIMIT_S = 120.0
_LOOK_EVERY_S = 0.1


def cross_check(
    network: Network,
    model: InpFile,
    start: datetime,
    time_limit_s: float = TIME_LIMIT_S,
    should_stop: Callable[[], bool] = lambda: False,
) -> CrossCheck:
    """`model` holds the plan as controls. Nothing is raised: any trouble becomes the reason."""
    deadline = time.monotonic() + time_limit_s
    try:
        with closing(LocalWorkers(1)) as process:
            job = process.submit(compare_solvers, network, model, start)
            while not job.done():
                if should_stop():
                    return not_run("it was interrupted")
                if time.monotonic() > deadline:
                    return not_run(
                        f"wntr's solver did not finish in the {time_limit_s:g} s allowed"
                    )
                wait([job], _LOOK_EVERY_S)
            return job.result()
    except BrokenExecutor:
        return not_run("the process that ran wntr's solver crashed")
    except Exception as error:
        return not_run(f"it failed with {error!r}")
