"""TOML settings files, checked against a schema, with errors that name the line."""

import json
import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails, PydanticCustomError

from connectors.errors import InputError, suggest
from connectors.public_holidays import parse_region
from connectors.text import read_text
from connectors.times import parse_duration_s, parse_zone

MAX_SETTINGS_BYTES = 5 * 2**20
_MOST_ERRORS_SHOWN = 10

Seconds = Annotated[int, BeforeValidator(lambda text: round(parse_duration_s(text)))]
Zone = Annotated[ZoneInfo, PlainValidator(parse_zone)]
Region = Annotated[str, PlainValidator(parse_region)]
KeyPath = Sequence[str | int]


class Table(BaseModel):
    """A TOML table in which an unknown key is an error."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                context = {"key": key, "hint": suggest(key, known)}
                raise PydanticCustomError("unknown_key", "is not a known key. {hint}", context)
        return given


T = TypeVar("T", bound=Table)


@dataclass(frozen=True)
class SettingsFile:
    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> "SettingsFile":
        return cls(path, _without_stray_spaces(read_text(path, MAX_SETTINGS_BYTES)))

    def parse(self, schema: type[T]) -> T:
        try:
            return schema.model_validate(tomllib.loads(self.text))
        except tomllib.TOMLDecodeError as error:
            cure = (
                'Text and durations need straight quotes ("1h"), paths need forward slashes, '
                "and true and false are in lower case."
            )
            if str(error).startswith(("Cannot declare", "Cannot overwrite")):
                cure = "That table or key is given earlier too. Keep one, with the lines of both."
            raise InputError(f"{self.path}: is not valid TOML: {error}. {cure}") from None
        except RecursionError:
            raise InputError(f"{self.path}: is nested too deeply to be settings.") from None
        except ValidationError as error:
            faults = error.errors()[:_MOST_ERRORS_SHOWN]
            raise InputError("\n".join(str(self._explain(fault)) for fault in faults)) from None

    def error(self, keys: KeyPath, problem: str) -> InputError:
        """An error at the given key, such as ("tanks", "T1", "min_level")."""
        line = self._find_line(keys)
        place = f"{self.path}, line {line}" if line else str(self.path)
        name = "".join(f"[{k + 1}]" if isinstance(k, int) else f".{k}" for k in keys).lstrip(".")
        sentence = problem if problem.endswith((".", "?")) else f"{problem}."
        return InputError(": ".join(filter(None, (place, name, sentence))))

    def existing(self, keys: KeyPath, relative: str) -> Path:
        """The file that the setting at `keys` names."""
        path = self.path.parent / relative.replace("\\", "/")
        if "\0" in relative or not os.path.isfile(path):  # noqa: PTH113  # it never raises
            raise self.error(keys, f"there is no file {path}. Paths start at {self.path.name}")
        return path

    def _explain(self, fault: ErrorDetails) -> InputError:
        keys, message = fault["loc"], fault["msg"]
        match fault["type"]:
            case "unknown_key":
                keys = (*keys, fault["ctx"]["key"])
            case "missing":
                message = "is required. Add it"
            case "value_error":
                message = message.removeprefix("Value error, ")
            case "model_type" | "dict_type":
                message = "should be a table. Give it a [header] and keys of its own"
            case _:
                message = message.replace("Input should", "should")
        return self.error(keys, message)

    def _find_line(self, keys: KeyPath) -> int | None:
        """The line that spells the longest start of the key path."""
        table: list[str | int] = []
        entries_seen: dict[str, int] = {}
        best_length, best_line = 0, None
        for number, line in enumerate(self.text.split("\n"), start=1):
            if header := re.match(r"\s*(\[\[?)([^\[\]]+)\]", line):
                table = [*_split_key(header[2])]
                if header[1] == "[[":
                    entries_seen[header[2]] = entries_seen.get(header[2], -1) + 1
                    table.append(entries_seen[header[2]])
                here = table
            elif assignment := re.match(r"([^=#]+)=", line):
                here = [*table, *_split_key(assignment[1])]
            else:
                continue
            if len(here) > best_length and here == list(keys[: len(here)]):
                best_length, best_line = len(here), number
        return best_line


def toml_string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_string(name)


def _without_stray_spaces(text: str) -> str:
    """Text copied from a web page has no-break spaces. Those inside quotes are left alone."""
    return re.sub(r"(\"[^\"\n]*\"|'[^'\n]*')|\xa0", lambda found: found[1] or " ", text)


def _split_key(dotted: str) -> list[str]:
    return ["".join(part) for part in re.findall(r'"([^"]*)"|\'([^\']*)\'|([^\s."\']+)', dotted)]
