"""Krill herd (Gandomi and Alavi 2012), as Hasanpour et al. use it for pipe sizing."""

import numpy as np

from scheduler_service.search.continuous.steps import others
from scheduler_service.search.continuous.task import Points, Task, fittest

_INDUCED_SPEED, _FORAGING_SPEED, _DIFFUSION_SPEED, _TIME_FACTOR = 0.02, 0.002, 0.02, 0.005
_CROSSOVER_RATE = 0.2
_TINY = 1e-12


def krill_herd(task: Task, rng: np.random.Generator) -> None:
    """Each krill sets out from its best place so far, and mutants come from the best tenth.

    Its rank sets its chances, since one huge penalty makes all other costs look alike. The numbers
    were chosen by trial on three networks.
    """
    size = 80
    herd = task.random(rng, size)
    costs, motion = task.evaluate(herd), _Motion(task, rng, size)
    for progress in task.progress():
        behind = (costs.argsort().argsort() + 1) / size
        moved = herd + motion.step(herd, costs, herd, costs, progress)
        leaders = fittest(herd, costs, size // 10)[0][rng.integers(size // 10, size=size)]
        moved = _bred(rng, moved, herd, leaders, behind, mutation_rate=0.4, mutation_scale=0.6)
        moved_costs = task.evaluate(moved)
        kept = moved_costs <= costs
        herd[kept], costs[kept] = moved[kept], moved_costs[kept]


def stated_krill_herd(task: Task, rng: np.random.Generator) -> None:
    """Genes come from each krill's best place: drawn from the herd, nothing selects among them."""
    size = 170
    herd = task.random(rng, size)
    costs, motion = task.evaluate(herd), _Motion(task, rng, size)
    own_best, own_costs = herd.copy(), costs.copy()
    for progress in task.progress():
        behind = (costs - task.best_cost) / max(costs.max() - task.best_cost, _TINY)
        herd = herd + motion.step(herd, costs, own_best, own_costs, progress)
        herd = _bred(rng, herd, own_best, task.best, behind, mutation_rate=0.05, mutation_scale=0.8)
        costs = task.evaluate(herd)
        better = costs < own_costs
        own_best[better], own_costs[better] = herd[better], costs[better]


class _Motion:
    """Equations 14 to 32: induced motion, foraging and diffusion."""

    def __init__(self, task: Task, rng: np.random.Generator, size: int) -> None:
        self._task, self._rng = task, rng
        self._carried = np.zeros((size, len(task.span)))  # induced and foraging, with one inertia

    def step(
        self, herd: Points, costs: Points, own_best: Points, own_costs: Points, progress: float
    ) -> Points:
        task, rng = self._task, self._rng
        spread, inertia = max(costs.max() - task.best_cost, _TINY), 0.9 - 0.8 * progress
        target = 2 * (rng.random(len(herd)) + progress) * (costs - task.best_cost) / spread
        pull = _neighbours(herd, costs / spread) + target[:, None] * _towards(herd, task.best)

        weights = 1 / (costs - min(0, costs.min()) + _TINY)
        food = (weights @ herd / weights.sum())[None]
        hunger = 2 * (1 - progress) * np.clip((costs - task.evaluate(food)) / spread, -1, 1)
        appetite = hunger[:, None] * _towards(herd, food)
        appetite += ((costs - own_costs) / spread)[:, None] * _towards(herd, own_best)

        self._carried = _INDUCED_SPEED * pull + _FORAGING_SPEED * appetite + inertia * self._carried
        diffusion = _DIFFUSION_SPEED * (1 - progress) * rng.uniform(-1, 1, herd.shape)
        return _TIME_FACTOR * task.span.sum() * (self._carried + diffusion)


def _bred(
    rng: np.random.Generator,
    herd: Points,
    parents: Points,
    leaders: Points,
    behind: Points,
    mutation_rate: float,
    mutation_scale: float,
) -> Points:
    """Equations 33 to 36. `behind` runs from 0 for the best krill to 1 for the worst."""
    rows = np.arange(len(herd))
    donor, one, other = (parents[others(rng, rows, len(herd))] for _ in range(3))
    herd = np.where(rng.random(herd.shape) < _CROSSOVER_RATE * behind[:, None], donor, herd)
    chance = np.where(behind > 0, mutation_rate / np.maximum(behind, _TINY), 0)
    mutants = leaders + mutation_scale * (one - other)
    return np.where(rng.random(herd.shape) < chance[:, None], mutants, herd)


def _towards(points: Points, goals: Points) -> Points:
    offsets = goals - points
    return offsets / (np.linalg.norm(offsets, axis=-1, keepdims=True) + _TINY)


def _neighbours(herd: Points, scaled_costs: Points) -> Points:
    """Each krill within the sensing distance attracts if it is fitter, and repels if not."""
    squares = (herd**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares[:, None] + squares - 2 * herd @ herd.T, 0))
    sensed = (distances > 1e-6) & (distances < distances.mean(axis=1, keepdims=True) / 5)
    weights = sensed * (scaled_costs[:, None] - scaled_costs) / (distances + _TINY)
    return weights @ herd - weights.sum(axis=1, keepdims=True) * herd
