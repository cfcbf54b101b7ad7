"""What a user asks of a design, checked against the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from connectors.errors import InputError, suggest
from connectors.tables.sheets import TableSource
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.sizing.inputs.catalogue import read_catalogue
from scheduler_service.sizing.inputs.limits import Limits, head_limits
from scheduler_service.sizing.problem import SizingProblem


@dataclass(frozen=True, kw_only=True)
class Brief:
    catalogue: TableSource
    limits: TableSource | None
    pipes: Sequence[str] | None  # None: all
    min_pressure_m: float | None
    max_pressure_m: float | None
    min_velocity_m_s: float | None
    max_velocity_m_s: float | None
    surge_m: float | None
    telescopic: bool


def pose(
    network: Network, brief: Brief, spell: Callable[[str], str] = str
) -> tuple[SizingProblem, list[str]]:
    """Also returns notes on how the tables were read. `spell` gives the user's name for a field."""
    if brief.limits is None and brief.min_pressure_m is None:
        raise InputError(
            f"No pressure is asked for. Give {spell('min_pressure_m')}, or a {spell('limits')} table."
        )
    for field, low, high in (
        ("max_pressure_m", brief.min_pressure_m, brief.max_pressure_m),
        ("max_velocity_m_s", brief.min_velocity_m_s, brief.max_velocity_m_s),
    ):
        if high is not None and high <= (low or 0):
            raise InputError(f"{spell(field)} is not above the minimum. Raise it.")
    notes: list[str] = []
    limits = Limits(
        *head_limits(
            network, brief.limits, brief.min_pressure_m, brief.max_pressure_m, notes.append
        ),
        brief.min_velocity_m_s or 0,
        brief.max_velocity_m_s or math.inf,
        brief.surge_m or 0,
        brief.telescopic,
    )
    pipes = _selected(network, brief.pipes, spell("pipes"))
    catalogue = read_catalogue(brief.catalogue, network)
    return SizingProblem(network, pipes, catalogue, limits), [*catalogue.notes, *notes]


def _selected(network: Network, given: Sequence[str] | None, option: str) -> tuple[str, ...]:
    if not (selected := tuple(dict.fromkeys(network.pipes if given is None else given))):
        raise InputError(f"{network.inp.path}: there is no pipe to size. Name some with {option}.")
    for name in selected:
        if name not in network.pipes:
            raise InputError(
                f"{option}: the model has no pipe {name!r}. {suggest(name, network.pipes)}"
            )
    return selected
