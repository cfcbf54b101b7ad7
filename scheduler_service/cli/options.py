"""Arguments, exit statuses and habits that the commands share."""

import logging
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from connectors import errors
from connectors.errors import InputError
from connectors.text import write_text
from connectors.times import parse_clock_s, parse_duration_s, parse_timestamp, to_utc

if TYPE_CHECKING:
    from scheduler_service.planning.staged_search import SearchOptions
    from scheduler_service.site.model import Site

T = TypeVar("T")

BAD_INPUT = 2
NO_VALID_RESULT = 3

_IMPORTED_AT = time.monotonic()
_START_AND_EXIT_S = 0.45  # the interpreter's own, which no clock in here sees


def _parse_seconds(text: str) -> float:
    try:
        seconds = float(text) if text[-1:].isdigit() else parse_duration_s(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise typer.BadParameter(f"{text!r} is not a time. Give seconds, like 60, or 5min.")
    return seconds


def seconds(default: str, of: str = "the whole command") -> typer.models.OptionInfo:
    text = f"Wall time for {of}. {default}"
    return typer.Option(parser=_parse_seconds, metavar="SECONDS", help=text)


SitePath = Annotated[
    Path, typer.Argument(metavar="SITE", help="A site file, or a bare EPANET .inp model.")
]
TariffPath = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A tariff or price file, instead of the site's.")
]
Algorithm = Annotated[
    str | None, typer.Option(metavar="NAME", help="auto, bitabc or ga. Default: the site's.")
]
TimeLimit = Annotated[float | None, seconds("Default: the site's.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="PAGE", help="The model's code page, like cp1250.")
]
MaxEvaluations = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Stop after this many; the result is then repeatable."),
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Seed of the search.")]
WorkerCount = Annotated[
    int | None,
    typer.Option("--workers", min=1, metavar="N", help="Search processes. Default: one a core."),
]
Cluster = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Search on this Dask scheduler's workers.")
]
Start = Annotated[
    str | None, typer.Option(metavar="TIME", help="An ISO date and time, HH:MM or now.")
]
Local = Annotated[
    bool,
    typer.Option("--local", help="Write the CSV in the model's units and on the site's clock."),
]
DateOrder = Annotated[
    str | None,
    typer.Option(metavar="ORDER", help="day-first or month-first, for dates like 01/06/2026."),
]


def parsed(flag: str, parse: Callable[[str], T], text: str | None) -> T | None:
    return None if text is None else errors.parsed(flag, parse, text)


def date_order(text: str | None) -> Literal["day-first", "month-first"] | None:
    match text:
        case None | "day-first" | "month-first":
            return text
    raise InputError(f"--date-order: {text!r} is neither day-first nor month-first.")


def file(flag: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar="FILE", help=text, allow_dash=True)


Report = Annotated[Path | None, file("--report", "Write a self-contained HTML report.")]


def start_of(site: "Site", given: str | None, now: datetime) -> datetime:
    if given is None:
        return site.default_start(now)
    if given.lower() == "now":
        return now.replace(second=0, microsecond=0)
    try:
        if len(given) > len("00:00"):
            return parse_timestamp(given, site.zone).replace(microsecond=0)
        hour, minute = divmod(parse_clock_s(given) // 60, 60)
        day = site.default_start(now).astimezone(site.zone)
        return to_utc(day.replace(hour=hour, minute=minute, second=0, tzinfo=None), site.zone)
    except ValueError as error:
        raise InputError(f"--start: {error}.") from None


def write_output(path: Path | None, text: str, code_page: str | None = None) -> None:
    """A model goes back in the code page that it came in, which its owner's EPANET reads."""
    if path == Path("-"):
        sys.stdout.buffer.write(text.encode())
    elif path is not None:
        write_text(path, text, code_page or "utf-8")


def seconds_left(time_limit_s: float) -> float:
    """What remains of a limit on the whole command."""
    return max(0.1, time_limit_s - (time.monotonic() - _IMPORTED_AT) - _START_AND_EXIT_S)


def search_options(
    algorithm: str | None, time_limit_s: float | None, max_evaluations: int | None, seed: int
) -> "SearchOptions":
    from scheduler_service.planning.staged_search import SearchOptions
    from scheduler_service.site.schema import parse_algorithm

    algorithm = parsed("--algorithm", parse_algorithm, algorithm)
    return SearchOptions(
        algorithm=algorithm, time_limit_s=time_limit_s, max_evaluations=max_evaluations, seed=seed
    )


def check_outputs(outputs: list[Path | None], inputs: list[Path]) -> None:
    """Refuse before the work, not after it."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        name = Path("/dev/stdout") if str(path) == "-" else path.resolve()
        if name in taken:
            raise InputError(f"{path}: is already an input or an output. Choose another name.")
        taken.add(name)
        place = path if path.exists() else path.parent
        if str(path) != "-" and (path.is_dir() or not os.access(place, os.W_OK)):
            raise InputError(f"{path}: cannot be written. Name a file in a folder that exists.")


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """An event that Ctrl-C or SIGTERM sets."""
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM)
    # Setting an event takes a lock that the interrupted code may hold, so a thread does it.
    before = [
        signal.signal(n, lambda *_: threading.Thread(target=stop.set).start()) for n in numbers
    ]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def start_logging(level: int = logging.INFO) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    for package in ("scheduler_service", "connectors"):
        logging.getLogger(package).setLevel(level)
