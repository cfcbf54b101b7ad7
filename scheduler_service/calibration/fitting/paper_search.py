"""The paper's method: plain MAPE, over roughness values and multipliers within their bounds."""

from collections.abc import Callable

import numpy as np

from scheduler_service.calibration.fitting.fit import Mask
from scheduler_service.calibration.fitting.scoring import Score
from scheduler_service.calibration.fitting.study import Study
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.search import continuous
from scheduler_service.search.continuous.task import Task


def paper_search(
    study: Study,
    training: Mask,
    algorithm: str,
    max_evaluations: int | None,
    seed: int,
    should_stop: Callable[[], bool],
) -> Floats:
    """The best parameters found, or the model's own where those are better."""
    parameters = study.parameters
    score = Score(study.seen, training, np.zeros(len(study.seen.sensors)))

    def x_of(values: Floats) -> Floats:
        return np.log(values / parameters.prior_values)

    lower, upper = parameters.prior_values * np.exp([parameters.lower, parameters.upper])
    task = Task(
        lambda values: score.mape(study.forward.predict(x_of(values))),
        lower,
        upper,
        max_evaluations or continuous.CALIBRATION_ALGORITHMS[algorithm].evaluations,
        should_stop,
    )
    continuous.minimise(algorithm, task, np.random.default_rng(seed))
    return x_of(task.best) if task.best_cost < score.mape(study.before) else parameters.prior
