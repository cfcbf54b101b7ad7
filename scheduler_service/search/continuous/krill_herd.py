"""Krill herd (Gandomi and Alavi 2012), with the settings that Hasanpour et al. give for pipe sizing."""

import numpy as np

from scheduler_service.search.continuous.task import Points, Task

_INDUCED_SPEED, _FORAGING_SPEED, _DIFFUSION_SPEED = 0.02, 0.002, 0.02
_MUTATION_SCALE = 0.8
_TINY = 1e-12


def krill_herd(
    task: Task, rng: np.random.Generator, size: int = 170, time_factor: float = 0.005
) -> None:
    herd = task.random(rng, size)
    costs = task.evaluate(herd)
    own_best, own_costs = herd.copy(), costs.copy()
    induced, foraging = np.zeros_like(herd), np.zeros_like(herd)
    for progress in task.progress():
        spread, inertia = max(costs.max() - task.best_cost, _TINY), 0.9 - 0.8 * progress
        weights = 1 / (costs - min(0, costs.min()) + _TINY)
        food = (weights @ herd / weights.sum())[None]
        food_cost = task.evaluate(food)
        behind = (costs - task.best_cost) / spread

        target = 2 * (rng.random(size) + progress) * behind
        pull = _neighbours(herd, costs / spread) + target[:, None] * _towards(herd, task.best)
        induced = _INDUCED_SPEED * pull + inertia * induced
        hunger = 2 * (1 - progress) * np.clip((costs - food_cost) / spread, -1, 1)
        appetite = hunger[:, None] * _towards(herd, food)
        appetite += ((costs - own_costs) / spread)[:, None] * _towards(herd, own_best)
        foraging = _FORAGING_SPEED * appetite + inertia * foraging
        diffusion = _DIFFUSION_SPEED * (1 - progress) * rng.uniform(-1, 1, herd.shape)
        herd = herd + time_factor * task.span.sum() * (induced + foraging + diffusion)

        # Genes come from each krill's best place: drawn from the herd, nothing selects among them.
        donor, one, other = (own_best[_others(rng, size)] for _ in range(3))
        herd = np.where(rng.random(herd.shape) < 0.2 * behind[:, None], donor, herd)
        chance = np.where(behind > 0, 0.05 / np.maximum(behind, _TINY), 0)
        mutant = task.best + _MUTATION_SCALE * (one - other)
        herd = np.where(rng.random(herd.shape) < chance[:, None], mutant, herd)
        costs = task.evaluate(herd)
        better = costs < own_costs
        own_best[better], own_costs[better] = herd[better], costs[better]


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


def _others(rng: np.random.Generator, size: int) -> np.ndarray:
    return (np.arange(size) + rng.integers(1, size, size)) % size
