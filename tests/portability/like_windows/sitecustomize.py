"""On PYTHONPATH, this takes from every Python process what Windows does not have."""

import errno
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil  # noqa: F401 (it has a part for each system, and that for Linux needs `resource`)

for module in ("fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"):
    sys.modules[module] = None

for owner, names in {
    os: "fork forkpty nice getpriority setpriority sched_getaffinity killpg setsid getpgid getloadavg",
    signal: "pthread_sigmask sigwait alarm setitimer pause SIGHUP SIGALRM SIGUSR1 SIGUSR2 SIGQUIT",
}.items():
    for name in names.split():
        if hasattr(owner, name):
            delattr(owner, name)

# Before Python 3.13, the clock there moves 64 times a second, so a short job takes no time at all.
_monotonic = time.monotonic
time.monotonic = lambda: _monotonic() * 64 // 1 / 64


def _open_files():
    for handle in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            yield str(handle.readlink())


def _refuse_to_move_open_files(event, arguments):
    if event == "os.remove":
        named = [arguments]
    elif event == "os.rename":
        named = zip(arguments[:2], arguments[2:], strict=True)
    else:
        return
    for name, folder in named:
        base = Path() if folder in (None, -1) else Path(f"/proc/self/fd/{folder}")
        path = (base / os.fsdecode(name)).resolve()
        if path.is_file() and str(path) in set(_open_files()):
            print(f"in use: {path}", file=sys.stderr)  # since the caller may hide the error
            raise PermissionError(errno.EACCES, "The file is in use", str(path))


sys.addaudithook(_refuse_to_move_open_files)
