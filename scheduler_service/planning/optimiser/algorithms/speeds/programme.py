"""The linear programme that moves a plan's speeds, as far as their measured responses hold."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.optimiser.algorithms.outflow_limits import (
    OutflowOutputs,
    allowed_changes_m3s,
)
from scheduler_service.planning.optimiser.algorithms.peak_caps import PeakCaps
from scheduler_service.planning.optimiser.algorithms.speeds.responses import Responses, Spells
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial

# Tuning values, chosen by trial on the benchmark cases.
_SHARES = np.array([0.25, 0.6, 1.0])  # of the way to each bound: the speeds that it may blend
_BREACH_PRICE_FACTOR = 100  # times the dearest water
_MOVE_PRICE, _MENDING_MOVE_PRICE = 1e-3, 3.0  # times a step's mean cost, for a unit of speed
_CLEARANCE = 0.03  # of a limit's unit for a reach of 1, since the responses are not exact
_WATCHED_MARGIN = 5.0


def best_offsets(
    evaluator: Evaluator,
    trial: Trial,
    spells: Spells,
    responses: Responses,
    moved: Floats,
    reach: float,
    only_mends: bool,
) -> Floats:
    """Each spell's change of speed since the measuring.

    `trial` is the plan with the changes `moved`, and no speed goes further than `reach` from that.
    With `only_mends` it moves no more than the limits need, so that a few such steps converge.
    """
    problem, outputs = evaluator.problem, OutflowOutputs(evaluator)
    down = np.maximum(np.maximum(spells.lowest, responses.lowest) - moved, -reach).clip(max=0)
    up = np.minimum(spells.highest - moved, reach).clip(0)
    offsets = np.hstack([np.outer(down, _SHARES), np.outer(up, _SHARES)])  # by spell and choice
    away = offsets[spells.spell, :, None]
    slope = responses.slope + 2 * responses.bend * moved[spells.spell, None]
    effects = slope[:, None] * away + responses.bend[:, None] * away**2 * (not only_mends)
    lower, upper, prices = _bounds(evaluator, trial, outputs, reach)
    kept = np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)).any(axis=0) | (prices == 0))
    response = outputs.with_memory(responses.by_level, square=True)
    steps, size, choices = problem.step_count, len(kept), offsets.shape[1]
    rows = (spells.step * size)[:, None, None] + np.arange(size) + np.zeros((choices, 1), dtype=int)
    columns = (spells.spell * choices)[:, None, None] + np.arange(choices)[:, None] + 0 * rows
    by_choice = sparse.coo_array(
        (-effects[..., kept].ravel(), (rows.ravel(), columns.ravel())), (steps * size, offsets.size)
    )
    # Each step's outputs, less what the outputs before them carry over, are its speeds' effects.
    t, m, n = np.nonzero(carried := response[1:][:, kept][..., kept])
    carry = sparse.coo_array(
        (carried[t, m, n], ((t + 1) * size + n, t * size + m)), (steps * size,) * 2
    )
    balance = sparse.eye_array(steps * size) - carry
    output_costs = np.vstack([response[1:, kept, -1], np.zeros(size)]).ravel()
    choice_costs = np.zeros(offsets.shape)
    np.add.at(choice_costs, spells.spell, effects[..., -1])
    move_price = _MENDING_MOVE_PRICE if only_mends else _MOVE_PRICE
    nudge = move_price * abs(trial.record.cost).mean() * abs(offsets)
    extras, extra_costs = _spills_and_peaks(evaluator, kept)
    breach = np.tile(prices[kept], steps)
    costs = [
        (choice_costs + nudge).ravel(),
        output_costs,
        breach + output_costs,
        breach - output_costs,
        extra_costs,
    ]
    equations = sparse.hstack([by_choice, balance, balance, -balance, extras], format="csc")
    bounds = np.tile([0, np.inf], (equations.shape[1], 1))
    bounds[offsets.size :][: steps * size] = np.column_stack(
        [lower[:, kept].ravel(), upper[:, kept].ravel()]
    )
    blends = sparse.csr_array(
        (np.ones(offsets.size), np.arange(offsets.size), np.arange(0, offsets.size + 1, choices)),
        (len(offsets), equations.shape[1]),
    )
    solved = linprog(
        np.concatenate(costs),
        blends,
        np.ones(len(offsets)),
        equations,
        np.zeros(steps * size),
        bounds,
    )
    if solved.x is None:
        return moved
    blend = solved.x[: offsets.size].reshape(offsets.shape)
    return moved + (blend * offsets).sum(axis=1)


def _bounds(
    evaluator: Evaluator, trial: Trial, outputs: OutflowOutputs, reach: float
) -> tuple[Floats, Floats, Floats]:
    """How far each output may fall and rise in each step, and the price of going further."""
    record, bands, tanks = trial.record, evaluator.bands, evaluator.tanks
    levels_m, clearance = record.states[:, : len(bands)], _CLEARANCE * reach
    lower_m = evaluator.low_m - record.low_m
    lower_m[-1] = np.maximum(lower_m[-1], bands["end_m"] - levels_m[-1])
    upper_m = np.minimum(evaluator.high_m - record.high_m - clearance, tanks["top_m"] - levels_m)
    upper_m = np.where(bands["high_m"] > tanks["top_m"], upper_m.clip(0), upper_m)
    margins = np.where(record.margins < _WATCHED_MARGIN, 5 * clearance - record.margins, -np.inf)
    caps = PeakCaps(evaluator)
    room_kw = caps.room_kw(np.zeros(len(caps.per_kw)), record.load_kw)
    least, most = outputs.room(trial, allowed_changes_m3s(evaluator, trial, None))
    per_m = _BREACH_PRICE_FACTOR * evaluator.dearest_water_per_m3 * evaluator.areas_m2
    worth = _BREACH_PRICE_FACTOR * outputs.worth
    lower = np.hstack(
        [lower_m + clearance, margins, np.full(room_kw.shape, -np.inf), least + clearance / 10]
    )
    upper = np.hstack([upper_m, np.full(margins.shape, np.inf), room_kw, most - clearance / 10])
    prices = [
        per_m,
        np.full(margins.shape[1], worth),
        2 * caps.per_kw + 1,
        np.full(outputs.count, worth),
    ]
    unbounded = ~(np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
    is_memory = np.arange(lower.shape[1]) >= lower.shape[1] - outputs.count
    return (
        np.minimum(lower, upper),
        upper,
        np.where(unbounded & is_memory, 0, np.concatenate(prices)),
    )


def _spills_and_peaks(
    evaluator: Evaluator, kept: NDArray[np.intp]
) -> tuple[sparse.coo_array, Floats]:
    """Columns for the water that a full tank turns away, and for each demand charge's new peak."""
    steps, size, arrays = evaluator.problem.step_count, len(kept), evaluator.engine.arrays
    filling = np.flatnonzero(np.isin(kept, np.flatnonzero(evaluator.tanks["may_fill"])))
    spills = (np.arange(steps)[:, None] * size + filling).ravel()
    rows, columns = [spills], [np.arange(len(spills))]
    first_load = len(evaluator.bands) + len(arrays.margins)
    for n in range(len(arrays.peaks.per_kw)):
        for output in np.flatnonzero(kept == first_load + n):
            rows.append(np.arange(steps) * size + output)
            columns.append(np.full(steps, len(spills) + n))
    places = np.concatenate(rows), np.concatenate(columns)
    costs = np.append(np.full(len(spills), 1e-9), arrays.peaks.per_kw)
    return sparse.coo_array((np.ones(len(places[0])), places), (steps * size, len(costs))), costs
