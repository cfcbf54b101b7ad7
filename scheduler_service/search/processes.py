"""What processes need of the operating system, where Windows differs from the others."""

import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

LOW_PRIORITY, LOWEST_PRIORITY = 10, 19  # as POSIX counts niceness
_WATCH_EVERY_S = 0.5


def lower_priority(niceness: int) -> None:
    """Make this process, and those that it starts, give way to others."""
    if hasattr(os, "nice"):
        os.nice(niceness)
        return
    import psutil

    name = "IDLE_PRIORITY_CLASS" if niceness == LOWEST_PRIORITY else "BELOW_NORMAL_PRIORITY_CLASS"
    with suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, name, niceness))


@contextmanager
def ctrl_c_held() -> Iterator[None]:
    """Processes started meanwhile inherit this, so Ctrl-C cannot hit one that is still starting.

    Windows has no signal mask. There a worker is safe only once it runs and ignores the signal.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def wait_for_end_of(parent_pid: int) -> None:
    if sys.platform == "win32":  # where an orphan keeps its parent's id
        import psutil

        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent_pid).wait()
    else:
        while os.getppid() == parent_pid:
            time.sleep(_WATCH_EVERY_S)
