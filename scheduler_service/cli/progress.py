"""Show on standard error how a search is going."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.text import Text

from scheduler_service.cli.terminal import printable
from scheduler_service.search.protocol import OnProgress

_LOG_INTERVAL_S = 10.0


@contextmanager
def showing_progress(task: str, limit_s: float) -> Iterator[OnProgress]:
    """One live line on a terminal, and elsewhere a line for each better result."""
    began = logged_at = time.monotonic()
    logged_best = "nothing valid yet"
    console = Console(stderr=True)
    print(f"{printable(task)} for up to {limit_s:g} s", file=sys.stderr)

    def show(evaluations: int, cost: float | None) -> None:
        nonlocal logged_at, logged_best
        now, valid = time.monotonic(), cost is not None
        best = f"best valid cost {cost:,.2f}" if valid else "nothing valid yet"
        line = f"{now - began:5.1f} s  {evaluations:>9,} evaluations  {best}"
        if console.is_terminal:
            live.update(Text(f"{line}  (Ctrl-C to take it)" if valid else line))
        elif now - logged_at > _LOG_INTERVAL_S or (best != logged_best and now - logged_at > 0.2):
            print(line, file=sys.stderr)
            logged_at, logged_best = now, best

    with _live(console) as live:
        yield show


@contextmanager
def showing_share(name: str) -> Iterator[Callable[[float], None]]:
    """One live line on a terminal, and elsewhere a line for each tenth."""
    console, logged = Console(stderr=True), -1

    def show(share: float) -> None:
        nonlocal logged
        line = f"Backtesting {printable(name)}: {share:.0%}"
        if console.is_terminal:
            live.update(Text(f"{line}  (Ctrl-C to stop here)"))
        elif int(10 * share) > logged:
            print(line, file=sys.stderr)
            logged = int(10 * share)

    with _live(console) as live:
        yield show


def _live(console: Console) -> Live:
    return Live(console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
