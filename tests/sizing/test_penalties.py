import pytest

from scheduler_service.sizing.optimiser.penalties import fixed_penalty, relative_penalty


@pytest.mark.parametrize("penalty", [fixed_penalty, relative_penalty])
def test_a_valid_design_pays_nothing_and_a_worse_breach_pays_more(penalty):
    valid, slight, gross = (penalty(80, excess_m, 100) for excess_m in (0, 0.01, 5))
    assert 80 == valid < slight < gross


@pytest.mark.parametrize("best_valid_cost", [0, 100])
def test_a_free_design_that_is_a_hair_short_ranks_behind_the_best_valid_one(best_valid_cost):
    assert relative_penalty(0, 0.001, best_valid_cost) > best_valid_cost
