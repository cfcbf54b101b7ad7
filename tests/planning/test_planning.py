import json
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest

import scheduler_service
from benchmarks import referee as referee_module
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.load import load_site
from tests.support.sites import EXAMPLE, MONDAY, SHARED, VILLAGE, make_site, needs_shared

LIMITS = (
    '[pumps."*"]\nmax_starts = 2\nmin_run = "2h"\nmin_rest = "2h"\n[tanks.Tower]\nmin_level = 1\n'
)
HOUR = timedelta(hours=1)


def runs_at(plan, hour):
    return [name for name, pump in plan.pumps.items() if pump.is_running(MONDAY + hour * HOUR)]


@pytest.mark.parametrize(
    ("algorithm", "evaluations"), [("auto", 150), ("bitabc", 8000), ("ga", 8000)]
)
def test_each_algorithm_beats_level_control_and_avoids_the_peak(
    tmp_path, solve, algorithm, evaluations
):
    plan = solve(make_site(tmp_path, LIMITS), evaluations, algorithm)
    assert plan.feasible
    assert plan.search.evaluations <= evaluations
    assert plan.baseline.saving_percent > 15
    assert not any(runs_at(plan, hour) for hour in range(16, 20))
    assert len(plan.tanks["Tower"].level_m) == 25


def test_bitabcs_parameters_come_from_the_site(tmp_path, solve):
    timid = make_site(tmp_path, f"{LIMITS}[planning.bitabc]\nfood_sources = 2\nr = 1e-9")
    assert (
        solve(timid, 3000, "bitabc").cost.total
        > solve(make_site(tmp_path, LIMITS), 3000, "bitabc").cost.total
    )


def test_a_model_without_tanks_keeps_one_pump_running(tmp_path, solve):
    pipes = (
        VILLAGE["PIPES"]
        .replace("Out Tower", "Out Town")
        .replace("Feed Tower Town", "Feed Out Town")
    )
    plan = solve(make_site(tmp_path, TANKS="", CONTROLS="", PIPES=pipes))
    assert plan.feasible
    assert all(len(runs_at(plan, hour)) == 1 for hour in range(24))


def test_a_level_beyond_the_models_range_is_named(tmp_path, solve):
    plan = solve(make_site(tmp_path, TANKS="Tower 45 3 1 6 18 0"), levels_m={"Tower": 0.6})
    assert any(
        "reads 0.60 m, outside the model's range, and is taken as 1.00 m" in w
        for w in plan.warnings
    )


def test_the_saving_does_not_count_water_taken_from_storage(tmp_path, solve):
    """At one price all day there is little to gain, however empty the plan leaves the tank."""
    site = make_site(tmp_path, "[tanks.Tower]\nend_level = 0.3", ENERGY="Global Price 0.1")
    plan = solve(site)
    assert plan.cost.total < 0.75 * plan.baseline.cost
    assert abs(plan.baseline.saving_percent) < 8


def test_no_saving_is_claimed_over_controls_that_empty_a_tank(tmp_path, solve):
    plan = solve(make_site(tmp_path, CONTROLS="", STATUS="A Closed\nB Closed"))
    assert plan.feasible
    assert plan.baseline.saving is None


def test_a_pump_on_its_own_controls_is_predicted_and_costed(tmp_path, solve):
    plan = solve(make_site(tmp_path, "[pumps.A]\nscheduled = false"))
    assert plan.feasible
    assert not plan.pumps["A"].scheduled
    assert plan.pumps["A"].cost > 0
    assert plan.cost.total == pytest.approx(plan.pumps["A"].cost + plan.pumps["B"].cost)


def test_the_pump_on_the_cheaper_tariff_does_the_work(tmp_path, solve):
    (tmp_path / "cheap.toml").write_text("[[bands]]\nprice_per_kwh = 0.01")
    plan = solve(make_site(tmp_path, "[pumps.B]\ntariff = 'cheap.toml'"))
    assert not plan.pumps["A"].runs
    assert plan.cost.total == pytest.approx(0.01 * plan.energy_kwh, rel=1e-4)


def test_without_prices_energy_is_minimised_and_the_plan_says_so(tmp_path, solve):
    plan = solve(make_site(tmp_path, ENERGY="Global Efficiency 75"))
    assert (plan.feasible, plan.cost.total) == (True, 0)
    assert plan.tanks["Tower"].level_m[-1] < 3.7
    assert any("minimises energy" in warning for warning in plan.warnings)


def test_an_impossible_demand_gives_the_nearest_plan(tmp_path, solve):
    flood = Forecast(None, MONDAY, 86400, (0.2,), is_flow=True)
    plan = solve(make_site(tmp_path), forecasts=[flood])
    assert not plan.feasible
    assert ("empty", "Tower") in {(v.limit, v.asset) for v in plan.violations}
    assert runs_at(plan, 1) == ["A", "B"]


def test_the_example_has_the_pumps_that_it_claims(solve):
    plan = solve(load_site(EXAMPLE / "site.toml"), 400)
    assert plan.feasible
    for pump in plan.pumps.values():
        hours = sum((run.end - run.start) / HOUR for run in pump.runs)
        assert 2300 <= pump.energy_kwh / hours <= 2700
        assert 0.56 <= pump.energy_kwh / pump.volume_m3 <= 0.64


def test_the_public_api(tmp_path):
    site = make_site(tmp_path)
    plan = scheduler_service.make_plan(site, levels_m={"Tower": 2.0}, max_evaluations=60, workers=1)
    assert plan.feasible
    assert plan.tanks["Tower"].level_m[0] == 2.0
    assert scheduler_service.Plan.model_validate_json(plan.to_json()) == plan
    with pytest.raises(scheduler_service.InputError, match="Did you mean 'Tower'"):
        scheduler_service.make_plan(site, levels_m={"tower": 2.0})


@needs_shared
@pytest.mark.parametrize("case", ["van_zyl", "anytown_3", "net3", "ltown"])
def test_the_referee_accepts_the_plan_and_its_cost(tmp_path, solve, case):
    site_path = SHARED / f"cases/{case}.toml"
    plan = solve(load_site(site_path), 30 if case == "ltown" else 600)
    (plan_path := tmp_path / "plan.json").write_text(plan.to_json())
    referee = [sys.executable, Path(referee_module.__file__), site_path, plan_path]
    verdict = json.loads(
        subprocess.run(referee, capture_output=True, cwd=tmp_path, check=False).stdout
    )
    assert (plan.feasible, verdict["faults"]) == (True, [])
    assert plan.cost.total == pytest.approx(verdict["cost"], abs=0.01, rel=1e-6)
