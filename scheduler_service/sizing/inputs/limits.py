"""What a design must keep to."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from connectors.errors import suggest
from connectors.tables.sheets import TableSource
from connectors.tables.table import Column, Table, read_table
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.units import M_PER_LENGTH_UNIT
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.inputs.columns import (
    header_with,
    holds_numbers,
    is_summary,
    only,
    scaled,
    unused_note,
    words_of,
)

_NODE = frozenset(("node", "junction", "id"))
_SIDES = {
    "min": {"min", "minimum", "minimal", "lower", "lowest", "least", "required", "pmin", "hmin"},
    "max": {"max", "maximum", "maximal", "upper", "highest", "pmax", "hmax"},
}
_KINDS = {
    "pressure": {"pressure", "press", "p", "pmin", "pmax"},  # first: a pressure head is a pressure
    "head": {"head", "hgl", "grade", "h", "hmin", "hmax"},
}
_LIMIT_WORDS = set[str]().union(*_SIDES.values(), *_KINDS.values())
# Numbers that describe a junction, and limit nothing.
_DESCRIPTIVE = _NODE | {
    "elevation", "elev", "ground", "demand", "x", "y", "z", "easting", "northing", "lat", "lon",
    "latitude", "longitude", "zone", "dma", "district", "name", "label", "description", "address",
    "note", "notes", "comment", "comments", "remark", "remarks", "population", "storeys", "floors",
}  # fmt: skip


@dataclass(frozen=True)
class Limits:
    min_head_m: Floats  # by junction; infinite where there is none
    max_head_m: Floats
    min_velocity_m_s: float = 0.0  # in the pipes that are sized
    max_velocity_m_s: float = math.inf
    surge_m: float = 0.0  # added to the pressure that a pipe's rating must cover
    telescopic: bool = False  # no pipe is wider than the widest that feeds it


def head_limits(
    network: Network,
    path: TableSource | None,
    min_pressure_m: float | None,
    max_pressure_m: float | None,
    on_note: Callable[[str], None] | None = None,
) -> tuple[Floats, Floats]:
    """The file's limits. Junctions with a demand that it leaves out get the plain ones, or else 0."""
    junctions = network.junctions
    elevation_m = np.array([junction.elevation_m for junction in junctions.values()])
    draws = np.array([junction.has_demand for junction in junctions.values()])
    stated = {} if path is None else _read(network, path, on_note)
    heads_m = []
    for side, plain_m, none in (
        ("min", min_pressure_m or 0.0, -np.inf),
        ("max", max_pressure_m, np.inf),
    ):
        usual_m = np.where(draws, elevation_m + (none if plain_m is None else plain_m), none)
        heads_m.append(
            np.array([stated.get((side, j), m) for j, m in zip(junctions, usual_m, strict=True)])
        )
    if driven := network.pressure_driven:
        # Otherwise a narrow pipe would pass by delivering less than the demand.
        supplied_m = np.where(draws, elevation_m + driven.full_supply_m, -np.inf)
        heads_m[0] = np.maximum(heads_m[0], supplied_m)
    return heads_m[0], heads_m[1]


def _read(
    network: Network, path: TableSource, on_note: Callable[[str], None] | None
) -> dict[tuple[str, str], float]:
    finder = header_with(_NODE, _LIMIT_WORDS)
    table = read_table(path, [finder], "columns like node and min_pressure_m, or min_head_ft")
    named = [c for c in table.columns if _NODE.intersection(words_of(c.header))]
    at = table.columns.index(
        only(table, [c for c in named if not _limit(c)], "node|junction|id") or named[0]
    )
    names = table.columns[at].cells
    table = table.keeping(
        [n for n, j in enumerate(names) if j in network.junctions or not is_summary(j)]
    )
    nodes, heads_m = table.columns[at], dict[tuple[str, str], float]()
    unused = [column for column in table.columns if column is not nodes and not _limit(column)]
    _refuse_possible_limits(table, unused)
    if on_note:
        for note in unused_note(table, unused):
            on_note(note)
    for row, name in enumerate(nodes.cells):
        if name not in network.junctions:
            raise table.error(
                row, f"the model has no junction {name!r}. {suggest(name, network.junctions)}"
            )
        if nodes.cells.index(name) < row:
            raise table.error(row, f"{name} stands twice. Keep one")
    for side in _SIDES:
        for kind, scales in (
            ("pressure", network.units.m_per_pressure_unit),
            ("head", M_PER_LENGTH_UNIT),
        ):
            column = only(table, [c for c in table.columns if _limit(c) == (side, kind)])
            if column is None:
                continue
            values_m = scaled(table, column, scales, f"{side}_{kind}_m")
            for name, value in zip(nodes.cells, values_m, strict=True):
                if value is not None:
                    head_m = value + network.junctions[name].elevation_m * (kind == "pressure")
                    stricter = max if side == "min" else min
                    heads_m[side, name] = stricter(head_m, heads_m.get((side, name), head_m))
    for row, name in enumerate(nodes.cells):
        if heads_m.get(("min", name), -np.inf) > heads_m.get(("max", name), np.inf):
            raise table.error(row, f"the minimum at {name} is above its maximum. Correct one")
    if not heads_m:
        raise table.error(None, "holds no limit. Add a row for each node")
    return heads_m


def _limit(column: Column) -> tuple[str, str] | None:
    """The side and the kind of limit that a column holds, in whatever order it names them."""
    words = set(words_of(column.header))
    sides = [side for side, known in _SIDES.items() if words & known]
    kind = next((kind for kind, known in _KINDS.items() if words & known), None)
    is_other = words & {"loss", "drop", "flow", "demand", "velocity", "variation"}
    return (sides[0], kind) if len(sides) == 1 and kind and not is_other else None


def _refuse_possible_limits(table: Table, unused: list[Column]) -> None:
    """A design that dropped a limit would be called valid."""
    for column in filter(holds_numbers, unused):
        words = set(words_of(column.header))
        is_descriptive = words & _DESCRIPTIVE and not words & (_LIMIT_WORDS - {"p", "h", "grade"})
        if column.header and not is_descriptive:
            known = [f"{side}_{kind}_m" for side in _SIDES for kind in _KINDS]
            problem = (
                f"{column.header!r} is not understood, and may be a limit. Rename or remove it"
            )
            raise table.error(None, f"{problem}. {suggest(column.header, known)}")
