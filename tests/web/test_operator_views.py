"""What the operator page says and draws of a given state, without a daemon."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.daemon.http.chart_data import Cached
from scheduler_service.web.operator.actions import actions, headline
from scheduler_service.web.operator.course import Course
from scheduler_service.web.operator.predictions import Predictions
from scheduler_service.web.operator.pressures import map_pressures
from scheduler_service.web.operator.state import OperatorState
from scheduler_service.web.operator.trends import trends
from tests.support.sites import MONDAY, make_site


def outage(from_h):
    start, end = (MONDAY + timedelta(hours=hours) for hours in (from_h, 9))
    return [{"start": start.isoformat(), "end": end.isoformat(), "reason": None}]


def state_of(site, shadow=False, level_m=3.0, plan=None, **pump_a):
    idle = {"advised": None if shadow else False, "measured": False, "outages": []}
    status = {
        "shadow": shadow,
        "alarms": [],
        "awaiting_approval": None,
        "tanks": {"Tower": {"level_m": level_m}},
        "pumps": {"A": idle | pump_a, "B": idle},
        "valves": {},
    }
    plans = [plan] if plan else []
    return OperatorState(
        site, MONDAY, status, [], [], [], [], None, "ok", [], plan, None, plans, {}, {}
    )


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path, "[pumps.A]\nlabel = 'Intake'")


@pytest.mark.parametrize(
    ("given", "style", "text"),
    [
        ({}, "ok", "All is well"),
        ({"measured": True}, "degraded", "Act now: Stop Intake"),
        ({"advised": True}, "degraded", "Act now: Start Intake"),
        ({"advised": True, "measured": True, "outages": outage(1)}, "ok", "All is well"),
        ({"measured": True, "outages": outage(0)}, "failed", "Act now: Stop Intake"),
        ({"advised": None, "measured": True}, "waiting", "No advice for Intake"),
        ({"advised": None, "measured": True, "outages": outage(0)}, "failed", "Act now: Stop"),
        ({"shadow": True, "measured": True}, "waiting", "Shadow mode"),
        ({"shadow": True, "measured": True, "outages": outage(0)}, "failed", "Act now: Stop"),
        (
            {"advised": True, "measured": True, "advised_speed": 0.9, "measured_speed": 1.0},
            "degraded",
            "Act now: Set Intake to 90%",
        ),
    ],
)
def test_all_is_well_only_while_the_advice_is_given_and_followed(site, given, style, text):
    state = state_of(site, **given)
    found = headline(state, actions(state))
    assert (found.style, found.text[: len(text)]) == (style, text)


def test_the_map_follows_the_level_and_the_pumps_not_the_models_controls(site):
    def pressures(**given):
        return np.array(map_pressures(state_of(site, **given))["pressures"])

    low, high = (
        pressures(level_m=1.0),
        pressures(level_m=5.0),
    )  # the controls would start both at 1 m
    assert high - low == pytest.approx(4, abs=0.01)
    assert low[0] == pytest.approx(46, abs=0.01)
    assert pressures(level_m=1.0, measured=True)[0] > low[0] + 1
    assert map_pressures(state_of(site, level_m=None))["guessed_tanks"] == ["Tower"]


def test_the_map_gives_the_models_unit_and_no_pressure_where_water_is_cut_off(tmp_path):
    site = make_site(tmp_path, OPTIONS="Units GPM", STATUS="Lane Closed")
    out, _, farm = map_pressures(state_of(site, level_m=3 * 0.3048))["pressures"]
    assert (out, farm) == (pytest.approx(48 * 0.4333, abs=0.05), None)


def test_trends_agree_with_the_plan_and_find_demand_from_meters_and_levels(site, solve):
    plan = solve(site, evaluations=60)
    state = state_of(site, plan=plan)
    hours = {("flow", n): np.append(plan.pumps[n].flow_lps, np.nan) / 1000 for n in "AB"}
    hours["level", "Tower"] = np.array(plan.tanks["Tower"].level_m)
    predictions = Predictions(state, ["Feed"])
    groups = trends(state, predictions, {}, hours)["groups"]
    (demand,) = groups["Demand"]
    assert demand["predicted"][0] == pytest.approx(18, abs=0.1)
    assert demand["measured"] == pytest.approx(demand["predicted"], abs=0.2)
    assert 1000 * predictions.flow_m3s("Feed") == pytest.approx(demand["predicted"], abs=0.1)
    assert sum(groups["Power"][0]["predicted"]) / 4 == pytest.approx(plan.energy_kwh, rel=0.01)
    lowest = groups["Critical pressures"][0]
    assert min(lowest["predicted"]) == pytest.approx(plan.pressures.lowest.pressure_m, abs=0.3)

    doubled = plan.model_copy(update={"demand_lps": [2 * lps for lps in plan.demand_lps]})
    busier = Predictions(replace(state, plan=doubled, plans=[doubled]), ["Feed"])
    assert busier.flow_m3s("Feed")[0] == pytest.approx(0.036, rel=0.01)


def test_trends_without_a_plan_predict_nothing(site):
    state = state_of(site)
    groups = trends(state, Predictions(state, []), {}, {})["groups"]
    assert {value for charts in groups.values() for c in charts for value in c["predicted"]} == {
        None
    }


def test_a_cached_value_is_made_again_only_for_a_new_key_and_after_a_rest():
    made = iter(range(9))
    plain, resting = Cached(), Cached(rest_per_work=1e12)
    assert [plain.get(key, lambda: next(made)) for key in "aab"] == [0, 0, 1]
    assert [resting.get(key, lambda: next(made)) for key in "ab"] == [2, 2]


def test_a_large_site_shows_the_pumps_that_matter_and_the_lowest_tanks(site, solve):
    plan = solve(site, evaluations=60)
    stopped = plan.pumps["A"].model_copy(update={"runs": []})
    pumps, tanks = [f"P{n}" for n in range(20)], [f"T{n}" for n in range(20)]
    network = replace(site.network, tanks=dict.fromkeys(tanks, site.network.tanks["Tower"]))
    large = replace(
        site,
        network=network,
        pumps=dict.fromkeys(pumps, site.pumps["B"]),
        tanks=dict.fromkeys(tanks, site.tanks["Tower"]),
    )
    state = state_of(large, plan=plan.model_copy(update={"pumps": dict.fromkeys(pumps, stopped)}))
    idle = state.status["pumps"]["B"]
    state.status["pumps"] = dict.fromkeys(pumps, idle) | {
        "P3": idle | {"measured": True},
        "P7": idle | {"outages": outage(1)},
    }
    state.status["overrides"] = []
    state.status["tanks"] = {
        name: {"level_m": 4 - n / 10, "doubt": "frozen" if n == 0 else None}
        for n, name in enumerate(tanks)
    }
    timeline, unshown = Course(state).timeline()
    assert [row.name for row in timeline.pumps] == ["P3", "P7"]
    assert len(unshown) == 18
    first, others = Course(state).tanks()
    assert [chart.title.split(",")[0] for chart in first] == ["T0", *tanks[-5:]]
    assert len(others) == 14
