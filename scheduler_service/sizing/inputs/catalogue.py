"""The pipes that can be bought."""

import math
import re
from dataclasses import dataclass

from connectors.errors import InputError
from connectors.tables.sheets import TableSource
from connectors.tables.table import Column, Table, read_table
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.units import M_PER_LENGTH_UNIT
from scheduler_service.sizing.inputs.catalogue_columns import (
    CatalogueColumns,
    find_columns,
    find_header,
)
from scheduler_service.sizing.inputs.columns import (
    amounts,
    is_summary,
    scaled,
    split_amounts,
    unit_in,
    unused_note,
    words_of,
)

MAX_OPTIONS = 200
_M_PER_LENGTH = {"m": 1.0, "km": 1e3, "ft": M_PER_LENGTH_UNIT["ft"], "yd": 0.9144, "mile": 1609.344}
_M_PER_HEIGHT = M_PER_LENGTH_UNIT | dict.fromkeys(
    ("mft", "millifeet"), M_PER_LENGTH_UNIT["ft"] / 1e3
)
_NOT_WHOLE_MONEY = re.compile(
    r"\b(k|k(eur|usd|gbp)|teur|thousands?|millions?|lakhs?|000s?|p|pence|ct|cents?)\b"
)
_PLAUSIBLE_ROUGHNESS = {"H-W": (20, 200), "C-M": (0.001, 0.2), "D-W": (1e-9, 35)}
_FORMULAS = {"H-W": "a Hazen-Williams C", "C-M": "a Manning's n", "D-W": "a Darcy-Weisbach height"}


@dataclass(frozen=True)
class Option:
    name: str
    diameter_m: float  # 0: not built
    cost_per_m: float
    roughness: float | None  # in the model's terms; None: the pipe's own
    rating_m: float | None


@dataclass(frozen=True)
class Catalogue:
    options: tuple[Option, ...]  # narrowest first
    currency: str | None
    notes: tuple[str, ...] = ()  # what was passed over or worked out


def read_catalogue(path: TableSource, network: Network) -> Catalogue:
    whole = read_table(path, [find_header], "columns like diameter_mm and cost_per_m")
    totals = [row for row in range(len(whole.lines)) if _is_total(whole, row)]
    table = whole.keeping([row for row in range(len(whole.lines)) if row not in totals])
    if not 0 < len(table.lines) <= MAX_OPTIONS:
        raise table.error(None, f"has {len(table.lines)} pipes. List 1 to {MAX_OPTIONS}")
    columns = find_columns(table, network.head_loss)
    _refuse_other_cost_units(table, columns)
    cost, names, options = columns.cost, columns.names, []
    diameters_m, costs = _bores_m(table, columns), _costs_per_m(table, cost)
    roughness, ratings_m = (
        _roughness(table, columns, network),
        _ratings_m(table, columns.rating, network),
    )
    for row, (diameter_m, per_m) in enumerate(zip(diameters_m, costs, strict=True)):
        if diameter_m is None or per_m is None or min(diameter_m, per_m) < 0:
            raise table.error(row, "needs a diameter and a cost, each 0 or more")
        if diameter_m and not 0.003 <= diameter_m <= 20:
            raise table.error(row, f"a diameter of {diameter_m:g} m is implausible. Check its unit")
        shown = f"{diameter_m / network.units.m_per_diameter:.6g} {network.units.diameter}"
        name = (names and names.cells[row]) or (shown if diameter_m else "not built")
        options.append(Option(name, diameter_m, per_m, roughness[row], ratings_m[row]))
    if not any(option.diameter_m for option in options):
        raise table.error(None, "has no pipe with a diameter. Add one")
    code = re.search(r"(?:cost|price)[\W_]+(?!per\b|per_)([a-z]{3})(?![a-z])", cost.header, re.I)
    ordered = sorted(
        dict.fromkeys(options), key=lambda option: (option.diameter_m, option.cost_per_m)
    )
    notes = [f"{whole.place(row)}: is a total, and is passed over." for row in totals]
    if wall := columns.wall or columns.sdr:
        notes.append(
            f"{table.place()}: bores are worked out from {columns.diameter.header!r} and {wall.header!r}."
        )
    if columns.may_be_outside:
        notes.append(
            f"{table.place()}: {columns.diameter.header!r} is read as the bore. If it is the "
            "outside diameter, name it like outer_diameter_mm."
        )
    notes += unused_note(table, columns.unused)
    return Catalogue(tuple(ordered), code[1].upper() if code else None, tuple(notes))


def _is_total(table: Table, row: int) -> bool:
    """It says so; or it is last, alone has no name, and adds up the rows above."""
    if any(is_summary(column.cells[row]) for column in table.columns if not _is_remark(column)):
        return True
    first, *others = table.columns
    if row < max(2, len(table.lines) - 1) or first.cells[row] or not all(first.cells[:row]):
        return False
    return all(_adds_up(table, column) for column in others if column.cells[row])


def _is_remark(column: Column) -> bool:
    """Text beside a pipe, such as "average" in a column on its condition, names no total."""
    return bool(re.search(r"note|comment|remark|condition|source|basis|quality", column.name))


def _adds_up(table: Table, column: Column) -> bool:
    try:
        *above, last = (value or 0.0 for value in table.numbers(column))
    except InputError:
        return False
    return math.isclose(sum(above), last, rel_tol=1e-3)


def _bores_m(table: Table, columns: CatalogueColumns) -> list[float | None]:
    sizes_m = scaled(table, columns.diameter, M_PER_LENGTH_UNIT, "diameter_mm or diameter_in")
    if columns.wall:
        walls_m = scaled(table, columns.wall, M_PER_LENGTH_UNIT, "wall_mm")
    elif columns.sdr:  # the outside diameter over the wall
        ratios = scaled(table, columns.sdr, {"": 1.0}, "SDR")
        walls_m = [d / sdr if d and sdr else None for d, sdr in zip(sizes_m, ratios, strict=True)]
    else:
        return sizes_m
    for row, (size_m, wall_m) in enumerate(zip(sizes_m, walls_m, strict=True)):
        if size_m:
            if wall_m is None or not 0 < wall_m < size_m / 2:
                raise table.error(row, "needs a wall thickness or an SDR that leaves a bore")
            sizes_m[row] = size_m - 2 * wall_m
    return sizes_m


def _costs_per_m(table: Table, column: Column) -> list[float | None]:
    def scale_of(own_unit: str) -> float | None:
        stated = " ".join(words_of(f"{column.header} {own_unit}".replace(",000", "000")))
        if found := _NOT_WHOLE_MONEY.search(stated):
            problem = f"{found[0]!r} in {column.header!r} may scale the costs"
            raise table.error(None, f"{problem}. Give them in whole currency, like cost_per_m")
        if re.fullmatch(r"[A-Z]{3}|[€£$]|", own_unit):
            return _per_m(column.header)
        return _per_m(own_unit)

    return amounts(table, column, scale_of, "cost_per_m or cost_per_ft")


def _refuse_other_cost_units(table: Table, columns: CatalogueColumns) -> None:
    """A column of units or currencies may say that some rows are priced otherwise."""
    for column in columns.unused:
        for row, cell in enumerate(column.cells):
            if column.name == "currency":
                differs = bool(cell) and cell.upper() != next(filter(None, column.cells)).upper()
            else:
                own = (
                    _per_m(f"per {cell}")
                    if column.name in ("unit", "units", "uom", "per")
                    else None
                )
                differs = own is not None and own != _per_m(columns.cost.header)
            if differs:
                problem = (
                    f"is priced in {cell!r}. Price every row alike, below a header like cost_per_m"
                )
                raise table.error(row, problem)


def _per_m(unit: str) -> float | None:
    """What turns a cost "per 100 m", or in "£/ft", into one per metre."""
    text = re.sub(r"(?<=\d)[, ](?=000)", "", unit.replace("/", " per "))
    text = " ".join(words_of(re.sub(r"(?<=\d)[.,](?=\d)", " point ", text))).replace(" point ", ".")
    length = rf"(?:(?:linear|lineal|lin|running) )?({'|'.join(_M_PER_LENGTH)})\b(?! [23]\b)"
    # Without "per", a number may be a year as well as a length.
    found = re.findall(rf"\b(?:per|pro|je|par|por) (?:([\d.]+) )?{length}", text) or re.findall(
        rf"(?<!\d )()\b{length}$", text
    )
    lengths_m = {float(count or 1) * _M_PER_LENGTH[name] for count, name in found}
    return 1 / lengths_m.pop() if len(lengths_m) == 1 and all(lengths_m) else None


def _ratings_m(table: Table, column: Column | None, network: Network) -> list[float | None]:
    if column is None:
        return [None] * len(table.lines)
    scales = network.units.m_per_pressure_unit
    is_pn = "pn" in words_of(column.header) or any(c[:2].upper() == "PN" for c in column.cells)
    scales |= {"mpa": scales["kpa"] * 1000}
    # A PN is in bar, whatever unit the other cells of its column are in.
    cells = [f"{c} bar" if re.fullmatch(r"PN ?[\d.,]+", c, re.I) else c for c in column.cells]
    return scaled(table, Column(column.header, cells), scales, "pressure_rating_m", "bar" * is_pn)


def _roughness(table: Table, columns: CatalogueColumns, network: Network) -> list[float | None]:
    if (column := columns.roughness) is None:
        return [None] * len(table.lines)
    formula, unit = network.head_loss, unit_in(column.header, _M_PER_HEIGHT)
    if (unit or any(split_amounts(column)[1])) and formula != "D-W":
        raise table.error(
            None, f"{column.header} is a height, and the model needs {_FORMULAS[formula]}"
        )
    if (named := columns.roughness_formula or formula) != formula:
        problem = f"{column.header} is {_FORMULAS[named]}, and the model needs {_FORMULAS[formula]}"
        raise table.error(None, f"{problem}. Give that, or remove the column")
    scales = {name: m * 1000 / network.units.m_per_length for name, m in _M_PER_HEIGHT.items()}
    values = amounts(
        table,
        column,
        lambda own: scales.get(own.lower()) if own else scales.get(unit or "", 1.0),
        "roughness_mm",
    )
    least, most = _PLAUSIBLE_ROUGHNESS[formula]
    for row, value in enumerate(values):
        if value is not None and not least <= value <= most:
            problem = f"a roughness of {column.cells[row]} is not {_FORMULAS[formula]}, as the model needs"
            raise table.error(row, problem)
    return values
