"""What a design must keep to."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from connectors.errors import suggest
from connectors.tables.table import read_table
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.units import M_PER_LENGTH_UNIT
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.inputs.columns import find_column, header_with, unit_of

_NODE = r"node|junction|id"
_BOUNDS = {"min": "min(imum)?", "max": "max(imum)?"}


@dataclass(frozen=True)
class Limits:
    min_head_m: Floats  # by junction; infinite where there is none
    max_head_m: Floats
    min_velocity_m_s: float = 0.0  # in the pipes that are sized
    max_velocity_m_s: float = math.inf
    surge_m: float = 0.0  # added to the pressure that a pipe's rating must cover
    telescopic: bool = False  # no pipe is wider than the widest that feeds it


def head_limits(
    network: Network, path: Path | None, min_pressure_m: float | None, max_pressure_m: float | None
) -> tuple[Floats, Floats]:
    """The file's limits. Junctions with a demand that it leaves out get the plain ones, or else 0."""
    junctions = network.junctions
    elevation_m = np.array([junction.elevation_m for junction in junctions.values()])
    draws = np.array([junction.has_demand for junction in junctions.values()])
    stated = {} if path is None else _read(network, path)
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


def _read(network: Network, path: Path) -> dict[tuple[str, str], float]:
    finder = header_with(_NODE, "(min|max)(imum)?_(pressure|head)")
    table = read_table(path, [finder], "columns like node and min_pressure_m, or min_head_ft")
    nodes, heads_m = find_column(table, _NODE), dict[tuple[str, str], float]()
    assert nodes is not None
    for row, name in enumerate(nodes.cells):
        if name not in network.junctions:
            raise table.error(
                row, f"the model has no junction {name!r}. {suggest(name, network.junctions)}"
            )
        if nodes.cells.index(name) < row:
            raise table.error(row, f"{name} stands twice. Keep one")
    for side, word in _BOUNDS.items():
        for kind, scales in (
            ("pressure", network.units.m_per_pressure_unit),
            ("head", M_PER_LENGTH_UNIT),
        ):
            if (column := find_column(table, f"{word}_{kind}")) is None:
                continue
            scale = scales[unit_of(table, column, scales, f"{side}_{kind}_m")]
            for name, value in zip(nodes.cells, table.numbers(column), strict=True):
                if value is not None:
                    head_m = value * scale + network.junctions[name].elevation_m * (
                        kind == "pressure"
                    )
                    stricter = max if side == "min" else min
                    heads_m[side, name] = stricter(head_m, heads_m.get((side, name), head_m))
    for row, name in enumerate(nodes.cells):
        if heads_m.get(("min", name), -np.inf) > heads_m.get(("max", name), np.inf):
            raise table.error(row, f"the minimum at {name} is above its maximum. Correct one")
    if not heads_m:
        raise table.error(None, "holds no limit. Add a row for each node")
    return heads_m
