"""Compiled stepping of open EPANET projects: restore a state, run one planning step, measure it.

A state is a row of tank levels for each demand case, followed by the status and setting of each
link that the model's own controls drive, what has flowed from the metered outlets, and then each
demand charge's peak. A row of settings has each scheduled pump's speed, then each valve's state.

Tank limits are widened: past a wall the level is tracked here while EPANET's copy is held just
inside, so no link shuts and the size of the excess shows. Inside the walls nothing is touched, and
a run matches plain EPANET.
"""

from typing import Any, NamedTuple

import numpy as np

from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.solving.bindings_kernel import (
    Array,
    get_statistic,
    init,
    link_value,
    next_step,
    node_value,
    run,
    set_link,
    set_node,
    set_time,
)
from scheduler_service.hydraulics.solving.outflow_kernel import Outflows, close_step, draw
from scheduler_service.hydraulics.solving.peak_kernel import Peaks, meter
from scheduler_service.hydraulics.solving.simulation import EMPTY_WITHIN_M, OPEN
from scheduler_service.jit import inner, kernel

TANK = np.dtype(
    [
        ("node", "i8"), ("elevation_m", "f8"), ("floor_m", "f8"), ("top_m", "f8"),
        ("area_m2", "f8"), ("may_fill", "i8"),
        ("full_value", "f8"),  # the highest level that EPANET accepts, in the model's unit
    ]
)  # fmt: skip
PUMP = np.dtype(
    [
        ("link", "i8"), ("suction", "i8"), ("discharge", "i8"), ("drive_efficiency", "f8"),
        ("least_flow_m3s", "f8"),
        ("window_low_m3s", "f8"), ("window_high_m3s", "f8"), ("typical_m3s", "f8"),  # at a speed of 1
        ("margin", "i8"),  # of that window; -1 for none
        ("start_lag_s", "i8"),  # for a valve that follows it by rule to open
        ("most_kw", "f8"),  # against a cut-off zone EPANET reports millions
        ("row", "i8"),  # in the schedule; -1 for a pump on its own controls
    ]
)  # fmt: skip
DRIVEN_LINK = np.dtype([("link", "i8"), ("has_setting", "i8"), ("is_pump", "i8"), ("tank", "i8")])
GAUGE = np.dtype([("node", "i8"), ("head_m", "f8"), ("sign", "f8"), ("margin", "i8")])
CAP = np.dtype(
    [
        ("most", "f8"), ("scale", "f8"), ("counts_pumps", "i8"), ("margin", "i8"),
        ("first_step", "i8"), ("end_step", "i8"),
    ]
)  # fmt: skip
SETUP = np.dtype(
    [
        ("step_s", "i8"), ("hydraulic_step_s", "i8"), ("most_solves", "i8"), ("accuracy", "f8"),
        ("m_per_length", "f8"), ("m3s_per_flow", "f8"),
    ]
)  # fmt: skip

MARGIN_RANGE = 30.0  # margins are clipped, because a cut-off node's pressure is in the millions
CAP_MARGIN_SCALE = 10.0  # a station's whole cap weighs as much as this many metres of pressure
WALL_M = 1.1 * EMPTY_WITHIN_M  # nearer than this, a tank counts as empty or full
_MOST_TRIES = 5
UNSET = -9.0  # no link's setting
RAW_CLOSED, _RAW_ACTIVE = 2, 4  # EPANET's internal link statuses

_HEAD, _DEMAND, _TANK_LEVEL = en.HEAD, en.DEMAND, en.TANKLEVEL
_FLOW, _ENERGY, _STATUS, _SETTING = en.FLOW, en.ENERGY, en.STATUS, en.SETTING
_RAW_STATUS, _RELATIVE_ERROR = en.PUMP_STATE, en.RELATIVEERROR
_TIME, _HYDRAULIC_STEP, _INIT_FLOWS = en.HTIME, en.HYDSTEP, en.INITFLOW


class Engine(NamedTuple):
    projects: Array  # one for each demand case; the first is the forecast
    setup: Array
    tanks: Array
    pumps: Array
    valves: Array  # the scheduled ones' links
    driven_links: Array
    gauges: Array
    caps: Array
    cap_members: Array  # by cap and pump
    price_edges_s: Array
    prices: Array  # per kWh, by interval and pump
    peaks: Peaks
    outflows: Outflows
    applied: Array  # by case and scheduled link: the setting last given to EPANET
    real: Array  # where EPANET puts its answers
    integer: Array
    # What the last step showed:
    kw: Array
    useful_kw: Array
    flow_m3s: Array  # by pump
    inflow_m3s: Array
    before_m: Array  # by case and tank
    low_m: Array  # after the step's start
    high_m: Array
    margins: Array  # negative where a limit on a pressure, a flow or a station is broken
    faults: Array  # for each scheduled pump, 1 if it failed to deliver; last, the solver itself


@inner
def _put_level(project: int, tank: Any, level_m: float, m_per_length: float) -> None:
    """Give EPANET the nearest level at which it shuts only what the real tank would."""
    if tank.may_fill and level_m >= tank.top_m - 1e-9:
        set_node(project, tank.node, _TANK_LEVEL, tank.full_value)
    else:
        highest_m = tank.top_m if tank.may_fill else tank.top_m - 2 * WALL_M
        inside_m = min(max(level_m, tank.floor_m + 2 * WALL_M), highest_m)
        set_node(project, tank.node, _TANK_LEVEL, inside_m / m_per_length)


@inner
def _is_past_wall(tank: Any, level_m: float) -> bool:
    too_high = not tank.may_fill and level_m > tank.top_m - WALL_M
    return bool(too_high or level_m < tank.floor_m + WALL_M)


@inner
def restore(engine: Engine, state: Array, step: int) -> None:
    """Put every case at the start of `step`. At step 0 EPANET also forgets earlier runs."""
    setup, tank_count, cases = engine.setup[0], len(engine.tanks), len(engine.projects)
    for case in range(cases):
        project = engine.projects[case]
        for k in range(tank_count):
            _put_level(project, engine.tanks[k], state[case * tank_count + k], setup.m_per_length)
        if step == 0:
            init(project, _INIT_FLOWS)
            for row in range(engine.applied.shape[1]):
                engine.applied[case, row] = UNSET
            continue
        set_time(project, _TIME, step * setup.step_s)
        for p in range(len(engine.pumps)):
            # A constant-power pump that has once stalled stays so until it is started anew.
            if engine.pumps[p].row >= 0 and engine.faults[engine.pumps[p].row]:
                set_link(project, engine.pumps[p].link, _STATUS, 0.0)
                engine.applied[case, engine.pumps[p].row] = 0
        for n in range(len(engine.driven_links)):
            driven = engine.driven_links[n]
            at = cases * tank_count + 2 * (case * len(engine.driven_links) + n)
            status, setting = state[at], state[at + 1]
            if driven.has_setting and (setting != 0 or status >= _RAW_ACTIVE):
                set_link(project, driven.link, _SETTING, setting)
            else:
                is_open = status != RAW_CLOSED and not driven.is_pump
                set_link(project, driven.link, _STATUS, 1.0 if is_open else 0.0)


@inner
def _note_margin(engine: Engine, row: int, margin: float) -> None:
    engine.margins[row] = min(engine.margins[row], max(margin, -MARGIN_RANGE))


@inner
def _solve(engine: Engine, case: int, settings: Array, step: int, into_step_s: int) -> bool:
    """Solve the present instant and note what it shows. False if EPANET fails."""
    project, setup, real = engine.projects[case], engine.setup[0], engine.real
    for p in range(len(engine.pumps)):
        pump = engine.pumps[p]
        if pump.row >= 0 and engine.applied[case, pump.row] != settings[pump.row]:
            speed = engine.applied[case, pump.row] = settings[pump.row]
            set_link(project, pump.link, _SETTING if speed else _STATUS, speed)
    for n in range(len(engine.valves)):
        row = len(settings) - len(engine.valves) + n
        if engine.applied[case, row] != settings[row]:
            value = engine.applied[case, row] = settings[row]
            if value >= 0:
                set_link(project, engine.valves[n], _SETTING, value)
            else:
                set_link(project, engine.valves[n], _STATUS, 1.0 if value == OPEN else 0.0)
    failed = False
    # Starting several pumps at once can throw EPANET far off. That rules the schedule out, but
    # iterating on keeps the rest of the run informative.
    for _ in range(_MOST_TRIES):
        failed = run(project, engine.integer.ctypes.data) >= en.FIRST_ERROR_CODE
        get_statistic(project, _RELATIVE_ERROR, real.ctypes.data)
        if not failed and real[0] <= setup.accuracy:
            break
        engine.faults[-1] = 1
    for p in range(len(engine.pumps)):
        pump = engine.pumps[p]
        engine.kw[p], engine.flow_m3s[p] = 0, 0
        if pump.row < 0 or settings[pump.row]:
            shaft_kw = min(link_value(project, pump.link, _ENERGY, real), pump.most_kw)
            flow_m3s = link_value(project, pump.link, _FLOW, real) * setup.m3s_per_flow
            engine.kw[p], engine.flow_m3s[p] = shaft_kw / pump.drive_efficiency, flow_m3s
            is_due = pump.row >= 0 and into_step_s >= pump.start_lag_s
            if is_due and flow_m3s < pump.least_flow_m3s:
                engine.faults[pump.row] = 1
            if is_due and pump.margin >= 0:
                scaled_m3s = flow_m3s / settings[pump.row]
                room_m3s = min(scaled_m3s - pump.window_low_m3s, pump.window_high_m3s - scaled_m3s)
                _note_margin(engine, pump.margin, CAP_MARGIN_SCALE * room_m3s / pump.typical_m3s)
    for n in range(len(engine.outflows.outlets)):
        outlet = engine.outflows.outlets[n]
        flow_m3s = max(-node_value(project, outlet.node, _DEMAND, real) * setup.m3s_per_flow, 0)
        engine.outflows.now_m3s[n] = flow_m3s
        if outlet.margin >= 0:
            room_m3s = min(flow_m3s - outlet.least_m3s, outlet.most_m3s - flow_m3s)
            _note_margin(engine, outlet.margin, CAP_MARGIN_SCALE * room_m3s / outlet.typical_m3s)
    for k in range(len(engine.tanks)):
        inflow = node_value(project, engine.tanks[k].node, _DEMAND, real)
        engine.inflow_m3s[k] = inflow * setup.m3s_per_flow
    for g in range(len(engine.gauges)):
        gauge = engine.gauges[g]
        head_m = node_value(project, gauge.node, _HEAD, real) * setup.m_per_length
        _note_margin(engine, gauge.margin, gauge.sign * (head_m - gauge.head_m))
    for c in range(len(engine.caps)):
        cap, load = engine.caps[c], 0.0
        if not cap.first_step <= step < cap.end_step:
            continue
        for p in range(len(engine.pumps)):
            if engine.cap_members[c, p] and engine.kw[p] > 0:
                load += 1.0 if cap.counts_pumps else engine.kw[p]
        margin = CAP_MARGIN_SCALE * (cap.most / cap.scale - load / cap.scale)
        engine.margins[cap.margin] = min(engine.margins[cap.margin], margin)
    return not failed


@inner
def _clear(engine: Engine) -> None:
    for n in range(len(engine.margins)):
        engine.margins[n] = MARGIN_RANGE
    for n in range(len(engine.faults)):
        engine.faults[n] = 0
    for n in range(len(engine.peaks.per_kw)):
        engine.peaks.step_kws[n], engine.peaks.step_cost[n] = 0, 0
    for n in range(len(engine.outflows.outlets)):
        engine.outflows.step_m3[n] = 0
    engine.outflows.excess[0] = 0


@inner
def _cost(engine: Engine, start_s: int, end_s: int) -> float:
    """The cost of holding these powers. A pump is paid to run only for its useful power."""
    edges_s, low, high = engine.price_edges_s, 0, len(engine.prices)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges_s[middle] <= start_s else (low, middle)
    cost = 0.0
    while low < len(engine.prices) and edges_s[low] < end_s:
        hours = (min(edges_s[low + 1], end_s) - max(edges_s[low], start_s)) / 3600
        for p in range(len(engine.pumps)):
            price = engine.prices[low, p]
            cost += hours * price * (engine.kw[p] if price >= 0 else engine.useful_kw[p])
        low += 1
    return cost


@inner
def advance(engine: Engine, state: Array, step: int, settings: Array) -> float:
    """Run one planning step from where EPANET stands, updating `state`. Returns its cost."""
    setup, real, tank_count = engine.setup[0], engine.real, len(engine.tanks)
    cost, end_s = 0.0, (step + 1) * setup.step_s
    _clear(engine)
    for case in range(len(engine.projects)):
        project, first = engine.projects[case], case * tank_count
        for k in range(first, first + tank_count):
            engine.before_m[k] = state[k]
            engine.low_m[k], engine.high_m[k] = np.inf, -np.inf
        time_s, solves = step * setup.step_s, 0
        while time_s < end_s:
            solves += 1
            if solves > setup.most_solves or not _solve(
                engine, case, settings, step, time_s - step * setup.step_s
            ):
                engine.faults[-1] = 1
                set_time(project, _TIME, end_s)
                break
            longest_s = setup.hydraulic_step_s - time_s % setup.hydraulic_step_s
            spilling = False
            for k in range(tank_count):
                tank, level_m = engine.tanks[k], state[first + k]
                spilling |= level_m >= tank.top_m - WALL_M and engine.inflow_m3s[k] > 1e-4
                if _is_past_wall(tank, level_m):
                    rise_m = 2 * longest_s * engine.inflow_m3s[k] / tank.area_m2
                    half_m = (tank.top_m - tank.floor_m) / 2
                    wall_m = min(max(level_m, tank.floor_m), tank.top_m)
                    parked_m = wall_m - min(max(rise_m, -half_m), half_m)
                    _put_level(project, tank, parked_m, setup.m_per_length)
            for p in range(len(engine.pumps)):
                # EPANET books power for water lost at a full tank, and for a pump that is dragged.
                engine.useful_kw[p] = 0
                if engine.kw[p] > 0 and not spilling:
                    lift = node_value(project, engine.pumps[p].discharge, _HEAD, real)
                    if lift > node_value(project, engine.pumps[p].suction, _HEAD, real):
                        engine.useful_kw[p] = engine.kw[p]
            # After a restore EPANET's own report clock no longer keeps it on the grid.
            set_time(project, _HYDRAULIC_STEP, longest_s)
            next_step(project, engine.integer.ctypes.data)
            passed_s = engine.integer[0]
            if case == 0:
                cost += _cost(engine, time_s, time_s + passed_s)
                if len(engine.peaks.per_kw):
                    meter(engine.peaks, engine.kw, state, time_s, time_s + passed_s)
                if len(engine.outflows.outlets):
                    cost += draw(engine.outflows, state, time_s, time_s + passed_s)
            time_s += passed_s
            for k in range(tank_count):
                tank, level_m = engine.tanks[k], state[first + k]
                was_past_wall = _is_past_wall(tank, level_m)
                tracked_m = level_m + passed_s * engine.inflow_m3s[k] / tank.area_m2
                if was_past_wall:
                    level_m = min(tracked_m, tank.top_m) if tank.may_fill else tracked_m
                else:
                    head_m = node_value(project, tank.node, _HEAD, real) * setup.m_per_length
                    level_m = head_m - tank.elevation_m
                    # Within half a second of a wall, EPANET takes a whole step and clips the level.
                    if _is_past_wall(tank, level_m) and _is_past_wall(tank, tracked_m):
                        level_m = tracked_m
                if was_past_wall or _is_past_wall(tank, level_m):
                    _put_level(project, tank, level_m, setup.m_per_length)
                state[first + k] = level_m
                engine.low_m[first + k] = min(engine.low_m[first + k], level_m)
                engine.high_m[first + k] = max(engine.high_m[first + k], level_m)
        for k in range(first, first + tank_count):
            engine.low_m[k] = min(engine.low_m[k], state[k])
            engine.high_m[k] = max(engine.high_m[k], state[k])
        for n in range(len(engine.driven_links)):
            driven = engine.driven_links[n]
            at = len(engine.projects) * tank_count + 2 * (case * len(engine.driven_links) + n)
            state[at] = link_value(project, driven.link, _RAW_STATUS, real)
            state[at + 1] = link_value(project, driven.link, _SETTING, real) * driven.has_setting
    if len(engine.outflows.outlets):
        close_step(engine.outflows, state, step * setup.step_s, end_s)
    return cost


@kernel
def probe(engine: Engine, states: Array, settings: Array, time_s: int, readings: Array) -> None:
    """Solve one instant for each row of states and settings.

    A row of `readings` gets each tank's rise in m/s, each pump's kW, each outlet's m³/s, the
    margins and the faults.
    """
    tank_count, cases = len(engine.tanks), len(engine.projects)
    for row in range(len(states)):
        restore(engine, states[row], len(engine.setup))  # step 1: any but the first will do
        _clear(engine)
        for case in range(cases - 1, -1, -1):  # the forecast comes last, so that its powers stay
            set_time(engine.projects[case], _TIME, time_s)
            _solve(engine, case, settings[row], -1, engine.setup[0].step_s)
            for k in range(tank_count):
                readings[row, case * tank_count + k] = (
                    engine.inflow_m3s[k] / engine.tanks[k].area_m2
                )
        at = cases * tank_count
        for p in range(len(engine.pumps)):
            readings[row, at + p] = engine.kw[p]
        at += len(engine.pumps)
        for n in range(len(engine.outflows.outlets)):
            readings[row, at + n] = engine.outflows.now_m3s[n]
        at += len(engine.outflows.outlets)
        for n in range(len(engine.margins)):
            readings[row, at + n] = engine.margins[n]
        at += len(engine.margins)
        for n in range(len(engine.faults)):
            readings[row, at + n] = engine.faults[n]
