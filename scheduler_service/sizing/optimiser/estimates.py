"""What each option would do to a solved network, by the head-loss formula."""

import numpy as np

from scheduler_service.hydraulics.analysis.friction import head_loss_m
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.optimiser.evaluator import DesignEvaluator, HydraulicState
from scheduler_service.sizing.optimiser.programme import LinearStep
from scheduler_service.sizing.problem import Choice

_LEAST_SPEED_M_S = 0.05  # a pipe at rest has no slope, and would pass for a short circuit
_DIAMETER_POWER = 4.9


class Estimator:
    def __init__(self, evaluator: DesignEvaluator) -> None:
        problem, self._evaluator = evaluator.problem, evaluator
        links = [problem.network.links[name] for name in evaluator.model.links]
        self._lengths_m, self._minor_losses = (
            np.array([getattr(k, key) for k in links]) for key in ("length_m", "minor_loss")
        )
        self._own_roughness = np.array([link.roughness or 1.0 for link in links])
        self._roughness = np.array([[size.roughness for size in row] for row in problem.sizes])
        self._widths_m = np.where(problem.diameters_m > 0, problem.diameters_m, 1.0)

    def losses_m(self, flows_m3s: Floats) -> Floats:
        """By sized pipe and option. One that is not built has none that means anything."""
        rows = self._evaluator.arrays.sized[:, None]
        return self._loss_m(flows_m3s[rows], rows, self._widths_m, self._roughness)

    def linear_step(
        self, solved: HydraulicState, step: int, choice: Choice, diameters_m: Floats, reach: float
    ) -> LinearStep:
        """`reach` is the share by which flows may move."""
        arrays, flows_m3s = self._evaluator.arrays, solved.flows_m3s[step]
        widths_m, roughness = arrays.own_diameters_m.copy(), self._own_roughness.copy()
        widths_m[arrays.sized], roughness[arrays.sized] = (
            diameters_m,
            self._roughness[range(len(choice)), choice],
        )
        widths_m[~np.isfinite(widths_m) | (widths_m == 0)] = 1.0
        every = np.arange(len(flows_m3s))
        usual_m3s = np.maximum(abs(flows_m3s), _LEAST_SPEED_M_S * np.pi / 4 * widths_m**2)
        low_m, high_m = (
            self._loss_m(f * usual_m3s, every, widths_m, roughness) for f in (0.99, 1.01)
        )
        laws = np.column_stack(
            [every * 0 + 1, every * 0 + 1, (high_m - low_m) / (0.02 * usual_m3s)]
        )
        laws[flows_m3s == 0] = 0, 0, 1
        for link, law in solved.laws[step].items():
            laws[link] = law
        present_m = self._loss_m(flows_m3s, every, widths_m, roughness)[arrays.sized, None]
        reach_m3s = reach * (abs(flows_m3s) + np.quantile(abs(flows_m3s), 0.5))
        return LinearStep(step, self.losses_m(flows_m3s) - present_m, laws, reach_m3s)

    def equivalent(self, shares: Floats, flows_m3s: Floats) -> tuple[Choice, Floats]:
        """For pipes made of several options: the main one, and the diameter that loses as much head."""
        choice, losses_m = shares.argmax(axis=1), self.losses_m(abs(flows_m3s) + 1e-6)
        ratios = losses_m[range(len(choice)), choice] / (shares * losses_m).sum(axis=1)
        ratios = np.where(shares.max(axis=1) > 1 - 1e-9, 1, ratios)
        return choice, self._evaluator.problem.diameters_m[choice] * ratios ** (1 / _DIAMETER_POWER)

    def _loss_m(
        self, flows_m3s: Floats, links: Choice, diameters_m: Floats, roughness: Floats
    ) -> Floats:
        network, viscosity = self._evaluator.problem.network, self._evaluator.model.viscosity
        lengths_m, minor_losses = self._lengths_m[links], self._minor_losses[links]
        return head_loss_m(
            network, viscosity, flows_m3s, lengths_m, diameters_m, roughness, minor_losses
        )
