"""Run a model through the measured period, with its pumps, valves and sources as they were."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from connectors.errors import InputError
from connectors.times import HOUR_S
from scheduler_service.calibration.readings.measurements import Measurements, Series
from scheduler_service.calibration.readings.settings import link_settings
from scheduler_service.hydraulics.editing.controls import release_links
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.reservoirs import set_reservoir_head
from scheduler_service.hydraulics.solving.simulation import Floats, Simulation, SolverError
from scheduler_service.site.model import Site

STEP_S = 900
_LONGEST_BRIDGE_S = 2 * HOUR_S

# Given the time, the measured levels and the model's: the levels to go on from, or NaN to leave one.
Steering = Callable[[int, Floats, Floats], Floats]


class MeasuredRun:
    def __init__(
        self, site: Site, network: Network, measured: Measurements, time_s: Floats
    ) -> None:
        """It stops at each of these times, and ends with the last."""
        self._site, self._network, self._measured = site, network, measured
        self._end_s = round(time_s.max())
        self._stops_s = np.unique(np.round([0, *time_s, *measured.switches_s()])).astype(int)
        self.settings = link_settings(site, measured, self._stops_s.astype(float))
        self._heads_m = _reservoir_heads_m(site, measured, self._stops_s)
        self.reservoirs = list(self._heads_m)

    def heads_m(self, time_s: int) -> list[float]:
        return [each_m[self._stop_at(time_s)] for each_m in self._heads_m.values()]

    def solves(self, steer: Steering) -> Iterator[tuple[int, Simulation]]:
        """The time and the simulation, after each solve. Raises InputError."""
        network, now_s = self._network, 0
        levels = {series.element: series for series in self._measured.of_kind("level")}
        scenario = Scenario(
            self._site.clock,
            self._measured.origin,
            self._end_s + STEP_S,
            STEP_S,
            {name: float(series.values[0]) for name, series in levels.items()},
            reservoir_heads_m={name: each_m[0] for name, each_m in self._heads_m.items()},
        )
        with Simulation(network, release_links(stage(network, scenario), self.settings)) as run:
            for _ in range(run.step_limit + len(self._stops_s)):
                known_m = np.array([level_at(levels.get(name), now_s) for name in network.tanks])
                wanted_m = steer(now_s, known_m, run.levels_m())
                for tank, level_m in zip(network.tanks.values(), wanted_m, strict=True):
                    if not math.isnan(level_m):
                        run.set_level(tank, level_m)
                self._solve(run, stop := self._stop_at(now_s))
                yield now_s, run
                if now_s >= self._end_s:
                    return
                now_s += run.advance(int(self._stops_s[stop + 1]) - now_s)
        raise InputError(
            f"{network.inp.path}: EPANET takes tiny steps through the measured period. Add level columns."
        )

    def _stop_at(self, time_s: int) -> int:
        return int(np.searchsorted(self._stops_s, time_s, "right")) - 1

    def _solve(self, run: Simulation, stop: int) -> None:
        for name, values in self.settings.items():
            if not math.isnan(value := float(values[stop])):
                (run.set_pump if name in self._site.pumps else run.set_valve)(name, value)
        for name, each_m in self._heads_m.items():
            set_reservoir_head(self._network, run, name, each_m[stop])
        try:
            run.solve()
        except SolverError as error:
            raise InputError(
                f"{self._network.inp.path}: does not solve for the measured period ({error})."
            ) from None


def level_at(series: Series | None, time_s: float) -> float:
    """NaN in a long gap."""
    if series is None:
        return math.nan
    after = int(np.searchsorted(series.time_s, time_s))
    around_s = series.time_s[max(0, after - 1) : after + 1]
    is_bridged = len(around_s) == 2 and around_s[1] - around_s[0] <= _LONGEST_BRIDGE_S
    if is_bridged or abs(around_s - time_s).min() <= STEP_S:
        return float(np.interp(time_s, around_s, series.values[max(0, after - 1) : after + 1]))
    return math.nan


def _reservoir_heads_m(
    site: Site, measured: Measurements, time_s: NDArray[np.int64]
) -> dict[str, Floats]:
    given = {n: s.head_m for n, s in site.sources.items() if s.head_m is not None}
    return {name: np.full(len(time_s), head_m) for name, head_m in given.items()} | {
        series.element: np.interp(time_s, series.time_s, series.values)
        for series in measured.of_kind("source_level")
    }
