"""Compiled solving of many single instants of one open project."""

import numpy as np
from numba import types

from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.solving.bindings_kernel import (
    Array,
    bind,
    get_statistic,
    link_value,
    node_value,
    run,
    set_link,
    set_node,
    set_time,
)
from scheduler_service.hydraulics.solving.simulation import CLOSED
from scheduler_service.jit import kernel

PORT = np.dtype([("kind", "i8"), ("index", "i8"), ("code", "i8")])
NODE, LINK, PATTERN, LINK_STATE, TIME, CURVE = range(6)  # a curve's code is its number of points

_MOST_TRIES = 4
_STATUS, _SETTING, _TIME, _RELATIVE_ERROR = en.STATUS, en.SETTING, en.HTIME, en.RELATIVEERROR
_set_pattern = bind("EN_setpatternvalue", types.intc, types.intc, types.float64)
_set_curve = bind("EN_setcurve", types.intc, types.uintp, types.uintp, types.intc)


@kernel
def solve_rows(
    project: int,
    inputs: Array,
    applied: Array,
    rows: Array,
    outputs: Array,
    results: Array,
    accuracy: float,
    curves: Array,
    scratch: Array,
) -> None:
    """For each row, change the inputs that differ, solve, and read. A failed solve gives NaN.

    `curves` has each one's flows and heads, by its index. An input is a factor on those flows.
    """
    for row in range(len(rows)):
        for column in range(len(inputs)):
            port, value = inputs[column], rows[row, column]
            if value == applied[column]:
                continue
            applied[column] = value
            if port.kind == NODE:
                set_node(project, port.index, port.code, value)
            elif port.kind == LINK:
                set_link(project, port.index, port.code, value)
            elif port.kind == PATTERN:
                _set_pattern(project, port.index, 1, value)
            elif port.kind == TIME:
                set_time(project, _TIME, int(value))
            elif port.kind == CURVE:
                for point in range(port.code):
                    scratch[point] = value * curves[port.index, 0, point]
                heads = curves[port.index, 1].ctypes.data
                _set_curve(project, port.index, scratch.ctypes.data, heads, port.code)
            else:
                set_link(
                    project,
                    port.index,
                    _SETTING if value >= 0 else _STATUS,
                    value if value >= 0 else value - CLOSED,
                )
        solved = False
        for _ in range(_MOST_TRIES):
            failed = run(project, scratch.ctypes.data) >= en.FIRST_ERROR_CODE
            get_statistic(project, _RELATIVE_ERROR, scratch.ctypes.data)
            solved = not failed and scratch[0] <= accuracy
            if solved:
                break
        for column in range(len(outputs)):
            port = outputs[column]
            if not solved:
                results[row, column] = np.nan
            elif port.kind == NODE:
                results[row, column] = node_value(project, port.index, port.code, scratch)
            else:
                results[row, column] = link_value(project, port.index, port.code, scratch)
