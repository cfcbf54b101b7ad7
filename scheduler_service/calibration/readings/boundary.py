"""The levels, speeds and link states at each instant: as measured, and otherwise as modelled."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scheduler_service.calibration.readings.measured_run import MeasuredRun, level_at
from scheduler_service.calibration.readings.measurements import Measurements
from scheduler_service.calibration.readings.set_points import find_turns, with_turns
from scheduler_service.calibration.readings.settings import link_settings
from scheduler_service.hydraulics.model.network import LinkKind, Network
from scheduler_service.hydraulics.solving.simulation import CLOSED, Floats
from scheduler_service.site.model import Site

_LIKELY_FULL_M, _MAYBE_FULL_M = 0.02, 0.05


@dataclass(frozen=True)
class Boundary:
    reservoirs: list[str]  # those whose head is measured, or given by the site
    links: list[str]
    states: Floats  # by instant: each tank's level, each of those heads, then each link's state
    doubts: list[tuple[int, int, float]]  # an instant, a column, and what it might be instead
    is_maybe_full: NDArray[np.bool_]  # by instant: some tank's inlet may be shut
    is_measured: bool  # no level came from the model
    unknown: dict[str, NDArray[np.bool_]]  # by missing series: the instants that rest on a guess


def find_boundary(site: Site, network: Network, measured: Measurements, time_s: Floats) -> Boundary:
    """Run `network` through the period, pulling it to whatever was measured."""
    turns = [turn for turn in find_turns(network, measured) if turn.time_s < time_s.max()]
    stops_s, instants_s = np.append(time_s, [t.time_s for t in turns]), np.round(time_s).astype(int)
    run = MeasuredRun(site, network, with_turns(measured, turns), stops_s)
    links = [
        link
        for name, link in network.links.items()
        if link.kind is LinkKind.PUMP or network.is_switched(name) or name in run.settings
    ]
    tops_m, names = np.array([t.top_m for t in network.tanks.values()]), [k.id for k in links]
    wanted_s, known_m, found = set(instants_s.tolist()), {}, {}

    def steer(now_s: int, measured_m: Floats, _: Floats) -> Floats:
        # A level rests at the top but only passes by just below it.
        known_m[now_s] = np.where(measured_m > tops_m - _LIKELY_FULL_M, tops_m, measured_m)
        return known_m[now_s]

    for now_s, simulation in run.solves(steer):
        if now_s in wanted_s:
            found[now_s] = [
                *np.where(np.isnan(known_m[now_s]), simulation.levels_m(), known_m[now_s]),
                *run.heads_m(now_s),
                *map(simulation.link_state, links),
            ]
    states = np.array([found[at_s] for at_s in instants_s]).reshape(len(instants_s), -1)
    return Boundary(
        run.reservoirs,
        names,
        states,
        _doubts(site, network, states, names, set(run.settings)),
        (states[:, : len(tops_m)] > tops_m - _MAYBE_FULL_M).any(axis=1),
        not any(np.isnan(known_m[at_s]).any() for at_s in wanted_s),
        _unknown(site, measured, instants_s),
    )


def _unknown(
    site: Site, measured: Measurements, time_s: NDArray[np.int64]
) -> dict[str, NDArray[np.bool_]]:
    values = {
        f"{'speed' if name in site.pumps else 'valve'}:{name}": settings
        for name, settings in link_settings(site, measured, time_s.astype(float)).items()
    }
    for series in measured.of_kind("source_level"):
        values[series.name] = np.array([level_at(series, at_s) for at_s in time_s])
    return {name: np.isnan(each) for name, each in values.items() if np.isnan(each).any()}


def _doubts(
    site: Site, network: Network, states: Floats, links: list[str], measured_links: set[str]
) -> list[tuple[int, int, float]]:
    """Whether a tank at its top is shut, and links that only the model's controls tell of."""
    doubts = []
    for column, tank in enumerate(network.tanks.values()):
        for row in np.flatnonzero(states[:, column] > tank.top_m - _MAYBE_FULL_M).tolist():
            doubts += [(row, column, tank.top_m), (row, column, tank.top_m - 1e-3)]
    for column, name in enumerate(links, start=states.shape[1] - len(links)):
        others = {
            *states[:, column].tolist(),
            *([CLOSED, site.pumps[name].speed] if name in site.pumps else []),
        }
        if name not in measured_links and len(others) <= 3:
            doubts += [
                (row, column, other) for row in range(len(states)) for other in sorted(others)
            ]
    return doubts
