"""Run the annealing kernel on a surrogate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scheduler_service.planning.optimiser.algorithms.annealing import anneal_kernel as compiled
from scheduler_service.planning.optimiser.algorithms.annealing.moves_kernel import (
    MOST_EDITS,
    Candidate,
)
from scheduler_service.planning.optimiser.algorithms.annealing.sensitivities import Combinations
from scheduler_service.planning.optimiser.algorithms.annealing.surrogate import starts_together
from scheduler_service.planning.optimiser.evaluation.switching_kernel import Switching
from scheduler_service.search.protocol import Bits

# Tuning values, chosen by trial on the benchmark cases.
_FINAL_TEMPERATURE = 0.01  # the temperature at which cooling ends and the quench begins
_COOLING_STAGES, _QUENCH_STAGES = 200, 40
_QUENCH_SHARE = 0.2  # of the moves, in which penalties only rise, to end inside the limits
_FIRST_PENALTY_FACTOR = 0.4
_RISE, _EASE, _QUENCH_RISE = 1.1, 0.95, 1.2  # multiply a penalty factor after each stage


@dataclass(frozen=True)
class AnnealSettings:
    """One cooling run. Temperature is in step costs of the pump that is moved."""

    moves: int
    temperature: float
    eases_limits: bool
    pumps: Sequence[int]
    steps: range


@dataclass(frozen=True)
class AnnealResult:
    schedule: Bits
    cost: float  # relative to the surrogate's reference
    excess: float


def anneal(
    model: compiled.Surrogate,
    switching: Switching,
    combinations: Combinations,
    schedule: Bits,
    settings: AnnealSettings,
    rng: np.random.Generator,
) -> AnnealResult:
    """The best schedule met on the way, which may be the one given."""
    (pumps, steps), size = schedule.shape, model.effects.shape[-1]
    in_force = combinations.in_force(schedule)
    together = starts_together(schedule[: combinations.pump_count])
    drive = model.effects[np.arange(steps), in_force].sum(axis=0)
    drive[:, -1] += model.crowding_cost * np.maximum(together - model.most_together, 0)
    work = compiled.Workspace(
        best=schedule.copy(),
        combination=in_force,
        drive=drive,
        together=together,
        penalty_factor=np.full((2, size), _FIRST_PENALTY_FACTOR),
        outputs=np.zeros((2, steps + 1, size)),
        charges=np.zeros((2, steps, 4)),
        tally=np.zeros((2, pumps, 2), dtype=np.int64),
        totals=np.array([0, 0, np.inf, np.inf]),
        changes=np.zeros(2),
    )
    flips = np.zeros((2 * MOST_EDITS * steps, 2), dtype=np.int64)
    random = rng.integers(2**64, size=1, dtype=np.uint64)
    candidate = Candidate(schedule.copy(), flips, combinations.places, combinations.mates, random)
    window, ease = (
        (settings.steps.start, settings.steps.stop),
        _EASE if settings.eases_limits else 1,
    )
    cooling_moves = int(settings.moves * (1 - _QUENCH_SHARE) / _COOLING_STAGES) + 1
    quench_moves = int(settings.moves * _QUENCH_SHARE / _QUENCH_STAGES) + 1
    cooling = (
        _COOLING_STAGES,
        cooling_moves,
        *window,
        settings.temperature,
        _FINAL_TEMPERATURE,
        _RISE,
        ease,
    )
    quench = (
        _QUENCH_STAGES,
        quench_moves,
        *window,
        _FINAL_TEMPERATURE,
        _FINAL_TEMPERATURE / 3,
        _QUENCH_RISE,
        1,
    )
    phases = np.array([cooling, quench], dtype=compiled.COOLING_PHASE)
    compiled.anneal(model, switching, work, candidate, phases, np.array(settings.pumps))
    return AnnealResult(work.best, work.totals[2], work.totals[3])
