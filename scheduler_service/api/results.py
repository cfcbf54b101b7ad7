"""What the result classes share: each is its command's JSON document, with what made it attached."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from pydantic import BaseModel

from connectors.errors import InputError
from connectors.text import write_text
from scheduler_service.api.arguments import check_known
from scheduler_service.api.wntr_models import FilePath
from scheduler_service.hydraulics.model.inp import InpFile

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class Result(BaseModel):
    @classmethod
    def _of(cls, document: BaseModel, **attached: object) -> Self:
        result = cls.model_construct(document.model_fields_set, **dict(document))
        for name, value in attached.items():
            setattr(result, name, value)
        return result

    def __eq__(self, other: object) -> bool:
        """Equal documents are equal results, whatever is attached."""
        return isinstance(other, BaseModel) and vars(self) == vars(other)

    def __repr_args__(self) -> list[tuple[str | None, Any]]:
        """The headline alone, as a notebook would otherwise print every step of every pump."""
        return [(k, v) for k, v in vars(self).items() if not isinstance(v, list | dict | BaseModel)]


def attached(part: T | None, cure: str = "Use the result that the function returned") -> T:
    if part is None:
        raise InputError(f"This result was read from JSON, so it lacks its model. {cure}.")
    return part


def chosen_table(name: str, makers: Mapping[str, Callable[[], "pd.DataFrame"]]) -> "pd.DataFrame":
    check_known("table", "table", name, makers)
    return makers[name]()


def write_model(path: FilePath, model: InpFile) -> None:
    if Path(path).resolve() == model.path.resolve() and model.path.exists():
        raise InputError(f"{path}: is the model itself. Choose another name.")
    write_text(Path(path), model.text, model.code_page or "utf-8")
