"""BitABC, the artificial bee colony with bitwise moves.

After Sami Kashkooli, Bahrami and Ansari Jaberi, who took the move from Jia, Duan and Khan (2014).
"""

from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from scheduler_service.search.protocol import Bits, Fitness, random_bits

_MOST_SPOTS = 6


class _Phase(Enum):
    SURVEY = auto()
    EMPLOYED = auto()
    ONLOOKER = auto()
    SCOUT = auto()


def neighbour(source: Bits, partner: Bits, phi: Bits) -> Bits:
    """The paper's equation 1: v = x XOR (phi AND (x OR x_k))."""
    return source ^ (phi & (source | partner))


class BitAbc:
    def __init__(
        self,
        rng: np.random.Generator,
        seeds: Bits,
        food_sources: int = 40,
        r: float = 0.5,
        limit: int = 3360,
    ) -> None:
        """`r` is the chance that phi is 1; a source is abandoned after `limit` failed trials."""
        self._rng, self._r, self._limit = rng, r, limit
        strangers = random_bits(rng, food_sources, seeds.shape[1:])
        self.members = np.concatenate([seeds, strangers])[:food_sources]
        self.fitness = np.full(food_sources, np.inf)
        self.trials = np.zeros(food_sources, dtype=int)
        self._phase = _Phase.SURVEY
        self._visited = np.arange(food_sources)

    def reconsider(self) -> None:
        self._phase = _Phase.SURVEY

    def ask(self) -> tuple[Bits, Fitness]:
        count = len(self.members)
        self._visited = np.arange(count)
        if self._phase is _Phase.SURVEY:
            return self.members.copy(), np.full(count, np.inf)
        if self._phase is _Phase.SCOUT:
            self._visited = np.array([self.trials.argmax()])
            return random_bits(self._rng, 1, self.members.shape[1:]), np.full(1, np.inf)
        if self._phase is _Phase.ONLOOKER:
            self._visited = self._rng.choice(count, count, p=self._attraction())
        partners = (self._visited + self._rng.integers(1, count, count)) % count
        phi = self._dimensions(count) & (self._rng.random(self.members.shape) < self._r)
        moved = neighbour(self.members[self._visited], self.members[partners], phi.view(np.uint8))
        return moved, self.fitness[self._visited]

    def tell(self, candidates: Bits, fitness: Fitness) -> None:
        is_greedy = self._phase in (_Phase.EMPLOYED, _Phase.ONLOOKER)
        if is_greedy:
            np.add.at(self.trials, self._visited, 1)
        elif self._phase is _Phase.SCOUT:
            self.trials[self._visited] = 0
        for bee in np.flatnonzero((fitness <= self.fitness[self._visited]) | (not is_greedy)):
            source = self._visited[bee]
            if is_greedy and fitness[bee] < self.fitness[source]:
                self.trials[source] = 0
            if not is_greedy or fitness[bee] <= self.fitness[source]:
                self.members[source], self.fitness[source] = candidates[bee], fitness[bee]
        if self._phase is _Phase.EMPLOYED:
            self._phase = _Phase.ONLOOKER
        elif self._phase is _Phase.ONLOOKER and self.trials.max() > self._limit:
            self._phase = _Phase.SCOUT
        else:
            self._phase = _Phase.EMPLOYED

    def _attraction(self) -> Fitness:
        """ABC's 1 / (1 + f), with f measured from the best source so that its unit cancels."""
        behind = self.fitness - self.fitness.min()
        nectar = 1 / (1 + behind / (np.quantile(behind, 0.25) or 1.0))
        return np.asarray(nectar / nectar.sum())

    def _dimensions(self, count: int) -> NDArray[np.bool_]:
        """The few places where each bee works. ABC's single one cannot trade a bit for another."""
        _, rows, columns = self.members.shape
        spots = (count, _MOST_SPOTS, 1, 1)
        row, first = self._rng.integers(rows, size=spots), self._rng.integers(columns, size=spots)
        width = self._rng.integers(1, columns // 24 + 2, size=spots)
        width *= self._rng.random(spots) < np.linspace(1, 0.3, _MOST_SPOTS)[:, None, None]
        offset = np.arange(columns) - first
        chosen = (np.arange(rows)[:, None] == row) & (offset >= 0) & (offset < width)
        return np.asarray(chosen.any(axis=1))
