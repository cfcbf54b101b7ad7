"""Run the annealing kernel on a surrogate."""

from dataclasses import dataclass

import numpy as np

from scheduler_service.planning.optimiser import anneal_kernel as compiled
from scheduler_service.planning.optimiser.sensitivities import Combinations
from scheduler_service.planning.optimiser.switching_kernel import Switching
from scheduler_service.planning.problem import Schedule


@dataclass(frozen=True)
class Course:
    """One cooling run. Heat is in step costs of the pump moved; rigour weighs the penalties."""

    moves: int
    heat: tuple[float, float]
    rigour: tuple[float, float]
    pumps: list[int]
    steps: range


@dataclass(frozen=True)
class Annealed:
    schedule: Schedule
    cost: float  # relative to the surrogate's reference
    penalty: float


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
    work = compiled.Workspace(
        schedule=schedule.copy(),
        best=schedule.copy(),
        combination=in_force,
        drive=model.effects[np.arange(steps), in_force].sum(axis=0),
        outputs=np.zeros((2, steps + 1, size)),
        charges=np.zeros((2, steps, 3)),
        flips=np.zeros((8 * steps + pumps, 2), dtype=np.int64),
        tally=np.zeros((2, pumps, 2), dtype=np.int64),
        random=rng.integers(2**64, size=1, dtype=np.uint64),
    )
    terms = (course.moves, course.steps.start, course.steps.stop, *course.heat, *course.rigour)
    courses = np.array([terms], dtype=compiled.COURSE)
    cost, penalty = compiled.anneal(model, switching, work, courses, np.array(course.pumps))
    return Annealed(work.best, cost, penalty)
