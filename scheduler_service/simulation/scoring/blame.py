"""Which of a run's level breaches, interventions and gaps in advice are the service's fault."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.simulation import Floats, History
from scheduler_service.simulation.plant.faults import is_during
from scheduler_service.simulation.plant.plant import STEP, Plant
from scheduler_service.simulation.plant.supply import tank_supplies
from scheduler_service.simulation.scoring.scorecard import FULL_WITHIN_M
from scheduler_service.site.model import Site, Window

Steps = NDArray[np.bool_]  # one for each step of the run

# These are judgements, not measurements. docs/backtest.md states each of them.
_SLIGHT_M = 0.05  # five times a level gauge's noise
_BRIEF_H = 0.5
_DEEP_M = 0.25  # too far out to be a trifle, however brief
_AS_LONG_FACTOR = 2  # two runs meet a fault at different levels, so their hours differ widely
_AFTERMATH = timedelta(hours=1)  # for a service to trust a pump or a gauge again, and replan
_STEP_H = STEP / timedelta(hours=1)


@dataclass(frozen=True)
class Breach:
    tank: str
    is_low: bool
    hours: float
    deepest_m: float


class Blame:
    """`advice` is what the plant was given in each step, and `baseline` its run without any."""

    def __init__(
        self, site: Site, plant: Plant, advice: Sequence[Mapping[str, bool]], baseline: History
    ) -> None:
        self._site, self._plant, self._advice = site, plant, advice
        self._ours, self._theirs = plant.history, baseline
        self._supplies = tank_supplies(site)
        self._moments = [plant.start + n * STEP for n in range(len(advice))]

    def breaches(self) -> Iterator[Breach]:
        """Those that are more than a trifle, unforced, and worse than under the own controls."""
        for tank, band in self._site.tanks.items():
            for is_low, limit_m in ((True, band.min_level_m), (False, band.max_level_m)):
                ours_m = self._beyond_m(self._ours, tank, is_low, limit_m)
                ours_m[self._forced(tank, is_low, ours_m > 0)] = 0
                for spell in _spells(ours_m > _SLIGHT_M):
                    if len(spell) * _STEP_H <= _BRIEF_H and ours_m[spell].max() < _DEEP_M:
                        ours_m[spell] = 0
                theirs_m = self._beyond_m(self._theirs, tank, is_low, limit_m)
                hours = _hours(ours_m > _SLIGHT_M)
                is_deeper = ours_m.max() > max(theirs_m.max(), 0) + _SLIGHT_M
                if is_deeper or hours > _AS_LONG_FACTOR * _hours(theirs_m > 0) + _BRIEF_H:
                    yield Breach(tank, is_low, hours, float(ours_m.max()))

    def overflows_h(self) -> dict[str, float]:
        """For each tank that may not fill, and was full for longer than under the own controls."""
        found = {}
        for tank in (name for name, band in self._site.tanks.items() if not band.may_fill):
            top_m = self._site.network.tanks[tank].top_m - FULL_WITHIN_M
            ours, theirs = (
                self._beyond_m(run, tank, False, top_m) > 0 for run in (self._ours, self._theirs)
            )
            if (hours := _hours(ours & ~self._forced(tank, False, ours))) > _hours(theirs):
                found[tank] = hours
        return found

    def rescued_tanks(self) -> list[str]:
        """The tank of each backstop intervention that better advice would have spared."""
        tanks = []
        for each in self._plant.backstop.log:
            step, band = (each.time - self._plant.start) // STEP, self._site.tanks[each.tank]
            edge_m = max(band.min_level_m, each.level_m) if each.is_low else each.level_m
            outside = self._beyond_m(self._ours, each.tank, each.is_low, edge_m) > 0
            is_forced = self._forced(each.tank, each.is_low, outside)[max(step - 1, 0)]
            theirs_m = self._beyond_m(self._theirs, each.tank, each.is_low, each.level_m)
            is_excused = is_forced or theirs_m.max() > 0
            if self._worsens(each.tank, each.is_low)[step] or not is_excused:
                tanks.append(each.tank)
        return tanks

    def hours_without_advice(self) -> float:
        """Handing back a tripped pump, or the pumps of a tank whose gauge has failed, is right."""
        truth, unadvised = self._plant.truth, np.zeros(len(self._advice), dtype=bool)
        for pump in self._site.scheduled_pumps:
            windows: list[Window | None] = [t.window for t in truth.trips if t.pump == pump]
            for fault in truth.gauge_faults:
                supply = self._supplies[fault.tank]
                if pump in (*supply.own, *supply.feeding, *supply.drawing):
                    windows.append(fault.window)
            is_missing = np.array([pump not in advice for advice in self._advice], dtype=bool)
            unadvised |= is_missing & ~self._during(windows)
        return _hours(unadvised)

    def _forced(self, tank: str, is_low: bool, outside: Steps) -> Steps:
        """Steps of a spell that began with the run or in a fault, unless the advice worsens it."""
        truth, supply = self._plant.truth, self._supplies[tank]
        helpers = supply.upstream if is_low else supply.drawing
        in_fault = self._during(
            [
                *(t.window for t in truth.trips if t.pump in helpers),
                *(f.window for f in truth.gauge_faults if (f.tank, f.failure) == (tank, "dead")),
            ]
        )
        forced = np.zeros_like(outside)
        for spell in _spells(outside):
            forced[spell] = spell[0] == 0 or in_fault[spell[0]]
        return forced & ~self._worsens(tank, is_low)

    def _worsens(self, tank: str, is_low: bool) -> Steps:
        """When the advice stops every working pump of a low tank, or runs any into a high one."""
        supply, trips = self._supplies[tank], self._plant.truth.trips
        worsens = np.zeros(len(self._advice), dtype=bool)
        for step, (moment, advice) in enumerate(zip(self._moments, self._advice, strict=True)):
            tripped = {trip.pump for trip in trips if is_during(trip.window, moment)}
            states = {advice.get(p) for p in supply.own if p not in tripped}
            worsens[step] = states == {False} if is_low else True in states
        return worsens

    def _during(self, windows: Sequence[Window | None]) -> Steps:
        longer = [window and Window(window.start, window.end + _AFTERMATH) for window in windows]
        return np.array([any(is_during(w, t) for w in longer) for t in self._moments], dtype=bool)

    def _beyond_m(self, run: History, tank: str, is_low: bool, limit_m: float) -> Floats:
        """How far past the limit the level went in each step; negative if it kept inside."""
        level_m = run.level_m[1:, list(self._site.tanks).index(tank)]
        worst_m = np.full(len(self._advice), -np.inf)
        steps = (run.time_s[1:] - 1) // STEP.seconds
        np.maximum.at(worst_m, steps, limit_m - level_m if is_low else level_m - limit_m)
        return worst_m


def _spells(holds: Steps) -> list[NDArray[np.intp]]:
    """The steps of each unbroken stretch."""
    steps = np.flatnonzero(holds)
    return np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1) if len(steps) else []


def _hours(holds: Steps) -> float:
    return round(float(holds.sum()) * _STEP_H, 2)
