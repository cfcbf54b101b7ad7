"""Work out from the tank levels what links did that only the model's controls tell of."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scheduler_service.calibration.readings.measurements import Measurements, Series
from scheduler_service.hydraulics.editing.rules import level_premises
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN

_PAST_M = 0.002  # so that the control does act
_LATEST = 1.25  # intervals after a reading, as the flow may quicken; a judgement
_GAUGE_ERROR_M = 0.03
_STATES = {"OPEN": OPEN, "CLOSED": CLOSED}
_SetPoint = tuple[
    str, int, float
]  # a tank, 1 for a rising level or -1 for a falling one, and the level


@dataclass(frozen=True)
class Turn:
    link: str
    tank: str
    time_s: int
    level_m: float


def find_turns(network: Network, measured: Measurements) -> list[Turn]:
    """Where a tank met such a link's set point between two readings.

    A valve that shuts at 5.5 m turns the level round at once, so no reading shows 5.5 m. A model that
    is held to the readings would then never shut it.
    """
    known = {series.element for series in measured.of_kind("pump", "speed", "valve")}
    levels = {series.element: series for series in measured.of_kind("level")}
    return [
        Turn(link, tank, time_s, level_m + way * _PAST_M)
        for link, tank, way, level_m in _set_points(network)
        if link not in known and tank in levels
        for time_s in _turning_times_s(levels[tank], way, level_m)
    ]


def with_turns(measured: Measurements, turns: list[Turn]) -> Measurements:
    """As if a reading had been taken at each."""

    def filled(series: Series) -> Series:
        levels_m = dict(zip(series.time_s, series.values, strict=True))
        for turn in (turn for turn in turns if turn.tank == series.element):
            if abs(levels_m.get(turn.time_s, turn.level_m) - turn.level_m) < 2 * _GAUGE_ERROR_M:
                levels_m[turn.time_s] = turn.level_m
        time_s, values = np.array(sorted(levels_m.items())).T
        return replace(series, time_s=time_s, values=values)

    return replace(
        measured, series=[filled(s) if s.kind == "level" else s for s in measured.series]
    )


def with_tied_links(network: Network, measured: Measurements) -> Measurements:
    """Add the states of links, such as a bypass, that share both set points with a measured pump."""
    levels = {series.element: series for series in measured.of_kind("level")}
    known = {series.element for series in measured.of_kind("valve")} | set(network.pumps)
    controls, tied = _simple_controls(network), {}
    for pump in measured.of_kind("pump"):
        own = controls.get(pump.element, {})
        if sorted(own.values()) != ["CLOSED", "OPEN"]:
            continue
        start, stop = sorted(own, key=lambda set_point: own[set_point] == "CLOSED")
        if start[0] == stop[0] and _obeys(pump, levels.get(start[0]), start, stop):
            for link, actions in controls.items():
                if (
                    link not in known
                    and set(actions) == set(own)
                    and set(actions.values()) <= set(_STATES)
                ):
                    states = np.where(
                        pump.values > 0, _STATES[actions[start]], _STATES[actions[stop]]
                    )
                    tied[link] = Series("valve", link, pump.time_s, states)
    return replace(measured, series=[*measured.series, *tied.values()])


def _obeys(pump: Series, level: Series | None, start: _SetPoint, stop: _SetPoint) -> bool:
    """Whether it switched at those set points and nowhere else, as far as the readings can show."""
    if level is None or len(level.values) < 2:
        return False
    slack_m = _LATEST * np.percentile(abs(np.diff(level.values)), 99) + _GAUGE_ERROR_M
    is_on, level_m = pump.values > 0, np.interp(pump.time_s, level.time_s, level.values)
    past_m = np.array([way * (level_m - at_m) for _, way, at_m in (start, stop)])
    has_switched = np.append(False, is_on[1:] != is_on[:-1])
    is_early = has_switched & (np.where(is_on, *past_m) < -slack_m)
    return not (is_early | (np.where(~is_on, *past_m) > slack_m)).any()


def _simple_controls(network: Network) -> dict[str, dict[_SetPoint, str]]:
    """By link, what it is set to at each tank level."""
    found: dict[str, dict[_SetPoint, str]] = {}
    for words in network.inp.rows("CONTROLS"):
        if (
            words[3].upper() == "IF"
            and words[5] in network.tanks
            and words[-1].upper() != "DISABLED"
        ):
            way, level_m = (
                1 if words[6].upper() == "ABOVE" else -1,
                float(words[7]) * network.units.m_per_length,
            )
            found.setdefault(words[1], {})[words[5], way, level_m] = words[2].upper()
    return found


def _set_points(network: Network) -> Iterator[tuple[str, str, int, float]]:
    for link, actions in _simple_controls(network).items():
        yield from ((link, *set_point) for set_point in actions)
    for link, node, is_above, level in set(level_premises(network.inp)):
        if node in network.tanks:
            yield link, node, 1 if is_above else -1, level * network.units.m_per_length


def _turning_times_s(series: Series, way: int, set_point_m: float) -> Iterator[int]:
    """Each is when the level, going on as before a turn, would have reached the set point."""
    short_m, time_s = way * (set_point_m - series.values), series.time_s
    gains_m = -np.diff(short_m)
    is_past = short_m <= 0
    is_past[0] = short_m[0] < _GAUGE_ERROR_M and len(gains_m) > 0 and gains_m[0] < 0
    yield from map(round, time_s[is_past & ~np.append(False, is_past[:-1])].tolist())
    for turn in (np.flatnonzero((gains_m[:-1] > 0) & (gains_m[1:] <= 0)) + 1).tolist():
        for row in range(max(1, turn - 1), turn + 1):
            interval_s = time_s[row + 1] - time_s[row]
            reach_m = gains_m[row - 1] * interval_s / (time_s[row] - time_s[row - 1])
            if 0 < short_m[row] < reach_m * (_LATEST if row == turn else 1):
                yield round(time_s[row] + interval_s * min(short_m[row] / reach_m, 0.95))
                break
