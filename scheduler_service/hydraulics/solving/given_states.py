"""Pressures and flows of a model whose tank levels, pumps and valves are given at each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.editing.controls import ValveState, release_links
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import (
    Floats,
    Simulation,
    SolverError,
    valve_number,
)

_MOST_SOLVES_PER_STEP = 200  # a full tank can make EPANET take one-second steps


@dataclass(frozen=True)
class GivenState:
    """What is left out is as the model and its own controls make it."""

    levels_m: Mapping[str, float]
    speeds: Mapping[str, float]  # 0 for a pump that is stopped
    valves: Mapping[str, ValveState]


@dataclass(frozen=True)
class Solutions:
    """A row for each state. It is NaN where EPANET found no solution."""

    pressure_m: Floats  # at the network's junctions
    flow_m3s: Floats  # in the links that were asked for


def solve_states(
    network: Network, scenario: Scenario, states: Sequence[GivenState], links: Sequence[str] = ()
) -> Solutions:
    """The states are one hydraulic step apart. The model runs on between them, so its rules act."""
    given = {link for state in states for link in (*state.speeds, *state.valves)}
    found = Solutions(
        np.full((len(states), len(network.junctions)), np.nan),
        np.full((len(states), len(links)), np.nan),
    )
    with Simulation(network, release_links(stage(network, scenario), given)) as simulation:
        for row, state in enumerate(states):
            _impose(network, simulation, state)
            try:
                if simulation.solve().converged:
                    found.pressure_m[row] = simulation.pressure_m
                    found.flow_m3s[row] = [simulation.flow_m3s(link) for link in links]
                if row + 1 < len(states) and not _run_on(simulation, scenario.hydraulic_step_s):
                    break
            except SolverError:
                break
    return found


def _impose(network: Network, simulation: Simulation, state: GivenState) -> None:
    for name, level_m in state.levels_m.items():
        simulation.set_level(network.tanks[name], level_m)
    for name, speed in state.speeds.items():
        simulation.set_pump(name, speed)
    for name, setting in state.valves.items():
        simulation.set_valve(name, valve_number(setting))


def _run_on(simulation: Simulation, left_s: int) -> bool:
    """Whether the step's end was reached."""
    for _ in range(_MOST_SOLVES_PER_STEP):
        if (left_s := left_s - simulation.advance()) <= 0:
            return True
        simulation.solve()
    return False
