"""What a population search offers its caller, who does all the evaluating."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint8]  # candidates by rows by columns; neighbouring columns belong together
OnProgress = Callable[[int, float | None], None]  # evaluations so far, and the best valid cost
Fitness = NDArray[np.float64]  # lower is better


class BitSearch(Protocol):
    members: Bits
    fitness: Fitness

    def ask(self) -> tuple[Bits, Fitness]:
        """Candidates, each with a cutoff: past it, the exact fitness is of no interest."""

    def tell(self, candidates: Bits, fitness: Fitness) -> None:
        """Answer the last `ask`. The caller may have repaired the candidates."""

    def reconsider(self) -> None:
        """Ask next for the members themselves, because they or the fitness function changed."""


def random_bits(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> Bits:
    """Random candidates of every density, with stretches of equal bits along each row."""
    rows, columns = shape
    density = rng.random((count, rows, 1))
    fresh = rng.random((count, rows, columns)) < density
    redraws = rng.random(fresh.shape) < min(1.0, 12 / columns)
    last_redraw = np.maximum.accumulate(np.where(redraws, np.arange(columns), 0), axis=2)
    return np.take_along_axis(fresh, last_redraw, axis=2).astype(np.uint8)
