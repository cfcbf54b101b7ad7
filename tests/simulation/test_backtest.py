import json
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.solving.simulation import replay
from scheduler_service.planning.planner import SearchOptions
from scheduler_service.simulation.backtest import BacktestOptions, run_backtest
from scheduler_service.simulation.plant import Plant
from scheduler_service.simulation.truth import Burst, Mismatch, Trip, Truth, steady_truth
from scheduler_service.site.model import Window
from tests.support.servers import run_command
from tests.support.sites import MONDAY, make_site, write_site

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
LIMITS = (
    "[pumps.'*']\nmax_starts = 3\n[tanks.Tower]\nmin_level = 1\n[service]\nreplan_every = '4h'\n"
)


def run_plant(site, truth, advice=None, duration=DAY):
    with closing(Plant(site, MONDAY, duration, truth)) as plant:
        while plant.now < MONDAY + duration:
            plant.obey(advice or {})
            plant.advance()
        return plant.history, plant.backstop.interventions


def test_without_advice_the_plant_is_the_model_on_its_own_controls(tmp_path):
    site = make_site(tmp_path)
    run, _ = run_plant(site, Truth(site.network))
    plain = replay(site.network, stage(site.network, Scenario(site.clock, MONDAY, 86400, 300)))
    assert run.integrate(run.pump_kw) == pytest.approx(plain.integrate(plain.pump_kw), rel=2e-3)
    assert run.level_m[-1] == pytest.approx(plain.level_m[-1], abs=0.01)


@pytest.mark.parametrize("advised", [False, True])
def test_the_backstop_overrules_bad_advice(tmp_path, advised):
    site = make_site(tmp_path, "[tanks.Tower]\nmin_level = 1.5\nmax_level = 5")
    run, interventions = run_plant(site, Truth(site.network), dict.fromkeys("AB", advised))
    assert interventions > 0
    assert 1.1 < run.level_m.min() < run.level_m.max() < 5.5


def test_a_trip_stops_its_pump_and_a_burst_loses_its_water(tmp_path):
    site, window = make_site(tmp_path), Window(MONDAY, MONDAY + 2 * HOUR)
    steady = steady_truth(site, MONDAY, DAY, 1)
    faulty = Truth(site.network, steady.demand, {}, Trip("A", window), Burst("Town", 0.01, window))
    stopped, _ = run_plant(site, steady, {"A": False, "B": False}, 2 * HOUR)
    broken, _ = run_plant(site, faulty, {"A": True, "B": False}, 2 * HOUR)
    lost_m3 = (stopped.level_m[-1, 0] - broken.level_m[-1, 0]) * np.pi * 81
    assert lost_m3 == pytest.approx(72, abs=0.5)


def test_a_tank_that_starts_at_its_floor_and_rises_has_not_been_empty(tmp_path, workers):
    site = make_site(tmp_path, TANKS="Tower 45 0 0 6 18 0")
    search_options = SearchOptions(max_evaluations=20, time_limit_s=100)
    trial = BacktestOptions(
        span=Window(MONDAY, MONDAY + HOUR), mismatch=Mismatch(), search_options=search_options
    )
    baseline = run_backtest(site, trial, workers).result.baseline
    assert (baseline.hours_empty, baseline.empty_tanks) == (0, [])


@pytest.mark.long
def test_three_days_are_safe_and_save_most_of_what_foresight_does(tmp_path, workers):
    trial = BacktestOptions(
        span=Window(MONDAY, MONDAY + 3 * DAY),
        mismatch=Mismatch(),
        search_options=SearchOptions(max_evaluations=120, time_limit_s=220),
        with_foresight=True,
    )
    result = run_backtest(make_site(tmp_path, LIMITS), trial, workers).result
    assert (result.safe, result.end) == (True, trial.span.end)
    assert result.saving == pytest.approx(result.baseline.cost - result.advised.cost, abs=0.02)
    assert result.saving_percent > 10
    assert result.share_of_foresight_percent > 80
    assert result.advised.hours_empty == result.control.starts_advised_over_limit == 0
    assert result.control.demand_margin_percent > 0
    assert not (tmp_path / "state").exists()


@pytest.mark.long
def test_recorded_demand_that_no_pump_can_meet_is_reported_as_unsafe(tmp_path):
    rows = "".join(f"2026-06-01T{hour:02}:00Z,200\n" for hour in range(24))
    (demand := tmp_path / "demand.csv").write_text(f"time,total [L/s]\n{rows}")
    common = ("backtest", write_site(tmp_path, LIMITS), "--demand", demand, "--max-evaluations", 10)
    assert "Choose --start and --days" in run_command(*common).stderr
    done = run_command(*common, "--days", 0.25, "--json", "-")
    assert done.returncode == 3, done.stderr
    result = json.loads(done.stdout)
    assert (result["safe"], result["advised"]["empty_tanks"]) == (False, ["Tower"])
