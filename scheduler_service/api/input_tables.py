"""Hand a pandas table to the readers of files, so that both get the same checks."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from connectors.errors import InputError
from connectors.tables.sheets import MemoryTable, TableSource
from scheduler_service.api.wntr_models import FilePath

if TYPE_CHECKING:
    import pandas as pd

TableOrPath: TypeAlias = "FilePath | pd.DataFrame | pd.Series"


def table_source(name: str, given: TableOrPath, index_as: str) -> TableSource:
    """An index becomes the first column, by default named `index_as`, unless it only counts rows."""
    if isinstance(given, str | PathLike):
        return Path(given)
    import pandas as pd

    if isinstance(given, pd.Series):
        given = given.to_frame(name if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"{name} is a {type(given).__name__}. Give a DataFrame, or a file's path.")
    if given.columns.nlevels > 1 or given.index.nlevels > 1:
        raise InputError(f"{name}: has several levels of labels. Flatten them into one.")
    index = given.index.to_timestamp() if isinstance(given.index, pd.PeriodIndex) else given.index
    header = [str(column) for column in given.columns]
    rows = given.astype(object).where(given.notna(), None).to_numpy().tolist()
    if index.name is not None or not pd.api.types.is_numeric_dtype(index):
        is_timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        if (label := "time" if is_timed else index.name or index_as) not in header:
            header = [str(label), *header]
            rows = [[key, *row] for key, row in zip(index, rows, strict=True)]
    elif index_as == "time" and all(map(pd.api.types.is_numeric_dtype, given.dtypes)):
        raise InputError(
            f"{name}: has no times. Give it a DatetimeIndex. For seconds since the model's start, "
            'as in wntr\'s results, use pandas.to_timedelta(index, unit="s").'
        )
    return MemoryTable(name, [header, *([_plain(cell) for cell in row] for row in rows)])


def _plain(cell: object) -> object:
    if cell != cell:  # NaT in the index
        return None
    return float(cell) if isinstance(cell, float) else cell  # numpy's has another repr
