"""A binary genetic algorithm: tournaments, two-point crossover, and the fittest survive."""

import numpy as np

from scheduler_service.search.protocol import Bits, Fitness, random_bits

_CROSSOVER_RATE = 0.7
_RESTART_AFTER_GENERATIONS = 150  # without a better best


class BinaryGa:
    def __init__(self, rng: np.random.Generator, seeds: Bits, size: int = 80) -> None:
        self._rng = rng
        self.members = np.concatenate([seeds, random_bits(rng, size, seeds.shape[1:])])[:size]
        self.fitness = np.full(size, np.inf)
        self._surveying = True
        self._stale_generations = 0

    def reconsider(self) -> None:
        self._surveying = True

    def ask(self) -> tuple[Bits, Fitness]:
        size = len(self.members)
        if self._stale_generations > _RESTART_AFTER_GENERATIONS:
            self.members = random_bits(self._rng, size, self.members.shape[1:])
            self._surveying, self._stale_generations = True, 0
        if self._surveying:
            return self.members.copy(), np.full(size, np.inf)
        children = self._mutate(self._cross(self._tournament(), self._tournament()))
        return children, np.full(size, self.fitness.max())

    def tell(self, candidates: Bits, fitness: Fitness) -> None:
        if self._surveying:
            self.members, self.fitness, self._surveying = candidates, fitness, False
            return
        improved = fitness.min() < self.fitness.min()
        self._stale_generations = 0 if improved else self._stale_generations + 1
        pool, scores = np.concatenate([candidates, self.members]), np.append(fitness, self.fitness)
        # Equal fitness marks a copy, or as good as one; copies would crowd out everything else.
        is_copy = np.ones(len(scores), dtype=bool)
        is_copy[np.unique(scores, return_index=True)[1]] = False
        survivors = np.lexsort((scores, is_copy | np.isinf(scores)))[: len(self.members)]
        self.members, self.fitness = pool[survivors], scores[survivors]

    def _tournament(self) -> Bits:
        one, other = self._rng.integers(len(self.members), size=(2, len(self.members)))
        return self.members[np.where(self.fitness[one] <= self.fitness[other], one, other)]

    def _cross(self, mothers: Bits, fathers: Bits) -> Bits:
        """The same cuts in every row, so that what belongs together in a column stays together."""
        size, _, columns = mothers.shape
        first, last = np.sort(self._rng.integers(columns + 1, size=(2, size, 1, 1)), axis=0)
        crossing = self._rng.random((size, 1, 1)) < _CROSSOVER_RATE
        between = (np.arange(columns) >= first) & (np.arange(columns) < last)
        return np.where(crossing & between, fathers, mothers)

    def _mutate(self, children: Bits) -> Bits:
        """Flip about two bits, favouring those next to a change, which move it by one place."""
        changes = children[..., 1:] != children[..., :-1]
        at_change = np.zeros(children.shape, dtype=bool)
        at_change[..., 1:] |= changes
        at_change[..., :-1] |= changes
        rate = 1.5 * at_change / np.maximum(at_change.sum(axis=(1, 2), keepdims=True), 1)
        flips = self._rng.random(children.shape) < rate + 0.7 / children[0].size
        return children ^ flips.view(np.uint8)
