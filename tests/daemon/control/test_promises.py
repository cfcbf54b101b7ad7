"""Upsets on a plant with no backstop. `Waterworks` checks the promises at every step."""

from contextlib import closing
from datetime import timedelta

import pytest

from scheduler_service.daemon.ingest.inputs import OutageCommand
from scheduler_service.simulation.plant.departures import with_demand_bias, with_slow_pumps
from tests.support.sites import MONDAY
from tests.support.upsets import bad_day
from tests.support.waterworks import HOUR, MINUTE, Waterworks


@pytest.fixture
def make(tmp_path, cleanup):
    def make(settings=None, after=HOUR, **options):
        settings = {"service.replan_every": "'2h'"} | (settings or {})
        works = cleanup.enter_context(closing(Waterworks(tmp_path, settings, **options)))
        works.run(after)
        return works

    return make


def mode(works, zone):
    return works.latest_status["zones"][zone]["mode"]


def test_a_raised_min_level_is_reached_at_once_whatever_the_price(make):
    room = {"tanks.Tower.max_level": 4.8}
    works = make(room, after=17 * HOUR)  # the dearest hours, with the pumps off
    before_m = works.plant.levels_m["Tower"]
    works.reload({"tanks.Tower.min_level": round(before_m + 0.6, 2), "tanks.Tower.max_level": 5.9})
    works.run(5 * MINUTE)
    assert (works.advised("A"), works.advised("B"), works.state) == (True, True, "degraded")
    works.run(3 * HOUR)
    assert works.plant.levels_m["Tower"] > before_m + 0.6
    assert (works.count("level_low"), ("level_low", "Tower") in works.alarms) == (1, False)
    assert any(event.get("alarm") == "level_low" for event in works.events)


def test_a_nearly_empty_tank_is_a_critical_alarm_and_outranks_the_start_limit(make):
    works = make({"tanks.Hill.initial_level": 0.1, "pumps.C.max_starts": 0}, after=5 * MINUTE)
    assert works.alarms["level_low", "Hill"]["severity"] == "critical"
    assert works.plant.running["C"]


@pytest.mark.parametrize("may_fill", ["false", "true"])
def test_a_gauge_stuck_at_full_scale_is_disbelieved_across_a_restart(make, may_fill):
    works = make({"tanks.'*'.may_fill": may_fill, "tanks.'*'.max_level": 6})
    works.fail_gauge("Tower", "full-scale", 12 * HOUR)
    works.run(10 * MINUTE)
    assert ("level_in_doubt", "Tower") in works.alarms
    works.run(3 * HOUR)
    works.restart()
    works.run(8 * HOUR)
    assert (mode(works, "Tower"), mode(works, "Hill")) == ("handed_back", "planned")
    works.run(2 * HOUR)
    assert works.lowest_m["Tower"] > 1
    assert (works.state, mode(works, "Tower")) == ("ok", "planned")


def test_a_gauge_that_sticks_at_the_top_of_a_full_tank_is_found_out(make):
    works = make(
        {
            "tanks.Tower.may_fill": "true",
            "tanks.Tower.initial_level": 6,
            "tanks.Tower.max_level": 6,
        },
        after=timedelta(),
    )
    works.fail_gauge("Tower", "full-scale", 24 * HOUR)
    works.run_until(lambda: ("level_in_doubt", "Tower") in works.alarms, 14 * HOUR)
    assert "frozen at full scale" in works.alarms["level_in_doubt", "Tower"]["message"]
    assert works.lowest_m["Tower"] > 3


@pytest.mark.parametrize(("factor", "unit"), [(1e-3, "m³/s"), (3.6, "m³/h")])
def test_a_forecast_in_the_wrong_unit_is_named_and_not_used(make, factor, unit):
    works = make()
    works.forecast(factor, is_wrong=True)
    works.run(8 * HOUR)
    assert unit in works.alarms["forecast_in_doubt", None]["message"]
    assert (works.steps_unadvised, works.count("forecast_in_doubt")) == ({"Tower": 0, "Hill": 0}, 1)
    works.forecast(1)
    works.run(10 * MINUTE)
    assert works.state == "ok"


@pytest.mark.long
def test_one_dead_gauge_does_not_stop_the_answer_to_a_burst_elsewhere(make):
    works = make(after=12 * HOUR)
    works.fail_gauge("Hill", "dead", 12 * HOUR)
    works.run(3 * HOUR)
    works.burst("Tower", 0.04, 8 * HOUR)
    works.run(8 * HOUR)
    assert (works.advised("C"), works.steps_unadvised["Tower"]) == (None, 0)
    assert works.lowest_m["Tower"] > 0.8
    assert ("level_in_doubt", "Tower") not in works.alarms
    assert not works.plans[-1].pumps["C"].scheduled


def test_when_the_prices_run_out_planning_goes_on(make, tmp_path):
    rows = (
        f"{MONDAY + n * HOUR:%FT%TZ},{MONDAY + (n + 1) * HOUR:%FT%TZ},{0.1 + n % 24 / 100}"
        for n in range(25)
    )
    (tmp_path / "prices.csv").write_text("\n".join(["start,end,price_per_kwh", *rows]))
    works = make({"tariff": "'prices.csv'"}, after=9 * HOUR)
    assert "the latest day's prices stand in" in works.alarms["prices_missing", None]["message"]
    assert (works.plans[-1].start, works.count("prices_missing")) == (MONDAY + 8 * HOUR, 1)


def test_after_a_long_stop_nothing_is_advised_until_a_level_is_heard(make):
    works = make()
    for tank in ("Tower", "Hill"):
        works.fail_gauge(tank, "dead", 18 * HOUR)
    works.restart(away=17 * HOUR)
    works.run(30 * MINUTE)
    assert [works.advised(pump) for pump in "ABC"] == [None] * 3
    assert works.state == "degraded"
    works.run(HOUR)
    assert None not in [works.advised(pump) for pump in "ABC"]


@pytest.mark.long
def test_an_outage_that_empties_one_zone_leaves_the_other_planned_and_cheap(make):
    works = make({"service.replan_every": "'6h'"}, evaluations=300)
    works.outage("C", 20 * HOUR)
    works.run(5 * MINUTE)
    alarm, plan = works.alarms["no_feasible_plan", "Hill"], works.plans[-1]
    assert (alarm["severity"], "Tank Hill runs empty" in alarm["message"]) == ("warning", True)
    first = works.plans[0]
    assert sum(plan.pumps[p].cost for p in "AB") < 1.1 * sum(first.pumps[p].cost for p in "AB")
    works.run(12 * HOUR)
    assert (mode(works, "Tower"), works.steps_unadvised["Tower"]) == ("planned", 0)
    assert works.count("no_feasible_plan") == 2  # once more as it turned critical


def test_an_outage_in_the_site_file_holds_while_planning_fails(make):
    outage = "[{start = 2026-06-01T00:00:00Z, end = 2026-06-01T09:00:00Z}]"
    works = make({"pumps.A.outages": outage}, after=timedelta())
    works.fail_searches(3 * HOUR)
    works.run(2 * HOUR)
    assert [works.advised(pump) for pump in "AB"] == [False, None]
    assert works.count("planning_failed") == 1


def test_a_tripped_pump_is_remembered_and_tried_until_it_runs(make):
    works = make(after=timedelta())
    works.trip("C", 7 * HOUR)
    works.run_until(lambda: ("pump_not_following", "C") in works.alarms, 6 * HOUR)
    works.restart()
    while works.now < MONDAY + 7 * HOUR:
        works.run(5 * MINUTE)
        assert ("pump_not_following", "C") in works.alarms
    works.run_until(lambda: works.plant.running["C"], 2 * HOUR + 10 * MINUTE)
    works.run(10 * MINUTE)
    assert ("pump_not_following", "C") not in works.alarms
    assert works.plans[-1].pumps["C"].runs


@pytest.mark.parametrize("cure", ["unscheduled", "returned"])
def test_a_dead_pumps_alarm_clears_when_an_operator_deals_with_it(make, cure):
    works = make(after=timedelta())
    works.trip("C", 24 * HOUR)
    works.run_until(lambda: ("pump_not_following", "C") in works.alarms, 6 * HOUR)
    if cure == "unscheduled":
        works.reload({"pumps.C.scheduled": "false"})
    else:
        works.tell(OutageCommand(1, "C", None))
    works.daemon.controller.tick()
    assert ("pump_not_following", "C") not in works.alarms


@pytest.mark.parametrize("restarts", [False, True])
def test_a_renamed_pump_is_planned_and_its_old_name_gets_no_advice(make, restarts):
    works = make(after=2 * HOUR)
    works.outage("A", HOUR, after=30 * HOUR)
    works.reload(restarts=restarts, A="Intake")
    works.run(10 * MINUTE)
    assert (works.state, "Intake" in works.plans[-1].pumps) == ("ok", True)
    assert works._advice["A"].running is None
    assert any("enter the outage again" in event["message"] for event in works.events)


@pytest.mark.long
def test_when_searches_fail_the_advice_lasts_only_while_the_levels_agree(make):
    works = make(after=7 * HOUR)
    works.fail_searches(16 * HOUR)
    works.run(3 * HOUR)
    assert works.steps_unadvised == {"Tower": 0, "Hill": 0}
    works.burst("Tower", 0.04, 10 * HOUR)
    works.run_until(lambda: works.advised("A") is None, 12 * HOUR)
    assert (works.lowest_m["Tower"] > 0.8, works.steps_unadvised["Hill"]) == (True, 0)


def test_a_sites_own_margin_is_given_up_first(make):
    works = make({"planning.demand_margin": "'80%'"})
    plan = works.plans[-1]
    assert (plan.feasible, works.state, plan.demand_margin) == (True, "ok", None)
    assert any("80% more or less demand, so that margin is dropped" in w for w in plan.warnings)


@pytest.mark.long
@pytest.mark.parametrize("evaluations", [1, 8, 60])
def test_a_calm_day_is_never_without_advice_however_short_the_search(make, evaluations):
    works = make(
        {"service.replan_every": "'1h'"}, after=26 * HOUR, evaluations=evaluations, noise=1
    )
    assert works.steps_unadvised == {"Tower": 0, "Hill": 0}
    assert min(works.lowest_m.values()) > 0.95
    assert max(works.highest_m.values()) < 5.55
    assert not any(v.limit == "max_starts" for plan in works.plans for v in plan.violations)


@pytest.mark.long
def test_a_steady_error_is_learnt_and_stops_upsetting_the_plan(make):
    def worn(network):
        return with_demand_bias(with_slow_pumps(network, 0.04), 0.1)

    works = make({"service.replan_every": "'3h'"}, after=48 * HOUR, truth=worn)
    first, last = works.plans[0].tanks["Tower"], works.plans[-1].tanks["Tower"]
    assert first.extra_outflow_lps == 0
    assert 3 < last.extra_outflow_lps < 12  # the demand alone is 3.1 L/s more
    assert (works.steps_unadvised["Tower"], works.lowest_m["Tower"] > 0.95) == (0, True)


@pytest.mark.long
@pytest.mark.parametrize("seed", [*range(12), 212])  # 212: a search fails, then every gauge
def test_the_promises_hold_through_a_day_of_upsets(tmp_path, seed):
    works = bad_day(tmp_path, seed)
    assert works.upsets
    assert works.plans
