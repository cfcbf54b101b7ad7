"""Run the annealing kernel on a surrogate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scheduler_service.planning.formulation.problem import Schedule
from scheduler_service.planning.optimiser.algorithms.annealing import anneal_kernel as compiled
from scheduler_service.planning.optimiser.algorithms.annealing.moves_kernel import MOST_EDITS, Draft
from scheduler_service.planning.optimiser.algorithms.annealing.sensitivities import Combinations
from scheduler_service.planning.optimiser.algorithms.annealing.surrogate import starts_together
from scheduler_service.planning.optimiser.evaluation.switching_kernel import Switching

_COLD = 0.01
_COOLING_STAGES, _QUENCH_STAGES = 200, 40
_QUENCH_SHARE = 0.2  # of the moves, in which rigour only rises, so as to end inside the limits
_FIRST_RIGOUR = 0.4
_RISE, _EASE, _QUENCH_RISE = 1.1, 0.95, 1.2


@dataclass(frozen=True)
class Course:
    """One cooling run. Heat is in step costs of the pump that is moved."""

    moves: int
    heat: float
    eases_limits: bool
    pumps: Sequence[int]
    steps: range


@dataclass(frozen=True)
class Annealed:
    schedule: Schedule
    cost: float  # relative to the surrogate's reference
    excess: float


def anneal(
    model: compiled.Surrogate,
    switching: Switching,
    combinations: Combinations,
    schedule: Schedule,
    course: Course,
    rng: np.random.Generator,
) -> Annealed:
    """The best schedule met on the way, which may be the one given."""
    (pumps, steps), size = schedule.shape, model.effects.shape[-1]
    in_force = combinations.in_force(schedule)
    together = starts_together(schedule)
    drive = model.effects[np.arange(steps), in_force].sum(axis=0)
    drive[:, -1] += model.crowding_cost * np.maximum(together - model.most_together, 0)
    work = compiled.Workspace(
        best=schedule.copy(),
        combination=in_force,
        drive=drive,
        together=together,
        rigour=np.full((2, size), _FIRST_RIGOUR),
        outputs=np.zeros((2, steps + 1, size)),
        charges=np.zeros((2, steps, 4)),
        tally=np.zeros((2, pumps, 2), dtype=np.int64),
        totals=np.array([0, 0, np.inf, np.inf]),
    )
    flips = np.zeros((2 * MOST_EDITS * steps, 2), dtype=np.int64)
    random = rng.integers(2**64, size=1, dtype=np.uint64)
    draft = Draft(schedule.copy(), flips, combinations.places, combinations.mates, random)
    window, ease = (course.steps.start, course.steps.stop), _EASE if course.eases_limits else 1
    cooling_moves = int(course.moves * (1 - _QUENCH_SHARE) / _COOLING_STAGES) + 1
    quench_moves = int(course.moves * _QUENCH_SHARE / _QUENCH_STAGES) + 1
    cooling = (_COOLING_STAGES, cooling_moves, *window, course.heat, _COLD, _RISE, ease)
    quench = (_QUENCH_STAGES, quench_moves, *window, _COLD, _COLD / 3, _QUENCH_RISE, 1)
    courses = np.array([cooling, quench], dtype=compiled.COURSE)
    compiled.anneal(model, switching, work, draft, courses, np.array(course.pumps))
    return Annealed(work.best, work.totals[2], work.totals[3])
