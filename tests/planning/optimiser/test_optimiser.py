"""The compiled evaluator against the plain replay, and the search against enumeration."""

import itertools
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.optimiser.evaluation import scoring_kernel as scoring
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator
from scheduler_service.planning.planner import plan_site
from scheduler_service.planning.results.write_up import cost_of
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.planning.verify import switching_violations, verify
from scheduler_service.search.protocol import random_bits
from scheduler_service.search.workers import DaskWorkers, LocalWorkers
from scheduler_service.site.model import PumpHistory
from tests.support.servers import eventually
from tests.support.sites import MONDAY, VILLAGE, make_problem, make_site, schedule_of

BYPASS = {
    "JUNCTIONS": VILLAGE["JUNCTIONS"] + "\nMid 10 0",
    "PIPES": VILLAGE["PIPES"] + "\nSpur Tower Mid 100 200 120 0 Open",
    "VALVES": "V Mid Farm 100 TCV 5 0",
    "CONTROLS": "LINK V CLOSED IF NODE Tower BELOW 2.5\nLINK V 40 IF NODE Tower ABOVE 3.5",
    "RULES": "RULE 1\nIF SYSTEM CLOCKTIME >= 9 AM\nAND TANK Tower LEVEL < 3\n"
    "THEN PUMP B STATUS IS OPEN\nELSE PUMP B STATUS IS CLOSED",
}
NETWORKS = {
    "plain": ("[tanks.Tower]\nmin_level = 1\n[min_pressure]\nFarm = 30", {}),
    "margin": (
        "[planning]\ndemand_margin = '10%'\n[stations.S]\npumps = ['A', 'B']\nmax_kw = 50",
        {},
    ),
    "own controls": ("[pumps.B]\nscheduled = false", BYPASS),
    "volume curve": (
        "",
        {
            "TANKS": "Tower 45 3 0 6 1 0 cone",
            "CURVES": "lift 50 48\ncone 0 0\ncone 3 900\ncone 6 2900",
        },
    ),
    "may fill": (
        "[tanks.Tower]\nmay_fill = true",
        {"PIPES": VILLAGE["PIPES"] + "\nX Out Town 3000 150 120 0 Open"},
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_fast_path_agrees_with_plain_epanet(tmp_path, name):
    settings, sections = NETWORKS[name]
    problem = make_problem(tmp_path, settings, **sections)
    evaluator, rng, valid = Evaluator(problem), np.random.default_rng(0), 0
    schedules = (rng.random((80, len(problem.pumps), 24)) < 0.65 / len(problem.pumps)).astype(
        np.uint8
    )
    schedules[1::2, :, :14] = schedules[::2, :, :14]  # so that half restart from memory
    if name == "margin":
        schedules[:, 0], schedules[:, 1] = schedules.max(axis=1), 0
    scores, steps = evaluator.score(schedules, 0.0, np.full(80, np.inf))
    assert steps <= 40 * (24 + 10)
    for schedule, score in zip(schedules, scores, strict=True):
        trial, checked = evaluator.simulate(schedule), verify(problem, schedule)
        assert (trial.violation == 0) == (not checked.violations)
        if not checked.violations:
            valid += 1
            assert trial.objective == pytest.approx(cost_of(problem, checked).total, rel=1e-6)
            assert score[scoring.OBJECTIVE] == pytest.approx(trial.objective, rel=1e-4)
    assert 3 <= valid < 80


def test_past_a_tanks_limits_the_size_of_the_excess_shows(tmp_path):
    trial = Evaluator(make_problem(tmp_path)).simulate(schedule_of("." * 24, "." * 24))
    drawn_m3 = 86.4 * 10 + 3.6 * 20 * 24.0
    assert trial.record.states[-1, 0] == pytest.approx(3 - drawn_m3 / (np.pi * 81), abs=0.06)


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    return make_problem(
        tmp_path_factory.mktemp("village"), "[planning]\nhorizon = '48h'\nstep = '2h'"
    )


@given(
    seed=st.integers(0, 10**6),
    max_starts=st.integers(1, 4),
    least_h=st.tuples(st.integers(0, 7), st.integers(0, 7)),
    cyclic=st.booleans(),
    history=st.sampled_from(
        [PumpHistory(), PumpHistory(True, 3600, (3600,)), PumpHistory(False, 3600, (40000,))]
    ),
)
def test_repair_satisfies_the_final_check(village, seed, max_starts, least_h, cyclic, history):
    limits = {
        "max_starts": max_starts,
        "min_run_s": least_h[0] * 3600,
        "min_rest_s": least_h[1] * 3600,
    }
    pumps = {name: replace(pump, **limits) for name, pump in village.pumps.items()}
    pumps["A"] = replace(pumps["A"], history=PumpHistory() if cyclic else history)
    pumps["B"] = replace(pumps["B"], outages=((30_000, 50_000),))
    problem = replace(village, pumps=pumps, cyclic=cyclic)
    schedules = np.ascontiguousarray(random_bits(np.random.default_rng(seed), 10, (2, 24)))
    evaluator = Evaluator(problem)
    broken = evaluator.count_switching(schedules).broken
    assert (broken == 0).mean() > 0.7
    for schedule in schedules[broken == 0]:
        assert not switching_violations(problem, problem.runs(schedule))
    again = schedules[broken == 0].copy()
    evaluator.count_switching(again)
    assert np.array_equal(again, schedules[broken == 0])


def test_auto_finds_the_true_optimum_of_a_problem_small_enough_to_enumerate(tmp_path, solve):
    settings = "[planning]\nstep = '4h'\nverify_step = '1h'\n[pumps.'*']\nmax_starts = 1"
    sections = {
        "CURVES": "lift 50 48\nsmall 25 46",
        "PUMPS": "A Well Out HEAD lift\nB Well Out HEAD small",
    }
    problem = make_problem(tmp_path, settings, **sections)
    every = (
        np.array(bits, np.uint8).reshape(2, 6) for bits in itertools.product((0, 1), repeat=12)
    )
    allowed = (
        schedule for schedule in every if not switching_violations(problem, problem.runs(schedule))
    )
    results = (verify(problem, schedule) for schedule in allowed)
    costs = sorted(cost_of(problem, result).total for result in results if not result.violations)
    plan = solve(make_site(tmp_path, settings, **sections), 100_000)
    assert len(costs) > 10
    assert plan.cost.total == pytest.approx(costs[0], abs=1e-6)
    assert plan.search.stopped_by == "no improvement"


@pytest.mark.parametrize(
    ("algorithm", "evaluations"), [("auto", 900), ("ga", 5000), ("bitabc", 5000)]
)
def test_a_seed_gives_one_result_on_any_number_of_workers(tmp_path, solve, algorithm, evaluations):
    site = make_site(tmp_path, "[planning]\nstep = '30min'\n[pumps.'*']\nmax_starts = 3")
    search_options = SearchOptions(
        algorithm=algorithm, max_evaluations=evaluations, seed=7, time_limit_s=200
    )
    with closing(LocalWorkers(2)) as two:
        other = plan_site(site, Conditions(MONDAY), search_options, two, MONDAY).plan
    plan = solve(site, evaluations, algorithm, seed=7)
    assert (plan.pumps, plan.search.evaluations) == (other.pumps, other.search.evaluations)


def test_a_dask_cluster_gives_the_same_plan(tmp_path, solve):
    distributed = pytest.importorskip("distributed")
    site, search_options = make_site(tmp_path), SearchOptions(max_evaluations=150, time_limit_s=200)
    settings = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**settings) as cluster,
        closing(DaskWorkers(cluster.scheduler_address)) as dask,
    ):
        plan = plan_site(site, Conditions(MONDAY), search_options, dask, MONDAY).plan
    assert plan.feasible
    assert plan.pumps == solve(site).pumps


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_worker_that_dies_or_hangs_does_not_cost_the_plan(tmp_path, solve, blow):
    site = make_site(tmp_path)
    solve(site, 50)  # compiles, if need be
    progress = []
    search_options = SearchOptions(
        time_limit_s=8, on_progress=lambda *told: progress.append(all(told))
    )
    with closing(LocalWorkers(1)) as workers, ThreadPoolExecutor() as threads:
        worker = workers.submit(os.getpid).result()
        planning = threads.submit(
            plan_site, site, Conditions(MONDAY), search_options, workers, MONDAY
        )
        eventually(lambda: any(progress), "a valid plan")
        os.kill(worker, blow)
        plan = planning.result(60).plan
        assert not psutil.pid_exists(worker)
    assert plan.feasible
    assert any("crashed" in warning for warning in plan.warnings) == (blow == signal.SIGKILL)


def test_one_slow_run_is_not_taken_for_the_usual_time(tmp_path, monkeypatch):
    evaluator, ticks_s = Evaluator(make_problem(tmp_path)), iter([0, 1, 0, 20, 0, 20])
    clock = SimpleNamespace(perf_counter=lambda: next(ticks_s))
    monkeypatch.setattr("scheduler_service.planning.optimiser.evaluation.evaluator.time", clock)
    usual_s = []
    for _ in range(3):
        evaluator.simulate(np.ones((2, evaluator.problem.step_count)))
        usual_s.append(evaluator.run_time_s)
    assert usual_s == [evaluator.run_effort_s, 1, 20]
