"""An operator overrules the service, approves its plans, and tries changes."""

import json
from contextlib import closing

import pytest

from scheduler_service.daemon.control.side_jobs.what_if import WhatIfs
from scheduler_service.daemon.ingest.commands import decode_command
from scheduler_service.daemon.ingest.inputs import BadCommand, PlanCommand
from scheduler_service.daemon.state.tanks.water_balance import predicted_level_m
from scheduler_service.daemon.storage.reader import stored_entries
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import InlineWorkers
from scheduler_service.simulation.plant.instruments import Instruments
from tests.daemon.control.test_rolling_control import HOUR, MINUTE, Rig, plant_for
from tests.support.sites import MONDAY, VILLAGE, make_site

BAND = "[tanks.Tower]\nmin_level = 1\nmax_level = 5.5\n"
STATION = "[stations.East]\npumps = ['A']\n"
APPROVAL = f"{BAND}[service]\napproval = true\n"


@pytest.fixture
def make_rig(tmp_path, workers, cleanup):
    def make(settings=BAND, now=MONDAY, level=3, evaluations=120, **sections):
        rig = cleanup.enter_context(
            closing(Rig(make_site(tmp_path, settings, **sections), workers, now, evaluations))
        )
        rig.tell(level=level)
        return rig

    return make


def decoded(rig, name, **body):
    return decode_command(rig.controller.site, name, json.dumps(body).encode(), rig.now, "desk 2")


def order(rig, name="override", **body):
    rig.tell(decoded(rig, name, **body))
    return rig.said.replies[-1]


def advice(rig):
    return [rig.controller.advised_state(pump) for pump in "AB"]


def alarms(rig):
    return {alarm["name"]: alarm for alarm in rig.said.statuses[-1]["alarms"]}


def objections(rig):
    return [each["overruled"] for each in rig.said.statuses[-1]["overrides"]]


def at(hours):
    return (MONDAY + hours * HOUR).isoformat()


def runs_in(plan, pump, first_h, last_h):
    return [plan.pumps[pump].is_running(MONDAY + (h + 0.5) * HOUR) for h in range(first_h, last_h)]


@pytest.mark.parametrize("state", ["on", "off"])
def test_a_forced_pump_obeys_before_any_replan_and_is_then_planned_around(make_rig, state):
    rig = make_rig()
    rig.controller.handle(decoded(rig, "override", pump="A", state=state, duration="3h"))
    rig.controller.tick()
    assert (rig.controller.plan.sequence, advice(rig)[0]) == (1, state == "on")
    plan = rig.tell()
    assert plan.feasible and runs_in(plan, "A", 0, 3) == [state == "on"] * 3
    assert rig.controller.review().held("A") == f"desk 2 has forced it {state}"


def test_an_override_outlives_a_restart_and_ends_by_itself(make_rig):
    rig = make_rig()
    order(rig, pump="B", state="on", duration="30min", by="night shift", reason="flush the main")
    rig.close()
    rig.close = lambda: None
    rig = make_rig(now=MONDAY + 10 * MINUTE)
    assert advice(rig)[1] and rig.said.statuses[-1]["overrides"][0]["who"] == "night shift (desk 2)"
    rig.tell(level=3.1, after=21 * MINUTE)
    assert rig.said.statuses[-1]["overrides"] == []
    assert any("This has ended" in event["message"] for event in rig.said.events)
    (entry,) = stored_entries(rig.controller.site.state_dir, "log")
    assert (entry["who"], entry["why"], entry["time"]) == (
        "night shift (desk 2)",
        "flush the main",
        "2026-06-01T00:00:00Z",
    )
    assert entry["what"].startswith("Pump B is forced on from Mon 01 Jun 00:00")


def test_a_later_order_takes_the_place_of_an_earlier_one_while_it_lasts(make_rig):
    rig = make_rig()
    order(rig, pump="A", state="off", duration="4h")
    reply = order(rig, pump="A", state="on", start=at(1), end=at(2))
    assert runs_in(rig.controller.plan, "A", 0, 4) == [False, True, False, False]
    assert [each["number"] for each in reply["result"]["overrides"]] == [1, 1, 2]
    assert [each["number"] for each in order(rig, cancel=1)["result"]["overrides"]] == [2]
    assert "no override 1" in order(rig, cancel=1)["error"]


def test_the_guard_warns_of_a_dangerous_override_and_sets_it_aside_before_the_tank_empties(
    make_rig,
):
    rig = make_rig()
    for pump in "AB":
        order(rig, pump=pump, state="off", duration="2d")
    assert "Tower is expected to" in alarms(rig)["override_endangers"]["message"]
    rig.tell(level=0.9, after=4 * HOUR)
    rig.tell(level=0.9, after=MINUTE)
    assert advice(rig) == [False, False] and objections(rig) == ["tank Tower is too low"] * 2
    for level_m in (0.25, 0.25, 0.7):
        rig.tell(level=level_m, after=HOUR)
    assert advice(rig) == [True, True]
    assert alarms(rig)["override_not_followed"]["severity"] == "critical"
    rig.tell(level=1.4, after=HOUR)
    assert advice(rig) == [False, False]


def test_an_outage_outranks_a_forced_run_whichever_came_first(make_rig):
    rig = make_rig()
    order(rig, pump="A", state="on", duration="3h")
    order(rig, "outage", pump="A", duration="1h")
    assert (advice(rig)[0], objections(rig)) == (False, ["it is out of service"])
    assert rig.controller.plan.feasible and runs_in(rig.controller.plan, "A", 0, 3) == [
        False,
        True,
        True,
    ]
    assert "Clear the outage first" in order(rig, pump="A", state="on", duration="1h")["error"]


def test_one_booked_outage_is_cancelled_and_the_other_stays(make_rig):
    rig = make_rig()
    for hour in (5, 9):
        order(rig, "outage", pump="A", start=at(hour), duration="1h")
    left = order(rig, "outage", pump="A", clear=True, start=at(5))["result"]["outages"]
    assert [each["start"] for each in left] == ["2026-06-01T09:00:00Z"]
    assert (
        "no outage that starts" in order(rig, "outage", pump="A", clear=True, start=at(5))["error"]
    )


@pytest.mark.parametrize(("level_m", "at_most"), [(5.0, False), (2.0, True)])
def test_a_level_is_reached_by_its_time(make_rig, level_m, at_most):
    rig, side, due = make_rig(), -1 if at_most else 1, MONDAY + 14 * HOUR
    assert side * (predicted_level_m(rig.controller.plan, "Tower", due) - level_m) < -0.2
    order(rig, tank="Tower", level=f"{level_m} m", at_most=at_most, end=at(14))
    assert side * (predicted_level_m(rig.controller.plan, "Tower", due) - level_m) > -0.002
    assert rig.controller.plan.feasible and objections(rig) == [None]


def test_a_level_out_of_reach_gives_way_and_says_what_is_reached(make_rig):
    rig = make_rig(level=1.5)
    order(rig, tank="Tower", level=5.3, duration="1h")
    assert rig.controller.plan.feasible and advice(rig) == [True, True]
    assert objections(rig)[0].startswith("the plan reaches only")
    assert "override_not_followed" in alarms(rig)


@pytest.mark.parametrize("pumps_allowed", [0, 1])
def test_a_power_cap_holds_at_once_and_for_its_window_alone(make_rig, pumps_allowed):
    rig = make_rig(level=1.6, evaluations=600)  # two hours without pumping leave only 9 cm
    order(rig, tank="Tower", level=5, end=at(9))
    cap_kw = pumps_allowed * 1.3 * max(rig.controller.plan.pumps["A"].power_kw)
    rig.controller.handle(decoded(rig, "override", meter="site", max_kw=cap_kw, duration="2h"))
    rig.controller.tick()
    assert sum(advice(rig)) <= pumps_allowed
    plan = rig.tell()
    power_kw = [a + b for a, b in zip(*(p.power_kw for p in plan.pumps.values()), strict=True)]
    assert plan.feasible and max(power_kw[:2]) <= cap_kw < max(power_kw[2:])


def test_a_search_too_short_to_find_a_way_round_a_cap_still_keeps_to_it(make_rig):
    rig = make_rig(level=1.6)
    order(rig, tank="Tower", level=5, end=at(9))
    order(rig, meter="site", max_kw=0, duration="2h")
    plan = rig.controller.plan
    assert not any(runs_in(plan, "A", 0, 2) + runs_in(plan, "B", 0, 2))
    assert min(plan.tanks["Tower"].level_m) > 0.9


def test_a_cap_that_would_empty_the_tank_is_passed_and_said_to_be(make_rig):
    rig = make_rig()
    order(rig, meter="site", max_kw=0, duration="2d")
    assert "empty" not in {each.limit for each in rig.controller.plan.violations}
    assert objections(rig)[0].startswith("no safe plan was found")


@pytest.mark.parametrize(("part", "advised"), [("site", [False, False]), ("East", [False, True])])
def test_suspended_advice_stops_at_once_and_comes_back(make_rig, part, advised):
    rig = make_rig(BAND + STATION)
    rig.controller.handle(decoded(rig, "override", suspend=part, duration="2h"))
    rig.controller.tick()
    assert [state is not None for state in advice(rig)] == advised
    assert rig.tell().pumps["A"].scheduled == (part == "site")
    assert rig.said.advices["A"][-1].running is None
    order(rig, cancel=1)
    assert None not in advice(rig)


def test_a_forced_valve_is_planned_around(make_rig):
    pipes = VILLAGE["PIPES"] + "\nRing Tower Town 900 150 120"
    rig = make_rig(f"{BAND}[valves.Ring]\n", PIPES=pipes)
    for state in ("closed", "open"):
        order(rig, valve="Ring", state=state, duration="2h")
        assert rig.controller.advised_valve("Ring") == state
        assert rig.controller.plan.valves["Ring"].states[:2] == [state] * 2


def test_an_override_that_the_site_loses_is_dropped_with_an_event(make_rig, tmp_path):
    rig = make_rig(BAND + STATION)
    order(rig, suspend="East", duration="2h")
    rig.controller.change_site(make_site(tmp_path, BAND))
    rig.tell()
    assert None not in advice(rig)
    assert any("Override 1 is dropped" in event["message"] for event in rig.said.events)


@pytest.mark.parametrize(
    ("body", "cure"),
    [
        ({"pump": "A", "state": "on"}, "must end"),
        ({"pump": "A", "duration": "1h"}, '"state" is missing'),
        ({"pump": "A", "state": "fast", "duration": "1h"}, '"on" or "off"'),
        ({"pump": "C", "state": "on", "duration": "1h"}, "no scheduled pump"),
        ({"pump": "A", "tank": "Tower", "duration": "1h"}, "give one of"),
        ({"pump": "A", "state": "on", "max_kw": 3, "duration": "1h"}, "does not go with"),
        ({"pump": "A", "state": "on", "end": "2020-01-01T00:00:00Z"}, "in the future"),
        ({"suspend": "site", "duration": "99d"}, "31 days at most"),
        ({"suspend": "West", "duration": "1h"}, "no station or control zone"),
        ({"tank": "Tower", "level": "9 m", "duration": "1h"}, "between 1.00 m and 5.50 m"),
        ({"meter": "site", "max_kw": -1, "duration": "1h"}, "cannot be negative"),
        ({"pmup": "A"}, "pump"),
    ],
)
def test_a_bad_override_is_refused_with_its_cure(tmp_path, body, cure):
    with pytest.raises(BadCommand, match=cure):
        decode_command(make_site(tmp_path, BAND), "override", json.dumps(body).encode(), MONDAY)


def test_a_plan_waits_for_approval_through_a_restart(make_rig):
    rig = make_rig(APPROVAL)
    assert (rig.said.plans, advice(rig)) == ([], [None, None])
    assert rig.said.statuses[-1]["awaiting_approval"]["sequence"] == 1
    rig.close()
    rig.close = lambda: None
    rig = make_rig(APPROVAL)
    waiting = rig.controller.plans.proposed.sequence
    assert "is not waiting" in order(rig, "approve", sequence=waiting + 1)["error"]
    assert order(rig, "approve", sequence=waiting)["ok"]
    assert rig.said.plans[-1].sequence == waiting and None not in advice(rig)


def test_only_a_plan_that_changes_the_advice_needs_approval_again(make_rig):
    rig = make_rig(APPROVAL + "min_saving = '50%'")
    order(rig, "approve", sequence=1)
    assert rig.tell(PlanCommand(1)).sequence == 2
    was_on = advice(rig)[0]
    order(rig, pump="A", state="off" if was_on else "on", duration="1h")
    assert (rig.controller.plan.sequence, rig.controller.plans.proposed.sequence) == (2, 3)
    assert advice(rig)[0] is not was_on
    order(rig, "approve", sequence=3, reject=True)
    assert (rig.controller.plan.sequence, rig.controller.plans.proposed) == (2, None)
    rig.tell(PlanCommand(2))
    assert rig.said.replies[-1]["result"] | {"cost": 0} == {
        "sequence": 4,
        "cost": 0,
        "awaiting_approval": True,
    }


def test_advice_ends_where_the_approval_does(make_rig):
    rig = make_rig(APPROVAL + "min_saving = '50%'")
    order(rig, "approve", sequence=1)
    later = rig.tell(level=rig.controller.plan.tanks["Tower"].level_m[1], after=HOUR)
    assert (later.sequence, later.expires_at) == (2, MONDAY + 25 * HOUR)
    assert rig.controller.plans.in_force(rig.controller.site, MONDAY + 12 * HOUR) is later
    assert rig.controller.plans.in_force(rig.controller.site, MONDAY + 24.5 * HOUR) is None


def test_a_what_if_gives_both_plans_and_changes_nothing(make_rig):
    rig = make_rig()
    options = SearchOptions(max_evaluations=120, time_limit_s=200)
    what_ifs = WhatIfs(rig.controller, rig.publisher, options, lambda: rig.now, InlineWorkers)
    what_ifs.handle(decoded(rig, "what-if", outages=[{"pump": "A", "duration": "9h"}], demand=1.2))
    what_ifs.handle(decoded(rig, "what-if", demand=2))
    assert "another what-if" in rig.said.replies[-1]["error"]
    what_ifs.tick()
    present, trial = (
        Plan.model_validate(rig.said.replies[-1]["result"][n]) for n in ("present", "trial")
    )
    assert not any(runs_in(trial, "A", 0, 9)) and trial.cost.total > present.cost.total
    assert sum(trial.demand_lps) == pytest.approx(1.2 * sum(present.demand_lps), rel=0.01)
    assert (rig.tell().sequence, rig.controller.state.outages.entered()) == (1, {})


def test_a_what_if_says_which_level_it_lacks_where_only_a_booster_is_known(make_rig):
    rig = make_rig(
        f"{BAND}[pumps.Booster]\nscheduled = false",
        level=None,
        JUNCTIONS=f"{VILLAGE['JUNCTIONS']}\nHill 30 2 flat",
        RESERVOIRS="Well 5\nSpring 20",
        PUMPS=f"{VILLAGE['PUMPS']}\nBooster Spring Hill HEAD lift",
    )
    what_ifs = WhatIfs(
        rig.controller, rig.publisher, SearchOptions(), lambda: rig.now, InlineWorkers
    )
    what_ifs.handle(decoded(rig, "what-if", demand=1.2))
    assert "cannot plan yet: no level has arrived for tank Tower" in rig.said.replies[-1]["error"]


@pytest.mark.long
def test_the_town_keeps_its_water_with_every_pump_forced_off(make_rig):
    rig = make_rig(f"{BAND}[service]\nreplan_every = '6h'")
    for pump in "AB":
        order(rig, pump=pump, state="off", duration="3d")
    with closing(plant_for(rig, 8 * HOUR)) as plant:
        while plant.now < MONDAY + 8 * HOUR:
            rig.drive(plant, Instruments(rig.controller.site))
        assert 0.05 < plant.history.level_m.min() < 1
