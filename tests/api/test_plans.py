import json
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import wntr

from scheduler_service import InputError, Plan, load_site, make_plan, make_site
from tests.planning.equipment.works import run_in_epanet, with_import
from tests.support.sites import MONDAY, model_text, write_model

BRIEF = {"max_evaluations": 60, "workers": 1}
HOURS = pd.date_range(MONDAY, periods=24, freq="h")
ONES = pd.Series(1.0, index=HOURS)


def level_error_m(plan, results):
    levels = results.node["pressure"].loc[:: plan.step_s // 300]
    return max(abs(levels[name].to_numpy() - t.level_m).max() for name, t in plan.tanks.items())


@pytest.fixture(scope="module")
def us_plan():
    """It starts away from the model's time zero, level and demand."""
    site = make_site({"network": wntr.network.WaterNetworkModel("Net1"), "timezone": "US/Central"})
    hours = pd.date_range("2026-06-03 12:00", periods=24, freq="h", tz="US/Central")
    plan = make_plan(
        site,
        start="2026-06-03 12:00",
        levels_m={"2": 38.0},
        demand_m3s=pd.Series(np.linspace(0.04, 0.07, 24), index=hours),
        prices_per_kwh=pd.Series(np.arange(1, 25) / 100, index=hours),
        outages={"9": [(hours[2], hours[5])]},
        cross_check=True,
        **BRIEF,
    )
    return site, plan


def test_a_plan_follows_the_demand_prices_and_outages_given(us_plan):
    _, plan = us_plan
    steps = plan.table()
    assert plan.feasible and plan.start == MONDAY + timedelta(days=2, hours=17)
    assert plan.demand_lps == pytest.approx(np.linspace(40, 70, 24), rel=1e-3)
    assert steps["price_per_kwh"].tolist() == pytest.approx(np.arange(1, 25) / 100)
    assert steps["pump:9"].iloc[2:5].sum() == 0 < steps["pump:9"].iloc[:2].sum()
    assert plan.cross_check.outcome == "agrees"


def test_a_plan_runs_in_wntr_as_planned_and_the_model_stays_as_it_was(us_plan, net1, simulate):
    _, plan = us_plan
    net1.get_link("10").material = "iron"
    before = json.dumps(net1.to_dict(), default=str)
    applied = plan.apply_to(net1)
    assert json.dumps(net1.to_dict(), default=str) == before
    assert applied.get_link("10").material == "iron"
    assert level_error_m(plan, simulate(applied)) < 0.005


def test_a_plan_can_be_tried_on_a_changed_model(us_plan, net1, village, simulate):
    _, plan = us_plan
    net1.get_link("10").roughness /= 2
    assert level_error_m(plan, simulate(plan.apply_to(net1))) > 0.3
    with pytest.raises(InputError, match="differs from the plan in 2, 9, A"):
        plan.apply_to(village())


def test_speeds_and_valve_settings_reach_wntr_in_any_units(village, simulate):
    model = village(**with_import())
    site = make_site(
        {
            "network": model,
            "planning": {"step": "20min", "horizon": "8h"},
            "pumps": {"A": {"min_speed": 0.8, "max_speed": 0.95}},
            "valves": {"V": {"states": [8, 12]}},
        }
    )
    outages = {"V": [(HOURS[1], HOURS[2])], "B": [(HOURS[0], HOURS[8])]}
    plan = make_plan(site, start=MONDAY, outages=outages, **BRIEF)
    speeds, states = plan.pumps["A"].speeds, plan.valves["V"].states
    assert 0 < max(speeds) < 1 and states[3:6] == ["closed"] * 3 and states[0] in (8, 12)
    model.options.hydraulic.inpfile_units = "GPM"
    results = simulate(plan.apply_to(model))
    assert level_error_m(plan, results) < 0.005
    flows_lps = 1000 * results.link["flowrate"]["V"].iloc[1::4]
    assert flows_lps.tolist() == pytest.approx(
        [0 if s == "closed" else s for s in states], abs=0.01
    )
    assert [label.get_text() for label in plan.plot().axes[1].get_yticklabels()][-1] == "Valve V"


def test_tables_and_plots_in_the_sites_units_and_clock(us_plan):
    _, plan = us_plan
    si, local = plan.table(), plan.table(local=True)
    assert (si.index[0].hour, local.index[0].hour) == (17, 12)
    assert si["level:2 [m]"].iloc[0] == 38
    assert local["level:2 [ft]"].iloc[0] == pytest.approx(38 / 0.3048)
    runs = plan.table("runs", local=True)
    assert (runs["end"] - runs["start"]).sum() == timedelta(hours=si["pump:9"].sum().item())
    assert plan.table("pumps")["cost"].sum() == pytest.approx(plan.cost.energy)
    assert plan.table("violations").empty
    (line,) = plan.plot(local=True).axes[-1].lines
    assert line.get_ydata()[:-1] == pytest.approx(local["level:2 [ft]"].to_numpy())
    with pytest.raises(InputError, match="Did you mean 'pumps'"):
        plan.table("pump")


def test_a_plan_is_still_its_document(us_plan):
    site, plan = us_plan
    read = Plan.model_validate_json(plan.to_json())
    assert read == plan == pickle.loads(pickle.dumps(plan))
    assert read.table().equals(plan.table())
    with pytest.raises(InputError, match="for_site"):
        read.table(local=True)
    assert read.for_site(site).table(local=True).equals(plan.table(local=True))


def test_a_plan_from_json_can_be_applied_to_a_model_with_timers_and_rules(village, simulate):
    model = village(
        CONTROLS="LINK Lane CLOSED AT CLOCKTIME 6:20 PM\nLINK Lane OPEN AT CLOCKTIME 9:30 PM",
        RULES="RULE 1\nIF TANK Tower LEVEL BELOW 2\nTHEN PUMP A STATUS IS OPEN",
        PIPES="Rise Out Tower 1500 300 120 0 Open\nFeed Tower Town 800 250 120 0 Open\n"
        "Lane Town Farm 400 200 120 0 Open\nBack Out Farm 900 150 120 0 Open",
    )
    plan = make_plan(model, start=HOURS[15], levels_m={"Tower": 4}, **BRIEF)
    results = simulate(Plan.model_validate_json(plan.to_json()).for_site(model).apply_to(model))
    assert level_error_m(plan, results) < 0.005
    assert results.link["status"]["Lane"][[3 * 3600, 4 * 3600, 7 * 3600]].tolist() == [1, 0, 1]


def test_a_model_that_wntr_cannot_read_works_from_its_path(tmp_path):
    (path := tmp_path / "old.inp").write_text(model_text(TITLE="Château", LEAKAGE=""), "cp1252")
    with pytest.raises(UnicodeDecodeError):
        wntr.network.WaterNetworkModel(str(path))
    outages = {"B": [(HOURS[0] - timedelta(days=1), HOURS[0])]}
    plan = make_plan(
        path, start=MONDAY, demand_factor={"flat": [0.5] * 24}, outages=outages, **BRIEF
    )
    assert plan.demand_lps[0] == pytest.approx(0.4 * 20 + 0.5 * 10, rel=1e-3)
    assert any("No outage of B falls within" in warning for warning in plan.warnings)
    plan.to_inp(tmp_path / "planned.inp")
    end_m = run_in_epanet(tmp_path / "planned.inp").head_Tower[-1] - 45
    assert end_m == pytest.approx(plan.tanks["Tower"].level_m[-1], abs=1e-3)
    with pytest.raises(InputError, match="is the model itself"):
        plan.to_inp(path)


def test_the_hour_that_autumn_repeats_keeps_both_its_prices(tmp_path):
    hours = pd.date_range("2026-10-25", periods=24, freq="h", tz="Europe/London")
    prices = pd.Series(np.arange(1, 25) / 100, index=hours)
    site = make_site({"network": write_model(tmp_path), "timezone": "Europe/London"})
    steps = make_plan(site, start=hours[0], prices_per_kwh=prices, **BRIEF).table(local=True)
    assert steps.index.hour[:4].tolist() == [0, 1, 1, 2]
    assert steps["price_per_kwh"].to_numpy() == pytest.approx(prices.to_numpy())


def test_likely_slips_of_unit_are_pointed_out(tmp_path):
    plan = make_plan(
        write_model(tmp_path), start=MONDAY, demand_m3s=ONES / 2, prices_per_kwh=80 * ONES, **BRIEF
    )
    said = " ".join(plan.warnings)
    assert "Check its unit" in said and "implausibly high" in said
    assert "NOT FEASIBLE" in plan.plot().get_suptitle()
    assert len(plan.table("violations", local=True)) == len(plan.violations) > 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"prices_per_kwh": ONES.tz_localize(None)}, "prices_per_kwh: its times have no time zone"),
        ({"prices_per_kwh": ONES.drop(HOURS[5])}, "gap from 2026-06-01T05:00:00Z to .*T06"),
        ({"prices_per_kwh": ONES.mask(HOURS.hour == 3)}, "has nan at 2026-06-01T03"),
        ({"prices_per_kwh": pd.concat([ONES, ONES[-1:]])}, "two values for 2026-06-01T23"),
        ({"prices_per_kwh": ONES.shift(3, "D")}, "Give a start within that"),
        ({"prices_per_kwh": ONES.reset_index(drop=True)}, "0 is not a time"),
        ({"prices_per_kwh": ONES.to_frame()}, "one of its columns"),
        ({"prices_per_kwh": [0.1] * 23}, "23 values for the plan's 24 steps"),
        ({"demand_m3s": ONES.to_frame("days")}, "no demand zone 'days'. Did you mean 'day'"),
        ({"demand_m3s": -ONES}, "Give 0 or more"),
        ({"demand_m3s": ONES, "demand_factor": ONES}, "given twice"),
        ({"outages": {"a": []}}, "Did you mean 'A'"),
        ({"outages": {"A": (HOURS[1], HOURS[2])}}, r"like \[\(start, end\)\]"),
        ({"outages": {"A": [("2026-06-01 01:00", "2026-06-01 02:00")]}}, "has no time zone"),
        ({"outages": {"A": [(HOURS[2], HOURS[1])]}}, "does not end after its start"),
        ({"levels_m": {"Tower": 48}}, "depth of water in metres"),
        ({"time_limit_s": "1min"}, "Give a number above 0"),
    ],
)
def test_bad_input_is_named(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        make_plan(load_site(write_model(tmp_path)), start=MONDAY, **given)
