"""The last word on each pump's advice. It uses no search, model, storage or clock.

Whatever the plan says:

1. A pump in an outage is off.
2. A zone is handed back to its own controls if a tank's level is unknown, if it could be nearly
   empty or full without our knowing, or if one pump would have to both fill and not fill.
3. A tank below its band has all its pumps on, and one above it has them off, until it is well inside.
4. No pump starts or stops against its switching limits, unless a tank is about to empty or spill.
5. No station goes over its cap.
6. A pump with a range runs at its top speed where the plan would have it off, and to raise a tank.

An operator may force a pump on or off, which goes before 3 and 4, and may cap power. Both are set aside
from when a tank is about to empty or spill until it is back in its band.

`guard_valves` then fits the valves to this verdict.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.hydraulics.analysis.control_zones import ControlZone
from scheduler_service.planning.plan import ValveState

_READINGS_AHEAD = 1.5  # the next reading may come too late to act on
_SPARE_TO_STOP, _SPARE_TO_RESUME = 0.35, 0.15  # of the band, in a tank whose pump is held back


@dataclass(frozen=True)
class TankRules:
    """Levels in rising order. The upper two are infinite for a tank that may fill."""

    floor_m: float
    nearly_empty_m: float
    low_m: float
    high_m: float
    nearly_full_m: float
    top_m: float
    deadband_m: float
    feeders: tuple[str, ...]
    drawers: tuple[str, ...]  # the pumps that take water out of it
    label: str | None = None


@dataclass(frozen=True)
class PumpView:
    planned: bool | None  # None: no plan advises it
    running: bool
    is_out: bool = False
    forced: bool | None = None  # by an operator
    is_dead: bool = False
    is_on_trial: bool = False  # a dead pump that is asked to start, in case it has been reset
    may_start: bool = True
    may_stop: bool = True
    kw: float = 0.0  # as planned now, or else at its top speed
    is_shut_in: bool = False  # by a valve that cannot be opened, so it can fill nothing
    top_speed: float | None = None  # with a range
    planned_speed: float = 0.0
    top_kw: float = 0.0


@dataclass(frozen=True)
class StationCap:
    pumps: tuple[str, ...]
    most_running: float = math.inf
    most_kw: float = math.inf
    is_override: bool = False
    is_planned: bool = True  # the plan allows for it


@dataclass(frozen=True)
class Verdict:
    advice: dict[str, bool | None] = field(default_factory=dict)
    held: frozenset[str] = frozenset()  # pumps whose state is the guard's, not the plan's
    handed_back: dict[str, str] = field(default_factory=dict)  # by zone: why
    blind: frozenset[str] = frozenset()  # those of them whose levels are not known well enough
    raising: frozenset[str] = frozenset()  # tanks
    lowering: frozenset[str] = frozenset()
    urgent: frozenset[str] = frozenset()  # those of both that are about to empty or spill
    rescued: frozenset[str] = frozenset()  # those that have been urgent since they left their band
    speeds: dict[str, float] = field(default_factory=dict)  # of pumps with a range that are to run
    valves: dict[str, ValveState | None] = field(default_factory=dict)  # from `guard_valves`


def guard(
    zones: Sequence[ControlZone],
    tanks: Mapping[str, TankRules],
    levels: Mapping[str, Estimate],
    pumps: Mapping[str, PumpView],
    caps: Sequence[StationCap],
    last: Verdict,
) -> Verdict:
    raising = {n for n, t in tanks.items() if _is_low(t, levels[n], n in last.raising)}
    lowering = {n for n, t in tanks.items() if _is_high(t, levels[n], n in last.lowering)}
    to_fill = {pump for name in raising for pump in tanks[name].feeders}
    to_fill -= {name for name, pump in pumps.items() if pump.is_shut_in}
    to_stop = {pump for name in lowering for pump in tanks[name].feeders}
    blind = {
        zone.name: why
        for zone in zones
        if (why := _blindness(zone, tanks, levels, zone.name in last.blind))
    }
    torn = "one of its tanks is too low while another is too high"
    handed_back = {z.name: torn for z in zones if to_fill & to_stop & set(z.pumps)} | blind
    released = {pump for zone in zones if zone.name in handed_back for pump in zone.pumps}
    to_stop |= _to_spare(raising, tanks, levels, pumps) - to_fill
    emptying = {n for n in raising if _is_emptying(tanks[n], levels[n])}
    spilling = {n for n in lowering if _is_spilling(tanks[n], levels[n])}
    must_start = {pump for name in emptying for pump in tanks[name].feeders}
    must_stop = {pump for name in spilling for pump in tanks[name].feeders}
    rescued = (emptying | spilling | last.rescued) & (raising | lowering)
    needed = {pump for name in rescued & raising for pump in tanks[name].feeders}
    harmful = {pump for name in rescued & lowering for pump in tanks[name].feeders}
    harmful |= {pump for name in rescued & raising for pump in tanks[name].drawers}
    caps = [cap for cap in caps if not (cap.is_override and needed.intersection(cap.pumps))]

    advice: dict[str, bool | None] = {}
    for name, pump in pumps.items():
        if pump.is_out:
            advice[name] = False
        elif name in released:
            advice[name] = None
        elif pump.forced is not None:
            advice[name] = name not in harmful if pump.forced else name in needed
        elif pump.planned is None:
            advice[name] = None
        else:
            wanted = name in to_fill or (name not in to_stop and (pump.planned or pump.is_on_trial))
            if wanted and not pump.running:
                wanted = pump.may_start or name in must_start
            elif pump.running and not wanted:
                wanted = not (pump.may_stop or name in must_stop)
            advice[name] = wanted
    for cap in caps:
        _keep_under(cap, advice, pumps)
    held = (
        {name for name, pump in pumps.items() if advice[name] != pump.planned} | to_fill | to_stop
    )
    held |= {name for name, pump in pumps.items() if pump.forced is not None}
    return Verdict(
        advice,
        frozenset(held),
        handed_back,
        frozenset(blind),
        frozenset(raising),
        frozenset(lowering),
        frozenset(emptying | spilling),
        frozenset(rescued),
        _speeds(advice, pumps, caps, to_fill),
    )


def _is_low(tank: TankRules, level: Estimate, was_low: bool) -> bool:
    if level.level_m is None:
        return False
    return level.level_m < tank.low_m + was_low * tank.deadband_m or _is_emptying(tank, level)


def _is_high(tank: TankRules, level: Estimate, was_high: bool) -> bool:
    if level.level_m is None:
        return False
    return level.level_m > tank.high_m - was_high * tank.deadband_m or _is_spilling(tank, level)


def _is_emptying(tank: TankRules, level: Estimate) -> bool:
    assert level.level_m is not None
    soon_m = level.level_m + _READINGS_AHEAD * level.trend_m
    return level.level_m <= tank.nearly_empty_m or soon_m <= tank.floor_m


def _is_spilling(tank: TankRules, level: Estimate) -> bool:
    assert level.level_m is not None
    soon_m = level.level_m + _READINGS_AHEAD * level.trend_m
    return level.level_m >= tank.nearly_full_m or (soon_m >= tank.top_m > tank.nearly_full_m)


def _blindness(
    zone: ControlZone,
    tanks: Mapping[str, TankRules],
    levels: Mapping[str, Estimate],
    was_blind: bool,
) -> str | None:
    for name in zone.tanks:
        tank, level = tanks[name], levels[name]
        called = tank.label or f"tank {name}"
        if level.level_m is None or (was_blind and level.doubt):
            return f"the level of {called} is not known"
        if level.doubted_m is not None and not tank.low_m <= level.doubted_m <= tank.high_m:
            return f"the gauge of {called} reads outside the band, and cannot be believed"
        could_empty = level.lowest_m < min(level.level_m, tank.nearly_empty_m)
        could_spill = level.highest_m > max(level.level_m, tank.nearly_full_m)
        if could_empty or could_spill or (was_blind and level.lowest_m < level.level_m):
            return f"the level of {called} is not known well enough to keep it safe"
    return None


def _to_spare(
    raising: Collection[str],
    tanks: Mapping[str, TankRules],
    levels: Mapping[str, Estimate],
    pumps: Mapping[str, PumpView],
) -> set[str]:
    """Pumps that draw on a tank far below its band, and whose own tanks can wait."""

    def can_wait(pump: str) -> bool:
        spare = _SPARE_TO_STOP if pumps[pump].running else _SPARE_TO_RESUME
        fed = [(tank, levels[name]) for name, tank in tanks.items() if pump in tank.feeders]
        return bool(fed) and all(
            not level.doubt
            and level.lowest_m > t.low_m + spare * (min(t.high_m, t.top_m) - t.low_m)
            for t, level in fed
        )

    def is_far_below(tank: TankRules, level: Estimate) -> bool:
        return (level.level_m or 0) < (tank.low_m + tank.nearly_empty_m) / 2 + tank.deadband_m / 2

    short = (tanks[name] for name in raising if is_far_below(tanks[name], levels[name]))
    return {pump for tank in short for pump in tank.drawers if can_wait(pump)}


def _keep_under(
    cap: StationCap, advice: dict[str, bool | None], pumps: Mapping[str, PumpView]
) -> None:
    """The plan keeps the cap by itself, so only a departure from it is checked."""
    on = _running(cap, advice, pumps)
    if cap.is_planned and all(pumps[pump].planned or advice[pump] is None for pump in on):
        return

    def precedence(name: str) -> tuple[bool, ...]:
        pump = pumps[name]
        is_fixed = advice[name] is None or (pump.running and not pump.may_stop)
        return not is_fixed, pump.is_dead, not pump.forced, not pump.planned, not pump.running

    count, kw = 0, 0.0
    for name in sorted(on, key=precedence):
        is_over = count + 1 > cap.most_running or kw + pumps[name].kw > cap.most_kw
        if is_over and precedence(name)[0]:
            advice[name] = False
        else:
            count, kw = count + 1, kw + pumps[name].kw


def _speeds(
    advice: Mapping[str, bool | None],
    pumps: Mapping[str, PumpView],
    caps: Sequence[StationCap],
    to_fill: Collection[str],
) -> dict[str, float]:
    """Only the top speed surely delivers: a slow pump may not lift against the head at all."""
    speeds, kw = {}, {name: pump.kw for name, pump in pumps.items()}
    for name, pump in pumps.items():
        if pump.top_speed is None or not advice[name]:
            continue
        speeds[name] = pump.planned_speed or pump.top_speed
        if name in to_fill and speeds[name] < pump.top_speed:
            faster_kw = kw | {name: pump.top_kw}
            its_caps = (cap for cap in caps if name in cap.pumps)
            if all(
                sum(faster_kw[p] for p in _running(c, advice, pumps)) <= c.most_kw for c in its_caps
            ):
                speeds[name], kw = pump.top_speed, faster_kw
    return speeds


def _running(
    cap: StationCap, advice: Mapping[str, bool | None], pumps: Mapping[str, PumpView]
) -> list[str]:
    return [p for p in cap.pumps if (pumps[p].running if advice[p] is None else advice[p])]
