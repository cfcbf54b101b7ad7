"""Single instants of a model, with chosen roughness, demands, levels and link states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.editing.controls import release_links
from scheduler_service.hydraulics.editing.demand import assign_patterns
from scheduler_service.hydraulics.editing.plant import with_head_curves
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.inp import InpFile, join_words
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.project import Project
from scheduler_service.hydraulics.model.pump_curves import head_points
from scheduler_service.hydraulics.solving import snapshot_kernel as compiled
from scheduler_service.hydraulics.solving.simulation import Floats

_ACCURACY, _TRIALS = 1e-5, 100
_ACCEPTED_ERROR = 1e-3  # some networks never settle to the accuracy that is asked for


@dataclass(frozen=True)
class Ports:
    """What is set and read. A row of inputs has these in order, after the model time in seconds."""

    pipes: Sequence[str]  # roughness, in the model's terms
    demands: Sequence[Sequence[tuple[str, int]]]  # a multiplier for these junctions' categories
    leaks: Sequence[str]  # m³/s
    tanks: Sequence[str]  # level in m; the top shuts the inlet
    reservoirs: Sequence[str]  # head in m
    links: Sequence[str]  # CLOSED, OPEN or a setting
    curves: Sequence[str]  # a factor on the flows of these pumps' head curves
    readings: Sequence[
        tuple[str, str]
    ]  # "pressure", "flow", "inflow" or a pump's "power", and where


class SnapshotSolver:
    def __init__(self, network: Network, ports: Ports) -> None:
        self._project = project = Project(_frozen_model(network, ports))
        handle, units = project.handle, network.units
        en.setoption(handle, en.ACCURACY, _ACCURACY)
        en.setoption(handle, en.TRIALS, _TRIALS)
        en.openH(handle)
        en.initH(handle, en.INITFLOW)
        patterns = range(len(ports.demands) + len(ports.leaks))
        indices = [
            round(project.link_value(project.links[n], en.PUMP_HCURVE)) for n in ports.curves
        ]
        points = {index: np.array(project.curve(index)).T for index in indices}
        longest = max((each.shape[1] for each in points.values()), default=1)
        self._curves = np.zeros((max(indices, default=0) + 1, 2, longest))
        for index, each in points.items():
            self._curves[index, :, : each.shape[1]] = each
        self._inputs = np.array(
            [
                (compiled.TIME, 0, 0),
                *((compiled.LINK, project.links[name], en.ROUGHNESS) for name in ports.pipes),
                *((compiled.PATTERN, en.getpatternindex(handle, _pattern(n)), 0) for n in patterns),
                *((compiled.NODE, project.nodes[name], en.TANKLEVEL) for name in ports.tanks),
                *((compiled.NODE, project.nodes[name], en.TANKLEVEL) for name in ports.reservoirs),
                *((compiled.LINK_STATE, project.links[name], 0) for name in ports.links),
                *((compiled.CURVE, index, each.shape[1]) for index, each in points.items()),
            ],
            dtype=compiled.PORT,
        )
        self._applied = np.full(len(self._inputs), np.nan)
        first_tank = 1 + len(ports.pipes) + len(patterns)
        self._tank_columns = slice(first_tank, first_tank + len(ports.tanks))
        first_head = self._tank_columns.stop
        self._head_columns = slice(first_head, first_head + len(ports.reservoirs))
        self._m_per_length = units.m_per_length
        self._floors_m = np.array([network.tanks[name].floor_m for name in ports.tanks]) + 1e-3
        self._tops_m = np.array([network.tanks[name].top_m for name in ports.tanks])
        self._full_values = np.array(
            [project.full_level(project.nodes[name]) for name in ports.tanks]
        )
        outputs, self._scales, self._datums_m = (
            [],
            np.full(len(ports.readings), units.m3s_per_flow),
            np.zeros(len(ports.readings)),
        )
        for column, (kind, name) in enumerate(ports.readings):
            if kind == "flow":
                outputs.append((compiled.LINK, project.links[name], en.FLOW))
            elif kind == "power":
                outputs.append((compiled.LINK, project.links[name], en.ENERGY))
                self._scales[column] = 1 / network.drive_efficiencies.get(name, 1.0)
            else:
                outputs.append(
                    (compiled.NODE, project.nodes[name], en.DEMAND if kind == "inflow" else en.HEAD)
                )
            if kind == "pressure":
                self._scales[column], self._datums_m[column] = (
                    units.m_per_length,
                    network.junctions[name].elevation_m,
                )
        self._outputs = np.array(outputs, dtype=compiled.PORT)

    def solve(self, rows: Floats) -> Floats:
        """The readings in SI for each row. Rows that differ little from the last solve fastest."""
        rows = rows.copy()
        levels_m = np.maximum(rows[:, self._tank_columns], self._floors_m)
        is_full = levels_m >= self._tops_m - 1e-9
        rows[:, self._tank_columns] = np.where(
            is_full, self._full_values, levels_m / self._m_per_length
        )
        rows[:, self._head_columns] /= self._m_per_length
        results = np.empty((len(rows), len(self._outputs)))
        compiled.solve_rows(
            self._project.handle.value or 0,
            self._inputs,
            self._applied,
            rows,
            self._outputs,
            results,
            _ACCEPTED_ERROR,
            self._curves,
            np.zeros(self._curves.shape[2]),
        )
        return results * self._scales - self._datums_m


def _pattern(number: int) -> str:
    return f"snapshot-{number}"


def _frozen_model(network: Network, ports: Ports) -> InpFile:
    """No control acts, and each demand that is an input follows a one-value pattern of its own."""
    inp = (
        release_links(network.inp, network.pumps).with_lines("CONTROLS", []).with_lines("RULES", [])
    )
    # A pattern would multiply the head that is given.
    inp = inp.with_edited("RESERVOIRS", lambda w: w[:2] if w[0] in ports.reservoirs else w)
    # EPANET follows a change to a curve of many points at once, but fits the others only on opening.
    si_per_unit = network.units.m3s_per_flow, network.units.m_per_length
    curves = {n: head_points(network.pumps[n].head_curve).T / si_per_unit for n in ports.curves}
    inp = with_head_curves(inp, curves)
    count = len(ports.demands)
    inp = inp.with_added("PATTERNS", [f" {_pattern(n)} 0" for n in range(count + len(ports.leaks))])
    assigned = {
        member: _pattern(n) for n, members in enumerate(ports.demands) for member in members
    }
    # A first row in [DEMANDS] would replace the junction's own demand, so that is restated too.
    inp = assign_patterns(network, inp, assigned, also=ports.leaks)
    one_m3s = repr(1 / network.units.m3s_per_flow / network.demand_multiplier)
    leaks = (join_words([name, one_m3s, _pattern(count + n)]) for n, name in enumerate(ports.leaks))
    return inp.with_added("DEMANDS", leaks).with_setting("OPTIONS", "Unbalanced", "Continue 10")
