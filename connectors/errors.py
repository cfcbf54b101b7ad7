"""The one error that blames the input rather than the program."""

import difflib
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(Exception):
    """Bad input. The message names the place, the fault and the cure."""


def suggest(wrong: str, known: Iterable[str]) -> str:
    """A sentence that points from a misspelt name to the names that exist."""
    names = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(wrong.casefold(), names, n=1):
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from: {list_some(names.values(), 12)}." if names else "There are none."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def parsed(name: str, parse: Callable[[Any], T], given: object) -> T:
    """`parse` raises ValueError, which becomes an InputError that names the flag or argument."""
    try:
        return parse(given)
    except ValueError as error:
        text = str(error)
        raise InputError(f"{name}: {text.rstrip('.')}{'' if text.endswith('?') else '.'}") from None


def sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:]}."


def list_some(names: Iterable[str], most: int = 5) -> str:
    """Names joined by commas, with a count in place of a long tail."""
    names = list(names)
    tail = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + tail
