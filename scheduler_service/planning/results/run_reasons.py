"""Why each run is planned: which tank, which price, which limit.

A search gives no reasons. These are read from the plan's own replay, with no further simulation,
so every level, time and price in them is one that the plan shows.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from connectors.errors import list_some
from connectors.times import format_duration
from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.hydraulics.editing.controls import Run
from scheduler_service.hydraulics.solving.simulation import Floats, Trace
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.limit_names import end_level, lowest_level
from scheduler_service.planning.naming import named, on_clock

# A level counts as the reason only if it is this near its limit, as a share of the band, and the
# water to spare is less than this share of what the run has pumped. It is under 1 because a pump
# in parallel would make up some of that water.
_NEAR, _SPARE = 0.2, 0.5
_MOST_TANKS_NAMED = 3
_PRICE_DIGITS = 8  # as in the plan document


class RunReasons:
    def __init__(self, problem: SchedulingProblem, trace: Trace) -> None:
        self._problem, self._trace = problem, trace
        self._feeds = trace_supply(problem.network).feeds
        self._columns = {pump: n for n, pump in enumerate(problem.network.pumps)}
        self._levels_m = dict(zip(problem.tanks, trace.level_m.T.clip(0), strict=True))
        self._volumes_m3 = {name: self._volume_m3(name, m) for name, m in self._levels_m.items()}

    def why(self, pump: str, run: Run) -> str | None:
        """None where the replay stopped before the run's end."""
        if pump not in self._problem.pumps:
            return "Its own controls are expected to run it."
        if run[1] > self._trace.time_s[-1]:
            return None
        if held := self._held(pump, run):
            return held
        price, is_lowest = self._price(pump, run)
        if not self._feeds[pump]:
            return f"Pumps straight into the network {price}, with no tank to fill."
        action = f"{self._action(pump, run)} {price}."
        need = next(self._needs(pump, run), None)
        chance = None if is_lowest else self._rise_ahead(pump, run)
        return " ".join(filter(None, [action, need or chance, self._outage_ahead(pump, run)]))

    def _held(self, pump: str, run: Run) -> str | None:
        """A run that the search was not free to leave out."""
        limits, (start_s, end_s), step_s = self._problem.pumps[pump], run, self._problem.step_s
        for first_s, last_s in limits.forced_runs:
            if first_s < end_s and last_s > start_s:
                span = f"from {self._at(max(first_s, start_s))} to {self._at(min(last_s, end_s))}"
                return f"Is held on {span}, whatever the price."
        owed_s = limits.min_run_s - limits.history.unchanged_for_s
        if start_s == 0 and limits.history.running and end_s - step_s < owed_s:
            return f"Has yet to finish its minimum run of {format_duration(limits.min_run_s)}."
        return None

    def _action(self, pump: str, run: Run) -> str:
        def rises(tank: str) -> bool:
            first_m, last_m = np.interp(run, self._trace.time_s, self._levels_m[tank])
            return bool(last_m > first_m + self._problem.level_tolerance_m)

        rising = [tank for tank in self._feeds[pump] if rises(tank)]
        labels = [self._label(tank) for tank in rising or self._feeds[pump]]
        if 1 < len(labels) <= _MOST_TANKS_NAMED:
            labels[-2:] = [" and ".join(labels[-2:])]
        return f"{'Fills' if rising else 'Feeds'} {list_some(labels, _MOST_TANKS_NAMED)}"

    def _prices(self, pump: str, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """Each price in this span, and when it begins."""
        table = self._problem.billing.prices
        within = (table.edges_s[1:] > start_s) & (table.edges_s[:-1] < end_s)
        prices = table.per_kwh[within, self._columns[pump]].round(_PRICE_DIGITS)
        return prices, table.edges_s[:-1][within]

    def _price(self, pump: str, run: Run) -> tuple[str, bool]:
        """Also returns whether no time is cheaper."""
        every, _ = self._prices(pump, 0, self._problem.horizon_s)
        paid, _ = self._prices(pump, *run)
        low, high = paid.min(), paid.max()
        if every.min() == every.max():
            return f"at a flat price of {low:.4g} per kWh", True
        if low < high:
            return f"at prices from {low:.4g} to {high:.4g} per kWh", False
        rank = {every.min(): "lowest", every.max(): "highest"}.get(low)
        which = f"the plan's {rank} price, " if rank else ""
        return f"at {which}{low:.4g} per kWh", rank == "lowest"

    def _rise_ahead(self, pump: str, run: Run) -> str | None:
        """The next change of price, if it is to more than the run ever pays."""
        paid, _ = self._prices(pump, *run)
        later, begins_s = self._prices(pump, run[1], self._problem.horizon_s)
        changes = np.flatnonzero(later != paid[-1])
        if not len(changes) or later[changes[0]] <= paid.max():
            return None
        return f"The price rises to {later[changes[0]]:.4g} at {self._at(begins_s[changes[0]])}."

    def _outage_ahead(self, pump: str, run: Run) -> str | None:
        for start_s, _ in self._problem.pumps[pump].outages:
            if run[1] <= start_s < run[1] + self._problem.step_s:
                return f"It has to be off from {self._at(start_s)}."
        return None

    def _needs(self, pump: str, run: Run) -> Iterator[str]:
        """The limits that this run's water goes to keep, the most pressing first."""
        problem, times_s, tanks = self._problem, self._trace.time_s, self._feeds[pump]
        show, gains_m3 = problem.network.units.show_length, self._gains_m3(pump, run)
        for tank in tanks:
            limits, level_m = problem.tanks[tank], np.interp(run[0], times_s, self._levels_m[tank])
            if level_m < limits.min_m - problem.level_tolerance_m:
                lowest = lowest_level(problem, tank, limits.min_m)
                yield f"As the run begins, {self._label(tank)} is at {show(level_m)}, below {lowest}."
        dips = [(row, t) for t in tanks if (row := self._dip(t, run, gains_m3[t])) is not None]
        for tank in tanks:
            asked = problem.tanks[tank].asked
            if (
                asked
                and np.isfinite(asked.low_m)
                and run[0] < (by_s := (asked.step + 1) * problem.step_s)
            ):
                is_sooner = not dips or by_s <= times_s[min(dips)[0]]
                row = int(np.searchsorted(times_s, by_s - problem.step_s, "right"))
                row = min(row, len(times_s) - 1)  # the level must hold throughout its step
                if is_sooner and self._is_tight(tank, asked.low_m, gains_m3[tank])[row]:
                    yield f"The water goes towards the level asked for in {self._label(tank)}."
        for row, tank in sorted(dips):
            min_m, level_m = problem.tanks[tank].min_m, self._levels_m[tank][row]
            yield (
                f"{'Even with this run' if times_s[row] > run[0] else 'As the run begins'}, "
                f"{self._label(tank)} is down to {show(level_m)} at {self._at(times_s[row])}, "
                f"{self._side(level_m, min_m)} {lowest_level(problem, tank, min_m)}."
            )
        for tank in tanks if self._trace.stopped_because is None else ():
            end_m, level_m = problem.tanks[tank].end_m, self._levels_m[tank][-1]
            if np.isfinite(end_m) and self._is_tight(tank, end_m, gains_m3[tank])[-1]:
                yield (
                    f"Even with this run, {self._label(tank)} ends the plan at {show(level_m)}, "
                    f"{self._side(level_m, end_m)} {end_level(problem, tank, end_m)}."
                )

    def _gains_m3(self, pump: str, run: Run) -> dict[str, Floats]:
        """About how much of the run's water each tank holds at each time."""
        times_s, shapes = self._trace.time_s, self._problem.network.tanks
        flow_m3s = self._trace.pump_flow_m3s[:-1, self._columns[pump]]
        pumped_m3 = np.append(0, np.cumsum(np.diff(times_s.clip(*run)) * flow_m3s))
        sizes_m3 = {tank: shapes[tank].volume_m3(shapes[tank].top_m) for tank in self._feeds[pump]}
        gains_m3 = {}
        for tank, size_m3 in sizes_m3.items():
            # Tanks on one zone rise together. One that stands full might have filled anyway.
            is_full = self._levels_m[tank] >= shapes[tank].top_m - self._problem.level_tolerance_m
            held_m3 = pumped_m3 - np.maximum.accumulate(pumped_m3 * is_full)
            gains_m3[tank] = held_m3 * size_m3 / max(sum(sizes_m3.values()), 1e-6)
        return gains_m3

    def _side(self, level_m: float, limit_m: float) -> str:
        return "below" if level_m < limit_m - self._problem.level_tolerance_m else "near"

    def _dip(self, tank: str, run: Run, gain_m3: Floats) -> int | None:
        """The row of the first low point, from the run's start on, that is close to the limit."""
        level_m, times_s = self._levels_m[tank], self._trace.time_s
        fall_m = np.diff(level_m)
        is_low_point = np.append(False, fall_m < 0) & np.append(fall_m >= 0, True)
        is_tight = self._is_tight(tank, self._problem.tanks[tank].min_m, gain_m3) & (gain_m3 > 0)
        # At the run's start it has pumped nothing, so ask whether the tank could have waited a step.
        first = int(np.searchsorted(times_s, run[0]))
        if first > 0 and times_s[first] == run[0]:
            waited_m = fall_m[first - 1] * self._problem.step_s / (run[0] - times_s[first - 1])
            is_tight[first] = level_m[first] + waited_m < self._problem.tanks[tank].min_m
            is_tight[first] &= self._is_near(tank, self._problem.tanks[tank].min_m)[first]
        rows = np.flatnonzero(is_low_point & is_tight)
        return int(rows[0]) if len(rows) else None

    def _is_near(self, tank: str, limit_m: float) -> NDArray[np.bool_]:
        limits = self._problem.tanks[tank]
        return self._levels_m[tank] < limit_m + _NEAR * (limits.max_m - limits.min_m)

    def _is_tight(self, tank: str, limit_m: float, gain_m3: Floats) -> NDArray[np.bool_]:
        spare_m3 = self._volumes_m3[tank] - self._volume_m3(tank, limit_m)
        return self._is_near(tank, limit_m) & (spare_m3 < _SPARE * gain_m3)

    def _volume_m3(self, tank: str, level_m: Floats | float) -> Floats:
        levels_m, volumes_m3 = zip(*self._problem.network.tanks[tank].volume_curve, strict=True)
        return np.asarray(np.interp(level_m, levels_m, volumes_m3))

    def _label(self, tank: str) -> str:
        return named("tank", tank, self._problem.node_labels)

    def _at(self, time_s: float) -> str:
        return on_clock(self._problem.moment(time_s), self._problem.zone)
