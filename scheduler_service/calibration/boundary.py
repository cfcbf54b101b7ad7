"""The levels, speeds and link states at each instant: as measured, and otherwise as modelled."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from connectors.errors import InputError
from connectors.times import HOUR_S
from scheduler_service.calibration.measurements import Measurements, Series
from scheduler_service.calibration.settings import link_settings
from scheduler_service.hydraulics.editing.controls import release_links
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.model.network import LinkKind, Network
from scheduler_service.hydraulics.solving.reservoirs import set_reservoir_head
from scheduler_service.hydraulics.solving.simulation import CLOSED, Floats, Simulation, SolverError
from scheduler_service.site.model import Site

_STEP_S = 900
_LONGEST_BRIDGE_S = 2 * HOUR_S
_LIKELY_FULL_M, _MAYBE_FULL_M = 0.02, 0.05


@dataclass(frozen=True)
class Boundary:
    reservoirs: list[str]  # those whose head is measured, or given by the site
    links: list[str]
    states: Floats  # by instant: each tank's level, each of those heads, then each link's state
    doubts: list[tuple[int, int, float]]  # an instant, a column, and what it might be instead
    is_measured: bool  # no level came from the model
    unknown: dict[str, NDArray[np.bool_]]  # by missing series: the instants that rest on a guess


def find_boundary(site: Site, network: Network, measured: Measurements, time_s: Floats) -> Boundary:
    """Run `network` through the period, pulling it to whatever was measured."""
    levels = {series.element: series for series in measured.of_kind("level")}
    instants_s = np.round(time_s).astype(int)
    stops_s = np.unique(np.round([0, *instants_s, *measured.switches_s()])).astype(int)
    settings = link_settings(site, measured, stops_s.astype(float))
    heads_m = _reservoir_heads_m(site, measured, stops_s)
    links = [
        link
        for name, link in network.links.items()
        if link.kind is LinkKind.PUMP or network.is_switched(name) or name in settings
    ]
    tanks, names = list(network.tanks.values()), [link.id for link in links]
    first_m = {name: float(series.values[0]) for name, series in levels.items()}
    scenario = Scenario(
        site.clock,
        measured.origin,
        int(instants_s[-1]) + _STEP_S,
        _STEP_S,
        first_m,
        reservoir_heads_m={name: each_m[0] for name, each_m in heads_m.items()},
    )
    tops_m = np.array([tank.top_m for tank in tanks])
    found, now_s, is_measured = {}, 0, True
    with Simulation(network, release_links(stage(network, scenario), settings)) as simulation:
        for _ in range(simulation.step_limit + len(stops_s)):
            known_m = np.array([_level_at(levels.get(tank.id), now_s) for tank in tanks])
            # A level rests at the top but only passes by just below it.
            known_m = np.where(known_m > tops_m - _LIKELY_FULL_M, tops_m, known_m)
            for tank, level_m in zip(tanks, known_m, strict=True):
                if not math.isnan(level_m):
                    simulation.set_level(tank, level_m)
            stop = int(np.searchsorted(stops_s, now_s, "right")) - 1
            for name, values in settings.items():
                if not math.isnan(value := float(values[stop])):
                    (simulation.set_pump if name in site.pumps else simulation.set_valve)(
                        name, value
                    )
            for name, each_m in heads_m.items():
                set_reservoir_head(network, simulation, name, each_m[stop])
            try:
                modelled_m = simulation.solve().level_m
            except SolverError as error:
                raise InputError(
                    f"{network.inp.path}: does not solve for the measured period ({error})."
                ) from None
            if now_s in instants_s:
                found[now_s] = [
                    *np.where(np.isnan(known_m), modelled_m, known_m),
                    *(each_m[stop] for each_m in heads_m.values()),
                    *map(simulation.link_state, links),
                ]
                is_measured &= not np.isnan(known_m).any()
            if now_s >= instants_s[-1]:
                states = np.array([found[instant_s] for instant_s in instants_s]).reshape(
                    len(instants_s), -1
                )
                doubts = _doubts(site, network, states, names, set(settings))
                unknown = _unknown(site, measured, instants_s)
                return Boundary(list(heads_m), names, states, doubts, is_measured, unknown)
            now_s += simulation.advance(int(stops_s[stop + 1]) - now_s)
    raise InputError(
        f"{network.inp.path}: EPANET takes tiny steps through the measured period. Add level columns."
    )


def _reservoir_heads_m(
    site: Site, measured: Measurements, time_s: NDArray[np.int64]
) -> dict[str, Floats]:
    given = {n: s.head_m for n, s in site.sources.items() if s.head_m is not None}
    return {name: np.full(len(time_s), head_m) for name, head_m in given.items()} | {
        series.element: np.interp(time_s, series.time_s, series.values)
        for series in measured.of_kind("source_level")
    }


def _unknown(
    site: Site, measured: Measurements, time_s: NDArray[np.int64]
) -> dict[str, NDArray[np.bool_]]:
    values = {
        f"{'speed' if name in site.pumps else 'valve'}:{name}": settings
        for name, settings in link_settings(site, measured, time_s.astype(float)).items()
    }
    for series in measured.of_kind("source_level"):
        values[series.name] = np.array([_level_at(series, at_s) for at_s in time_s])
    return {name: np.isnan(each) for name, each in values.items() if np.isnan(each).any()}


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
