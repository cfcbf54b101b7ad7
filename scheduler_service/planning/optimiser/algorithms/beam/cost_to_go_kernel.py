"""Compiled backward steps of a dynamic programme over tank levels.

`table` holds what one step does, by coarse grid point and kind of option: each tank's next level,
then the columns named here. Levels are in cells of the fine grid.
"""

import numpy as np

from scheduler_service.hydraulics.solving.bindings_kernel import Array
from scheduler_service.jit import inner, kernel

COST, MARGIN = -2, -1  # the margin is below 0 where a limit other than a level is broken
BLOCK = 64


@inner
def _least(values: Array, blocks: Array, first: int, last: int) -> float:
    least, at = np.inf, first
    while at <= last:
        is_whole = at % BLOCK == 0 and at + BLOCK <= last
        least = min(least, blocks[at // BLOCK] if is_whole else values[at])
        at += BLOCK if is_whole else 1
    return least


@kernel
def bound_step(
    table: Array, errors: Array, band: Array, later: Array, blocks: Array, now: Array
) -> None:
    """For one tank: the least that the rest can cost, from anywhere within each cell.

    `errors` is how far interpolating the table can be out, by coarse interval, kind and column.
    `blocks` has the least of each BLOCK cells of `later`.
    """
    cells, intervals = len(now), len(table) - 1
    per_interval = cells // intervals
    for cell in range(cells):
        at, best = cell // per_interval, np.inf
        near, far = (cell % per_interval) / per_interval, (cell % per_interval + 1) / per_interval
        for kind in range(table.shape[1]):
            one, other, error = table[at, kind], table[at + 1, kind], errors[at, kind]
            if max(one[MARGIN], other[MARGIN]) + error[MARGIN] < 0:
                continue
            rise = other[0] - one[0]
            low = max(one[0] + min(near * rise, far * rise) - error[0], band[0])
            high = min(one[0] + max(near * rise, far * rise) + error[0], band[1])
            slope = other[COST] - one[COST]
            cost = one[COST] + min(near * slope, far * slope) - error[COST]
            if low <= high:
                first, last = min(max(int(low), 0), cells - 1), min(max(int(high), 0), cells - 1)
                best = min(best, cost + _least(later, blocks, first, last))
        now[cell] = best


@inner
def _corner(place: Array, points: int, corner: int) -> tuple[int, float]:
    """A corner of the grid cell that holds a place: its index, and its weight there."""
    index, weight = 0, 1.0
    for k in range(len(place)):
        below = min(int(place[k]), points - 2)
        is_above = corner >> k & 1
        index = index * points + below + is_above
        weight *= place[k] - below if is_above else 1 - (place[k] - below)
    return index, weight


@kernel
def estimate_step(
    table: Array,
    coarse: int,
    fine: int,
    bands: Array,
    penalties: Array,
    work: Array,
    later: Array,
    now: Array,
) -> None:
    """For several tanks: about what the rest costs from each grid point.

    `penalties` has the price of each tank's cell outside `bands`, then that of a unit of margin.
    """
    tanks, (kinds, columns) = len(bands), table.shape[1:]
    place, results = work[kinds, :tanks], work[:kinds]
    for point in range(len(now)):
        rest = point
        for k in range(tanks - 1, -1, -1):
            place[k], rest = (rest % fine) * (coarse - 1) / (fine - 1), rest // fine
        for kind in range(kinds):
            for column in range(columns):
                results[kind, column] = 0
        for corner in range(1 << tanks):
            index, weight = _corner(place, coarse, corner)
            for kind in range(kinds):
                for column in range(columns):
                    results[kind, column] += weight * table[index, kind, column]
        now[point] = np.inf
        for kind in range(kinds):
            result = results[kind]
            cost = result[COST] + penalties[tanks] * max(-result[MARGIN], 0)
            for k in range(tanks):
                cost += penalties[k] * max(bands[k, 0] - result[k], result[k] - bands[k, 1], 0)
                place[k] = min(max(result[k], 0), fine - 1)
            for corner in range(1 << tanks):
                index, weight = _corner(place, fine, corner)
                cost += weight * later[index]
            now[point] = min(now[point], cost)


@kernel
def look_up(values: Array, fine: int, places: Array, found: Array) -> None:
    for row in range(len(places)):
        for corner in range(1 << places.shape[1]):
            index, weight = _corner(places[row], fine, corner)
            found[row] += weight * values[index]
