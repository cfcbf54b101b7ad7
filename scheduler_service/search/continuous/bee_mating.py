"""Honey-bee mating optimisation, in the four steps of Asadi et al., who give no settings."""

import numpy as np

from scheduler_service.search.continuous.task import Points, Task

_DRONES, _SPERMATHECA, _BROODS = 8, 4, 8  # chosen by trial on four networks
_FIRST_SPEED, _SLOWING = 1.0, 0.9
_NEWCOMERS = 1
_STEP = 0.1  # of the span


def bee_mating(task: Task, rng: np.random.Generator) -> None:
    drones = task.random(rng, _DRONES)
    costs = task.evaluate(drones)
    workers, merits = (_nudge, _trade, _replace), np.ones(3)
    for _ in task.progress():
        queen, queen_cost = task.best, task.best_cost
        fathers = _mating_flight(costs, queen_cost, rng)
        mates = rng.choice(fathers, _BROODS)
        broods = np.where(rng.random((_BROODS, len(queen))) < 0.5, queen, drones[mates])
        nurses = rng.choice(len(workers), _BROODS, p=merits / merits.sum())
        for brood, nurse in zip(broods, nurses, strict=True):
            workers[nurse](brood, task, rng)
        brood_costs = task.evaluate(broods)  # the task crowns one that beats the queen
        merits = 0.9 * merits + 0.1 + np.bincount(nurses, brood_costs < costs[mates], len(workers))
        for mate, brood, cost in zip(mates, broods, brood_costs, strict=True):
            if queen_cost != cost < costs[mate]:
                drones[mate], costs[mate] = brood, cost
        leaving, fresh = rng.permutation(_DRONES)[:_NEWCOMERS], task.random(rng, _NEWCOMERS)
        costs[leaving], drones[leaving] = task.evaluate(fresh), fresh


def _mating_flight(costs: Points, queen_cost: float, rng: np.random.Generator) -> list[int]:
    """The queen takes a drone less readily the worse he is, and the slower she has become."""
    gaps = (costs - queen_cost) / max(float(np.median(costs)) - queen_cost, 1e-12)
    met = rng.permutation(len(costs))
    speeds = _FIRST_SPEED * _SLOWING ** np.arange(len(met))
    taken = met[rng.random(len(met)) < np.exp(-gaps[met] / speeds)]
    return taken[:_SPERMATHECA].tolist() or [int(costs.argmin())]


def _nudge(brood: Points, task: Task, rng: np.random.Generator) -> None:
    gene = rng.integers(len(brood))
    brood[gene] += _STEP * task.span[gene] * rng.standard_normal()


def _trade(brood: Points, task: Task, rng: np.random.Generator) -> None:
    for gene, sign in zip(rng.integers(len(brood), size=2), (1, -1), strict=True):
        brood[gene] += sign * _STEP * task.span[gene] * abs(rng.standard_normal())


def _replace(brood: Points, task: Task, rng: np.random.Generator) -> None:
    gene = rng.integers(len(brood))
    brood[gene] = task.lower[gene] + task.span[gene] * rng.random()
