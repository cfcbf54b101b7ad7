"""Whole plans for sites with speeds, valves and sources, and what is exported from them."""

import csv
import io
import re
import tomllib
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.cli.timeline import print_plan
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.planner import plan_site
from scheduler_service.planning.results.export import plan_csv
from scheduler_service.planning.staged_search import SearchOptions
from tests.planning.equipment.works import BYPASS, EVERYTHING, run_in_epanet, with_import
from tests.support.sites import MONDAY, make_site


@pytest.mark.long
def test_the_exported_model_and_table_agree_with_plain_epanet(tmp_path, workers):
    site = make_site(tmp_path, EVERYTHING, **with_import())
    options = SearchOptions(time_limit_s=200, max_evaluations=600)
    planned = plan_site(site, Conditions(MONDAY), options, workers, MONDAY)
    plan, path = planned.plan, tmp_path / "planned.inp"
    assert plan.feasible
    path.write_text(planned.model.text)
    run = run_in_epanet(path)
    well_m3, main_m3 = (lps @ run.seconds / 1000 for lps in (run.lps_Rise, run.lps_Tap))
    assert well_m3 < 2000.1
    assert plan.cost.water == pytest.approx(0.01 * well_m3 + 0.09 * main_m3, abs=0.01)
    kwh = (run.kw_A / 0.96 + run.kw_B) @ run.seconds / 3600
    assert plan.energy_kwh == pytest.approx(kwh, rel=1e-4)
    for hour, row in enumerate(csv.DictReader(io.StringIO(plan_csv(plan)))):
        during = run.time_s // 3600 == hour
        state = 0 if row["valve:V"] == "closed" else row["valve:V"]
        for given, values in (
            (row["speed:A"], run.setting_A * (run.kw_A > 0)),
            (row["flow:A [L/s]"], run.lps_A),
            (row["discharge_pressure:A [m]"], run.head_Out),
            (row["source:Main [L/s]"], run.lps_Tap),
            (state, run.lps_V),
        ):
            mean = np.average(values[during], weights=run.seconds[during])
            assert float(given) == pytest.approx(mean, abs=0.011)
    assert "speed:B" not in row
    print_plan(plan, site, out := io.StringIO())
    for words in (
        "Intake <b>1",
        "  speed",
        "Import valve",
        "Hill tower",
        "2,000 m³ left for that day",
    ):
        assert words in re.sub(r"\n  (?=[a-z])(?!speed)", " ", out.getvalue())  # long lines wrap


@pytest.mark.parametrize(
    ("planning", "algorithm", "evaluations"),
    [
        ("", "bitabc", 4000),
        ("", "ga", 4000),
        ('demand_margin = "5%"', "auto", 600),
        ("cyclic = true", "auto", 600),
    ],
)
@pytest.mark.long
def test_every_way_of_planning_keeps_the_limits(tmp_path, solve, planning, algorithm, evaluations):
    site = make_site(tmp_path, f"[planning]\n{planning}\n{EVERYTHING}", **with_import())
    plan = solve(site, evaluations, algorithm)
    assert plan.feasible
    assert all(speed == 0 or 0.85 <= speed <= 1 for speed in plan.pumps["A"].speeds)
    states = plan.valves["V"].states
    before = [states[-1 if "cyclic" in planning else 0], *states]
    assert sum(a != b for a, b in zip(before, states, strict=False)) <= 4
    assert sum(plan.sources["Well"].flow_lps) * 3.6 < 2001


@pytest.mark.long
def test_a_search_starts_from_a_plan_with_other_assets(tmp_path, solve):
    plain = make_site(tmp_path)
    equipped = make_site(tmp_path, EVERYTHING, **with_import())
    later = solve(equipped, 600, previous=solve(plain))
    assert later.feasible
    assert solve(plain, previous=later, start=MONDAY + timedelta(hours=5)).feasible


def test_a_tied_bypass_follows_its_pump(tmp_path, solve):
    plan = solve(make_site(tmp_path, '[valves.Round]\nbypass_of = ["A", "B"]', **BYPASS))
    assert plan.feasible
    running = [any(p.is_running(t) for p in plan.pumps.values()) for t in plan.step_starts]
    assert plan.valves["Round"].states == ["closed" if on else "open" for on in running]


def test_own_controls_that_break_the_speed_range_do_not_stand_in(tmp_path, solve):
    plan = solve(make_site(tmp_path, '[pumps."*"]\nmin_speed = 0.7\nmax_speed = 0.8'), 100)
    assert not plan.feasible
    assert plan.pumps["A"].scheduled


def test_a_spent_licence_rests_its_source_until_midnight(tmp_path, solve):
    lines = "[sources.Well]\nmax_m3_per_day = 3000\ndrawn_today_m3 = 3100"
    plan = solve(make_site(tmp_path, lines), 300, start=MONDAY + timedelta(hours=21))
    assert plan.feasible
    assert plan.sources["Well"].flow_lps[:3] == [0, 0, 0]


@pytest.mark.parametrize(
    ("table", "line", "words"),
    [
        ("sources.Well", "max_m3_per_day = 1000", "daily licence of 1,000 m³"),
        ("sources.Well", "max_m3_per_year = 1000", "yearly licence of 1,000 m³"),
        ("sources.Well", "max_flow = 10", "maximum flow of 10.00 L/s"),
        ("tanks.Tower", 'min_turnover = "300%"', "minimum of 300%"),
        ('pumps."*"', "min_flow = 70", "minimum flow of 70.00 L/s"),
    ],
)
@pytest.mark.long
def test_a_limit_that_cannot_hold_gives_way_to_supply_and_is_named(
    tmp_path, solve, table, line, words
):
    plan = solve(make_site(tmp_path, f"[{table}]\n{line}"), 600)
    key = line.split()[0]
    assert not plan.feasible
    assert min(plan.tanks["Tower"].level_m) > 0.01
    assert words in plan.diagnosis[0].cause
    assert key in plan.diagnosis[0].cure
    if tomllib.loads(plan.diagnosis[0].cure):
        assert solve(make_site(tmp_path, plan.diagnosis[0].cure), 600).feasible
    else:
        assert key.endswith("flow")
