"""The pipes that can be bought."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from connectors.tables.table import Column, Table, read_table
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.units import M_PER_LENGTH_UNIT
from scheduler_service.sizing.inputs.columns import find_column, header_with, unit_of

MAX_OPTIONS = 200
_DIAMETER = r"(inner_|internal_|inside_)?(diam(eter)?|dia|bore)"
_COST = r"(unit_)?(cost|price)"
_PER_LENGTH = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e-3, "ft": 1 / M_PER_LENGTH_UNIT["ft"]}
_PER_LENGTH |= {"foot": _PER_LENGTH["ft"], "lf": _PER_LENGTH["ft"]}
_DIAMETER_UNITS = M_PER_LENGTH_UNIT | dict.fromkeys(("inch", "inches"), M_PER_LENGTH_UNIT["in"])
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


def read_catalogue(path: Path, network: Network) -> Catalogue:
    table = read_table(
        path, [header_with(_DIAMETER, _COST)], "columns like diameter_mm and cost_per_m"
    )
    if not 0 < len(table.lines) <= MAX_OPTIONS:
        raise table.error(None, f"has {len(table.lines)} pipes. List 1 to {MAX_OPTIONS}")
    diameter, cost = (find_column(table, pattern) for pattern in (_DIAMETER, _COST))
    assert diameter is not None and cost is not None
    diameters_m = _scaled(table, diameter, _DIAMETER_UNITS, "diameter_mm or diameter_in")
    costs = _scaled(table, cost, _PER_LENGTH, "cost_per_m or cost_per_ft")
    roughness, ratings_m = _roughness(table, network), list[float | None]([None] * len(costs))
    if rating := find_column(table, r"(pressure_)?(rating|class)|max(imum)?_pressure"):
        ratings_m = _scaled(table, rating, network.units.m_per_pressure_unit, "pressure_rating_m")
    names, options = table.find(("name", "label", "description")), []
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
    return Catalogue(tuple(ordered), code[1].upper() if code else None)


def _scaled(
    table: Table, column: Column, scales: Mapping[str, float], example: str
) -> list[float | None]:
    scale = scales[unit_of(table, column, scales, example)]
    return [None if value is None else value * scale for value in table.numbers(column)]


def _roughness(table: Table, network: Network) -> list[float | None]:
    column = find_column(table, r"roughness|hazen_williams|hw_c|c_factor|manning")
    if column is None:
        return [None] * len(table.lines)
    unit = re.search(r"(?<![a-z])(mm|m|mft|millifeet|ft|in)(?![a-z])", column.header.lower())
    formula, scale = network.head_loss, 1.0
    if unit and formula != "D-W":
        raise table.error(
            None, f"{column.header} is a height, and the model needs {_FORMULAS[formula]}"
        )
    if unit:
        metres = M_PER_LENGTH_UNIT.get(unit[1], M_PER_LENGTH_UNIT["ft"] / 1000)
        scale = metres * 1000 / network.units.m_per_length
    values = [None if value is None else value * scale for value in table.numbers(column)]
    least, most = _PLAUSIBLE_ROUGHNESS[formula]
    for row, value in enumerate(values):
        if value is not None and not least <= value <= most:
            problem = f"a roughness of {column.cells[row]} is not {_FORMULAS[formula]}, as the model needs"
            raise table.error(row, problem)
    return values
