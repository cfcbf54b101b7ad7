import numpy as np
import pytest

from scheduler_service.search.binary_ga import BinaryGa
from scheduler_service.search.bitabc import BitAbc, neighbour

NO_SEEDS = np.zeros((0, 2, 20), dtype=np.uint8)


def test_the_bee_move_is_the_papers_truth_table():
    x, partner, phi = np.array([[0, 0, 0, 0, 1, 1, 1, 1], [0, 0, 1, 1] * 2, [0, 1] * 4], np.uint8)
    assert neighbour(x, partner, phi).tolist() == [0, 0, 0, 1, 1, 0, 1, 0]


@pytest.mark.parametrize("make", [BitAbc, BinaryGa])
def test_a_hidden_pattern_is_found(make):
    rng = np.random.default_rng(1)
    hidden, search = rng.integers(2, size=(2, 20)), make(rng, NO_SEEDS)
    for _ in range(600):
        candidates, _ = search.ask()
        search.tell(candidates, (candidates != hidden).sum(axis=(1, 2)).astype(float))
        if search.fitness.min() == 0:
            break
    assert np.array_equal(search.members[search.fitness.argmin()], hidden)


def test_with_r_zero_no_bee_moves():
    colony = BitAbc(np.random.default_rng(0), NO_SEEDS, r=0)
    colony.tell(colony.ask()[0], np.arange(40.0))
    assert np.array_equal(colony.ask()[0], colony.members)


def test_onlookers_favour_good_sources_and_a_scout_replaces_an_exhausted_one():
    colony = BitAbc(np.random.default_rng(0), NO_SEEDS, limit=60)
    colony.tell(colony.ask()[0], np.arange(40.0) ** 2)
    while len(candidates := colony.ask()[0]) > 1:
        colony.tell(candidates, np.full(40, np.inf))
    assert colony.trials[:10].sum() > 1.5 * colony.trials[-10:].sum()
    exhausted = colony.trials.argmax()
    colony.tell(candidates, np.array([1e9]))
    assert (colony.trials[exhausted], colony.fitness[exhausted]) == (0, 1e9)
