"""Share the running hours out among pumps of the same make."""

from itertools import combinations

import numpy as np

from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator, Trial
from scheduler_service.planning.optimiser.evaluation.pump_groups import same_make
from scheduler_service.search.protocol import Bits

_WORTH_PAYING = 5e-4  # of the cost, where pipework makes the pumps differ a little
_GAP_WORTH_A_START_S = 3 * 3600  # between two pumps' running times
_MOST_CUTS = 24


def share_evenly(evaluator: Evaluator, trial: Trial) -> Schedule:
    """The most even schedule found that is still valid."""
    if trial.violation > 0:
        return trial.codes
    for kinds in (same_make(evaluator.problem), evaluator.twins):
        even = trial.schedule
        for rows in kinds:
            even = _level(evaluator, trial, even, rows)
        if np.array_equal(even, trial.schedule):
            break
        checked = evaluator.simulate(even, trial.table)
        cost, even_cost = evaluator.bill(trial), evaluator.bill(checked)
        if checked.violation == 0 and even_cost <= cost + _WORTH_PAYING * abs(cost):
            return checked.codes
    return trial.codes


def _level(evaluator: Evaluator, trial: Trial, schedule: Bits, rows: list[int]) -> Bits:
    """Swap stretches between two pumps for as long as that narrows the spread or saves starts."""
    histories = [pump.history for pump in evaluator.problem.pumps.values()]
    rested_s = [0 if history.running else history.unchanged_for_s for history in histories]
    # Where hours cannot be equal, the pump that has rested longest takes the most.
    handicap = np.argsort(np.argsort(np.negative(rested_s), kind="stable")) / (2 * len(histories))

    start_weight = (_GAP_WORTH_A_START_S / evaluator.problem.step_s) ** 2 / 2
    improving = True
    while improving:
        improving = False
        for pair in combinations(rows, 2):
            options = _swaps(schedule, pair)
            mended = options.copy()
            broken, starts, costs = evaluator.count_switching(mended, trial.table)
            starts = starts[:, : len(histories)]
            usable = (mended == options).all(axis=(1, 2)) & (broken == 0) & (costs <= costs[0])
            spread = ((options[:, : len(histories)].sum(axis=-1) + handicap)[:, rows] ** 2).sum(
                axis=-1
            )
            wear = spread + start_weight * starts.sum(axis=1)
            best = np.where(usable, wear, np.inf).argmin()
            if usable[best] and wear[best] < wear[0] - 1e-9:
                schedule, improving = options[best], True
    return schedule


def _swaps(schedule: Bits, pair: tuple[int, int]) -> Bits:
    """The schedule itself, then each exchange of the two rows between two switching times."""
    one, other = pair
    steps = schedule.shape[1]
    switches = np.flatnonzero(np.diff(schedule[[one, other]]).any(axis=0)) + 1
    cuts = [0, *switches[:: len(switches) // _MOST_CUTS + 1], steps]
    spans = [(0, 0), *combinations(cuts, 2)]
    options = np.repeat(schedule[None], len(spans), axis=0)
    for option, (first, end) in zip(options, spans, strict=True):
        option[[one, other], first:end] = schedule[[other, one], first:end]
    return options
