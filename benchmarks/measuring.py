"""Run a command, and note its wall time and the memory of all its processes."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil

COMMAND = [sys.executable, "-m", "scheduler_service"]
PLAN_COMMAND = [*COMMAND, "plan"]
_SAMPLE_EVERY_S = 0.5


@dataclass(frozen=True)
class Measured:
    wall_s: float
    peak_mb: float  # resident, summed, so that shared pages count once for each process
    errors: str


def resident_mb(pid: int) -> float:
    total = 0
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in (parent, *parent.children(recursive=True)):
            total += process.memory_info().rss
    return total / 1e6


def run_measured(command: Sequence[object]) -> Measured:
    began, peak_mb = time.monotonic(), 0.0
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen([*map(str, command)], stdout=subprocess.DEVNULL, stderr=errors)
        while process.poll() is None:
            peak_mb = max(peak_mb, resident_mb(process.pid))
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SAMPLE_EVERY_S)
        errors.seek(0)
        measured = Measured(time.monotonic() - began, peak_mb, errors.read())
    if process.returncode not in (0, 3):
        raise RuntimeError(measured.errors)
    return measured
