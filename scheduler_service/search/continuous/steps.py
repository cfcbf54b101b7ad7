"""Random steps that several searches share."""

import math

import numpy as np
from numpy.typing import NDArray

from scheduler_service.search.continuous.task import Points, Task

Genes = NDArray[np.bool_]
Rows = NDArray[np.int64]

_GENES_MUTATED = 0.1  # the calibration paper's mutation rate
_FIXED_STEP = 0.1  # of the range, as in the Yarpiz codes
# Of the range. Chosen by trial on two calibration problems, where a factor of 2 matters little.
_FIRST_STEP, _LAST_STEP = 0.2, 3e-4


def some_genes(rng: np.random.Generator, shape: tuple[int, ...], share: float) -> Genes:
    """Each gene has that chance, and each row has at least one."""
    draws = rng.random(shape)
    return (draws < share) | (draws == draws.min(axis=1, keepdims=True))


def so_many_genes(rng: np.random.Generator, shape: tuple[int, ...], count: int) -> Genes:
    """That many in each row, or all if there are fewer."""
    return rng.random(shape).argsort(axis=1) < count


def fixed_step(task: Task, rng: np.random.Generator, count: int) -> Points:
    """Rows that move a tenth of the genes, as far at the end of a search as at its start."""
    shape = count, len(task.span)
    chosen = so_many_genes(rng, shape, math.ceil(_GENES_MUTATED * shape[1]))
    return chosen * rng.normal(size=shape) * _FIXED_STEP * task.span


def shrinking_step(task: Task, rng: np.random.Generator, count: int, progress: float) -> Points:
    """Rows that move about a tenth of the genes, ever less far."""
    shape, step = (count, len(task.span)), shrinking(_FIRST_STEP, _LAST_STEP, progress)
    return some_genes(rng, shape, _GENES_MUTATED) * rng.normal(size=shape) * step * task.span


def shrinking(first: float, last: float, progress: float) -> float:
    """Falls by the same factor in each equal part of the search."""
    return float(first * (last / first) ** progress)


def others(rng: np.random.Generator, rows: Rows, size: int) -> Rows:
    """For each row of a population of that size, another at random."""
    return (rows + rng.integers(1, size, len(rows))) % size
