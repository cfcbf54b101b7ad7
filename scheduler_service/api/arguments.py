"""Checks of the arguments that several functions share. Each raises InputError."""

import math
from collections.abc import Collection
from datetime import datetime, tzinfo
from numbers import Integral, Real
from typing import Any

from connectors.errors import InputError, parsed, suggest
from connectors.times import parse_timestamp, to_utc


def moment(name: str, given: object, zone: tzinfo | None) -> datetime:
    """In UTC, to the second. One without a zone is on that clock, or with None is refused."""
    if isinstance(given, str):
        given = parsed(name, lambda text: parse_timestamp(text, zone), given)
    if not isinstance(given, datetime) or given != given:  # pandas' NaT differs from itself
        raise InputError(f"{name}: {given!r} is not a time. Give a datetime, or ISO 8601 text.")
    plain = datetime.combine(given.date(), given.timetz())  # not pandas' subclass
    return parsed(name, lambda each: to_utc(each, zone), plain).replace(microsecond=0)


def is_number(given: object) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given)


def check_range(name: str, given: Any, least: float, most: float = math.inf) -> None:
    if not is_number(given) or not least <= given <= most:
        wanted = f"from {least:g} to {most:g}" if most < math.inf else f"of {least:g} or more"
        raise InputError(f"{name} is {given!r}. Give a number {wanted}.")


def check_search(
    time_limit_s: float | None, max_evaluations: int | None, seed: int, workers: int | None = None
) -> None:
    limits = {"time_limit_s": time_limit_s, "max_evaluations": max_evaluations, "workers": workers}
    for name, limit in limits.items():
        if limit is not None and not (is_number(limit) and limit > 0):
            raise InputError(f"{name} is {limit!r}. Give a number above 0.")
    for name, count in (("seed", seed), ("workers", workers or 0)):
        if not isinstance(count, Integral) or count < 0:
            raise InputError(f"{name} is {count!r}. Give a whole number, 0 or more.")


def check_known(argument: str, noun: str, name: object, known: Collection[str]) -> None:
    if name not in known:
        hint = "Give ids as text." if str(name) in known else suggest(str(name), known)
        raise InputError(f"{argument}: there is no {noun} {name!r}. {hint}")
