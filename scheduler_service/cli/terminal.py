"""Lines and tables for the terminal."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO


def printable(text: str) -> str:
    """Ids come from users' files, and must not be able to steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def as_typed(path: Path) -> str:
    """For a command that the user may paste. Double quotes serve in every common shell."""
    text = str(path)
    return text if all(c.isalnum() or c in "/\\.:_-" for c in text) else f'"{text}"'


def show(lines: Iterable[str], out: TextIO | None = None) -> None:
    print("\n".join(map(printable, lines)), file=out)


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
