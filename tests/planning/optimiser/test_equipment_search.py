"""The search on speeds, valves and sources, against the plain replay and against enumeration."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheduler_service.planning.optimiser.algorithms.mending import MendingStrategy
from scheduler_service.planning.optimiser.evaluation import scoring_kernel as scoring
from scheduler_service.planning.optimiser.evaluation.budget import Budget
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator
from scheduler_service.planning.results.wording import costs
from scheduler_service.planning.results.write_up import cost_of
from scheduler_service.planning.verify import verify
from scheduler_service.search.protocol import random_bits
from tests.planning.equipment.works import BYPASS, with_import
from tests.support.sites import make_problem, make_site, schedule_of

DRIVES = "[pumps.'*']\nmin_speed = 0.9\n"
VALVE = "[valves.V]\nstates = ['closed', 4, 8]\n"
SITES = {
    "speeds": (DRIVES + "drive_efficiency = '95%'\nspeed_change_cost = 0.5", {}),
    "few changes": (DRIVES + "max_speed_changes = 2", {}),
    "flow window": (DRIVES + "min_flow = 40", {}),
    "valve": (VALVE + "max_switches = 3\n[sources.Main]\ncost_per_m3 = 0.05", with_import()),
    "bypass": ("[valves.Round]\nbypass_of = ['A', 'B']", BYPASS),
    "licence": ("[sources.Well]\ncost_per_m3 = 0.02\nmax_m3_per_day = 3000", {}),
    "steady": ("[sources.Well]\nmax_changes = 7", {}),
    "turnover": ("[tanks.Tower]\nmin_turnover = '45%'", {}),
}


@pytest.mark.parametrize("name", SITES)
def test_the_search_and_the_final_check_agree_on_cost_and_limits(tmp_path, name):
    settings, sections = SITES[name]
    problem = make_problem(tmp_path, settings, **sections)
    evaluator, rng, verdicts = Evaluator(problem), np.random.default_rng(0), []
    blocks = rng.random((50, evaluator.coding.row_count, 12))
    schedules = np.repeat(blocks < 0.7, 2, axis=2).astype(np.uint8)
    schedules[:, 1] = 0
    scores, _ = evaluator.score(schedules, 0.0, np.full(len(schedules), np.inf))
    for schedule, score in zip(schedules, scores, strict=True):
        trial = evaluator.simulate(schedule)
        checked = verify(problem, trial.codes)
        verdicts.append(not checked.violations)
        assert (trial.violation == 0) == verdicts[-1], checked.violations
        if verdicts[-1]:
            assert trial.objective == pytest.approx(cost_of(problem, checked).total, rel=1e-5)
            assert score[scoring.OBJECTIVE] == pytest.approx(trial.objective, rel=1e-4)
    assert set(verdicts) == {True, False}


@pytest.fixture(scope="module")
def equipped(tmp_path_factory):
    settings = f"{DRIVES}max_speed_changes = 3\n{VALVE}max_switches = 4"
    return Evaluator(make_problem(tmp_path_factory.mktemp("works"), settings, **with_import()))


@given(seed=st.integers(0, 10**6))
def test_any_speeds_survive_being_coded_as_bits(equipped, seed):
    rng, pump = np.random.default_rng(seed), equipped.problem.pumps["A"]
    speeds = rng.uniform(0.9, 1, (2, 24)) * (rng.random((2, 24)) < 0.6)
    schedule = np.vstack([pump.codes(speeds), rng.integers(3, size=(1, 24), dtype=np.uint16)])
    assert np.array_equal(equipped.coding.codes(*equipped.coding.encode(schedule)), schedule)
    assert pump.speeds(schedule[:2]) == pytest.approx(speeds, abs=5.1e-5)


@given(seed=st.integers(0, 10**6))
def test_repair_keeps_the_limits_on_switches_and_changes_of_speed(equipped, seed):
    shape = equipped.coding.row_count, 24
    schedules = np.ascontiguousarray(random_bits(np.random.default_rng(seed), 20, shape))
    is_mended = equipped.count_switching(schedules).broken == 0
    assert is_mended.mean() > 0.7
    for codes in equipped.coding.codes(schedules[is_mended], equipped.coding.table).astype(int):
        assert np.count_nonzero(np.diff(codes[2])) <= 4
        for row in codes[:2]:
            assert np.count_nonzero(np.diff(row) * row[1:] * row[:-1]) <= 3


@pytest.mark.parametrize("end_level", [2, 3.5])
def test_a_proof_holds_against_every_schedule(tmp_path, solve, end_level):
    settings = (
        f"[planning]\nstep = '4h'\nverify_step = '1h'\n[tanks.Tower]\nend_level = {end_level}"
    )
    problem = make_problem(tmp_path, settings)
    counts = np.array(list(itertools.product(range(3), repeat=6)))
    results = (verify(problem, np.array([n > 0, n > 1], dtype=np.uint16)) for n in counts)
    least = min(cost_of(problem, result).total for result in results if not result.violations)
    plan = solve(make_site(tmp_path, settings), 20_000)
    assert plan.cost.total == pytest.approx(least, abs=1e-6)
    assert plan.search.gap_percent == 0
    assert plan.search.lower_bound == pytest.approx(least, rel=1e-4)
    assert any("cheapest" in line for line in costs(plan))


def test_a_whole_day_on_one_tank_is_proven_and_no_other_search_beats_it(tmp_path, solve):
    site = make_site(tmp_path, "[planning]\nverify_step = '1h'\n[pumps.'*']\nmax_starts = 2")
    plan = solve(site, 100_000)
    assert (plan.search.gap_percent, plan.search.stopped_by) == (0, "no improvement")
    assert plan.cost.total <= solve(site, 10_000, "ga").cost.total + 1e-6


@pytest.mark.parametrize("settings", [DRIVES, "[tanks.Tower]\nmay_fill = true"])
def test_no_bound_is_claimed_where_the_table_is_only_an_estimate(tmp_path, solve, settings):
    plan = solve(make_site(tmp_path, settings), 1500)
    assert plan.feasible
    assert plan.search.lower_bound is plan.search.gap_percent is None


@pytest.mark.long
def test_speeds_leave_the_coded_few_and_beat_a_fixed_speed(tmp_path, solve):
    fixed = solve(make_site(tmp_path), 3000)
    site = make_site(tmp_path, "[pumps.'*']\nmin_speed = 0.7")
    driven, coded = solve(site, 6000), solve(site, 3000, "ga")
    used = {speed for pump in driven.pumps.values() for speed in pump.speeds}
    assert used - {speed for pump in coded.pumps.values() for speed in pump.speeds}
    assert driven.cost.total < min(fixed.cost.total, coded.cost.total)
    assert driven.tanks["Tower"].level_m[-1] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize("rows", [("#####.....###.....###...", "." * 24), ("#" * 24, "#" * 24)])
def test_mending_alone_makes_a_short_or_spilling_schedule_valid(tmp_path, rows):
    evaluator = Evaluator(make_problem(tmp_path))
    budget = Budget(evaluator, math.inf, math.inf, timed=False)
    mending = MendingStrategy(evaluator, np.random.default_rng(0))
    assert budget.simulate(schedule_of(*rows)).violation > 0
    while mending.has_hope(budget.best):
        mending.work(budget, budget.best)
    assert not verify(evaluator.problem, budget.best.codes).violations


def test_a_tank_that_starts_a_hair_above_its_floor_is_seen_to_run_dry(tmp_path):
    evaluator = Evaluator(make_problem(tmp_path))
    states = np.tile(evaluator.initial_state, (200, 1))
    states[:, 0] = starts_m = np.linspace(0, 0.002, 200)
    record = evaluator.step_from(states, np.zeros((200, 2)), 0)
    assert record.states[:, 0] == pytest.approx(starts_m - 3.6 * 18 / (np.pi * 81), abs=1e-3)
