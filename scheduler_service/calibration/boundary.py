"""The tank levels and link states at each instant: as measured, and otherwise as modelled."""

import math
from dataclasses import dataclass

import numpy as np

from connectors.errors import InputError
from connectors.times import HOUR_S
from scheduler_service.calibration.measurements import Measurements, Series
from scheduler_service.hydraulics.editing.controls import release_links
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.model.network import LinkKind, Network
from scheduler_service.hydraulics.solving.simulation import CLOSED, Floats, Simulation, SolverError
from scheduler_service.site.model import Site

_STEP_S = 900
_LONGEST_BRIDGE_S = 2 * HOUR_S
_LIKELY_FULL_M, _MAYBE_FULL_M = 0.02, 0.05


@dataclass(frozen=True)
class Boundary:
    states: Floats  # by instant: each tank's level, then the state of each of `switchable_links`
    doubts: list[tuple[int, int, float]]  # an instant, a column, and what it might be instead
    is_measured: bool  # no level came from the model


def switchable_links(network: Network) -> list[str]:
    return [
        n
        for n, link in network.links.items()
        if link.kind is LinkKind.PUMP or n in network.controlled_links
    ]


def find_boundary(site: Site, network: Network, measured: Measurements, time_s: Floats) -> Boundary:
    """Run `network` through the period, pulling it to whatever was measured."""
    levels = {series.element: series for series in measured.of_kind("level")}
    pumps = {series.element: series for series in measured.of_kind("pump")}
    links, tanks = (
        [network.links[name] for name in switchable_links(network)],
        list(network.tanks.values()),
    )
    instants_s = np.round(time_s).astype(int)
    stops_s = np.unique(np.round(np.append(instants_s, measured.pump_switches_s()))).astype(int)
    first_m = {name: float(series.values[0]) for name, series in levels.items()}
    scenario = Scenario(
        site.clock, measured.origin, int(instants_s[-1]) + _STEP_S, _STEP_S, first_m
    )
    tops_m = np.array([tank.top_m for tank in tanks])
    found, now_s, is_measured = {}, 0, True
    with Simulation(network, release_links(stage(network, scenario), pumps)) as simulation:
        for _ in range(simulation.step_limit + len(stops_s)):
            known_m = np.array([_level_at(levels.get(tank.id), now_s) for tank in tanks])
            # A level rests at the top but only passes by just below it.
            known_m = np.where(known_m > tops_m - _LIKELY_FULL_M, tops_m, known_m)
            for tank, level_m in zip(tanks, known_m, strict=True):
                if not math.isnan(level_m):
                    simulation.set_level(tank, level_m)
            for name, series in pumps.items():
                latest = max(0, int(np.searchsorted(np.round(series.time_s), now_s, "right")) - 1)
                simulation.set_pump(name, site.pumps[name].speed * (series.values[latest] > 0))
            try:
                modelled_m = simulation.solve().level_m
            except SolverError as error:
                raise InputError(
                    f"{network.inp.path}: does not solve for the measured period ({error})."
                ) from None
            if now_s in instants_s:
                found[now_s] = [
                    *np.where(np.isnan(known_m), modelled_m, known_m),
                    *map(simulation.link_state, links),
                ]
                is_measured &= not np.isnan(known_m).any()
            if now_s >= instants_s[-1]:
                states = np.array([found[instant_s] for instant_s in instants_s]).reshape(
                    len(instants_s), -1
                )
                return Boundary(states, _doubts(site, network, states, set(pumps)), is_measured)
            next_s = int(stops_s[np.searchsorted(stops_s, now_s, "right")])
            now_s += simulation.advance(next_s - now_s)
    raise InputError(
        f"{network.inp.path}: EPANET takes tiny steps through the measured period. Add level columns."
    )


def _level_at(series: Series | None, time_s: float) -> float:
    """NaN in a long gap."""
    if series is None:
        return math.nan
    after = int(np.searchsorted(series.time_s, time_s))
    around_s = series.time_s[max(0, after - 1) : after + 1]
    is_bridged = len(around_s) == 2 and np.ptp(around_s) <= _LONGEST_BRIDGE_S
    if is_bridged or abs(around_s - time_s).min() <= _STEP_S:
        return float(np.interp(time_s, series.time_s, series.values))
    return math.nan


def _doubts(
    site: Site, network: Network, states: Floats, measured_pumps: set[str]
) -> list[tuple[int, int, float]]:
    """Whether a tank at its top is shut, and links that only the model's controls tell of."""
    doubts = []
    for column, tank in enumerate(network.tanks.values()):
        for row in np.flatnonzero(states[:, column] > tank.top_m - _MAYBE_FULL_M).tolist():
            doubts += [(row, column, tank.top_m), (row, column, tank.top_m - 1e-3)]
    for column, name in enumerate(switchable_links(network), start=len(network.tanks)):
        others = {
            *states[:, column].tolist(),
            *([CLOSED, site.pumps[name].speed] if name in site.pumps else []),
        }
        if name not in measured_pumps and len(others) <= 3:
            doubts += [
                (row, column, other) for row in range(len(states)) for other in sorted(others)
            ]
    return doubts
