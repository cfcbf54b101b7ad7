"""An EPANET input file as text, so that an edit leaves the rest of the user's file alone."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from connectors.text import decode, read_bytes


@dataclass(frozen=True)
class Section:
    header: str  # the line as written; empty for text above the first header
    lines: tuple[str, ...]

    def is_named(self, name: str) -> bool:
        return self.header.strip().upper().startswith(f"[{name}]")


@dataclass(frozen=True)
class InpFile:
    path: Path  # where the text came from, for messages
    sections: tuple[Section, ...]
    code_page: str | None = None  # the file's own, if it was not Unicode

    @classmethod
    def read(cls, path: Path, code_page: str | None = None) -> "InpFile":
        return cls.parse(path, *decode(path, read_bytes(path), code_page))

    @classmethod
    def parse(cls, path: Path, text: str, code_page: str | None = None) -> "InpFile":
        parts: list[tuple[str, list[str]]] = [("", [])]
        for line in text.removesuffix("\n").split("\n"):
            if line.lstrip().startswith("["):
                parts.append((line, []))
            else:
                parts[-1][1].append(line)
        return cls(path, tuple(Section(h, tuple(lines)) for h, lines in parts), code_page)

    @property
    def text(self) -> str:
        parts = ((s.header, *s.lines) if s.header else s.lines for s in self.sections)
        return "".join(f"{line}\n" for part in parts for line in part)

    def lines(self, name: str) -> list[str]:
        """Every line of a section, comments included. A section may stand more than once."""
        return [line for s in self.sections[: self._end] if s.is_named(name) for line in s.lines]

    def rows(self, name: str) -> Iterator[list[str]]:
        """The words of each line of a section that holds data."""
        return filter(None, map(split_words, self.lines(name)))

    def with_lines(self, name: str, lines: Iterable[str]) -> "InpFile":
        """Replace a section's content, adding the section if it is absent."""
        end = self._end
        first = next((n for n, s in enumerate(self.sections[:end]) if s.is_named(name)), end)
        rest = [s for s in self.sections[first:end] if not s.is_named(name)]
        new = Section(f"[{name}]", tuple(lines))
        return replace(self, sections=(*self.sections[:first], new, *rest, *self.sections[end:]))

    def with_section(self, section: Section) -> "InpFile":
        """Add it at the end, where it moves no line that a message might name."""
        end = self._end
        return replace(self, sections=(*self.sections[:end], section, *self.sections[end:]))

    def with_added(self, name: str, lines: Iterable[str]) -> "InpFile":
        old, new = self.lines(name), list(lines)
        while old and not old[-1].strip():
            old.pop()
        return self.with_lines(name, [*old, *new, ""]) if new else self

    def with_edited(self, name: str, edit: Callable[[list[str]], list[str] | None]) -> "InpFile":
        """Pass each row's words through `edit`; None drops the row. Comments stay."""
        lines = []
        for line in self.lines(name):
            words = split_words(line)
            edited = edit(list(words)) if words else words
            if edited == words:
                lines.append(line)
            elif edited is not None:
                _, mark, comment = line.partition(";")
                lines.append(f"{join_words(edited)} {mark}{comment}".rstrip())
        return self.with_lines(name, lines) if lines != self.lines(name) else self

    def with_setting(self, name: str, key: str, value: str) -> "InpFile":
        """Set a keyword in [TIMES], [OPTIONS] or [REPORT], however the file abbreviates it."""
        stems = [word[:4].upper() for word in key.split()]

        def drop_old(words: list[str]) -> list[str] | None:
            return None if [word[:4].upper() for word in words[: len(stems)]] == stems else words

        return self.with_edited(name, drop_old).with_added(name, [f" {key} {value}"])

    def without_empty(self, name: str) -> "InpFile":
        if any(self.rows(name)):
            return self
        return replace(self, sections=tuple(s for s in self.sections if not s.is_named(name)))

    @property
    def _end(self) -> int:
        ends = (n for n, section in enumerate(self.sections) if section.is_named("END"))
        return next(ends, len(self.sections))


def split_words(line: str) -> list[str]:
    data = line.partition(";")[0]
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^ \t]+)', data)]


def join_words(words: Iterable[str]) -> str:
    return " " + " ".join(f'"{word}"' if " " in word else word for word in words)


def as_hms(seconds: int) -> str:
    """The one spelling of a time that EPANET and wntr read alike."""
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def format_time(seconds: int) -> str:
    """A time that EPANET reads back to the second, although it truncates decimal hours."""
    hours, minutes, rest = seconds // 3600, seconds // 60 % 60, seconds % 60
    if int(3600.0 * (hours + minutes / 60.0 + rest / 3600.0)) == seconds:
        return as_hms(seconds)
    return f"{seconds / 3600 + 1e-6:.6f}"


def parse_time_s(words: list[str]) -> int:
    """Seconds in a time that EPANET accepted: "6", "6:30", "90 MIN" or "6:30 PM"."""
    parts = [float(part) for part in words[0].split(":") if part]
    seconds = sum(part * scale for part, scale in zip(parts, (3600, 60, 1), strict=False))
    unit = words[1].upper() if len(words) > 1 else ""
    if unit in ("AM", "PM"):
        return round(seconds % 43200 + (43200 if unit == "PM" else 0))
    return round(seconds * {"SEC": 1 / 3600, "MIN": 1 / 60, "DAY": 24}.get(unit[:3], 1))
