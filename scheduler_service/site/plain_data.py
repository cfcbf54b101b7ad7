"""The site file's keys as Python data, checked as the file is."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import ValidationError

from connectors.errors import InputError
from connectors.settings import KeyPath, SettingsFile, Table

T = TypeVar("T", bound=Table)


@dataclass(frozen=True)
class SettingsData(SettingsFile):
    """Its `path` only names it in messages, and its `text` only feeds the site's digest."""

    data: dict[str, Any]

    @classmethod
    def of(cls, settings: Mapping[str, object]) -> Self:
        data = _as_toml_holds_it(settings)
        return cls(Path("settings"), repr(data), data)

    def parse(self, schema: type[T]) -> T:
        try:
            return schema.model_validate(self.data)
        except ValidationError as error:
            faults = "\n".join(str(self._explain(fault)) for fault in error.errors())
            raise InputError(faults.replace("a [header] and keys", "a dict")) from None

    def existing(self, keys: KeyPath, relative: str) -> Path:
        if not os.path.isfile(relative):  # noqa: PTH113  # it never raises
            raise self.error(keys, f"there is no file {relative}. Paths start at {Path.cwd()}")
        return Path(relative)

    def _find_line(self, keys: KeyPath) -> None:
        return None


def _as_toml_holds_it(value: object) -> Any:
    """A copy in the few types that the schema knows. A key set to None is left out."""
    match value:
        case Mapping():
            return {str(k): _as_toml_holds_it(v) for k, v in value.items() if v is not None}
        case list() | tuple():
            return [_as_toml_holds_it(each) for each in value]
        case np.ndarray() | np.number() | np.bool_():
            return value.tolist()
        case os.PathLike():
            return os.fspath(value)
        case timedelta():
            return f"{value.total_seconds():.3f}s"
    return value
