"""Why each run is planned, what changed from the last plan, and whose limit is broken."""

import io
import json
from datetime import timedelta

import pytest

from scheduler_service.cli.timeline import print_plan
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.planning.formulation.requests import LevelRequest
from scheduler_service.planning.plan import Plan, Search, ValvePlan
from scheduler_service.planning.results.changes import describe_changes
from scheduler_service.planning.results.write_up import write_up
from scheduler_service.planning.verify import verify
from scheduler_service.site.load import load_site
from scheduler_service.site.model import Window
from tests.support.sites import MONDAY, make_site, schedule_of, write_model

HOUR = timedelta(hours=1)
LABELS = "[pumps.A]\nlabel = 'Well pump'\n[tanks.Tower]\nlabel = 'Hill tower'\n"
OFF, ON = "." * 24, "#" * 24
# The price is 0.1 until 07:00 and from 23:00, 0.4 from 16:00 to 20:00, and otherwise 0.2.
THREE_RUNS = "####.....##......###...."
SEARCH = Search(
    algorithm="none", seed=0, evaluations=1, elapsed_s=0, first_valid_s=0, stopped_by="request"
)


def plan_of(site, first, second=OFF, start=MONDAY, **conditions):
    prepared = prepare(site, Conditions(start, **conditions))
    result = verify(prepared.problem, schedule_of(first, second))
    return write_up(site, prepared, result, SEARCH, start)


def whys(plan):
    return [run.why for run in plan.pumps["A"].runs]


def broken(plan):
    return {each.limit: each.message for each in plan.violations}


def test_a_dear_run_names_the_limit_that_breaks_without_it(tmp_path):
    site = make_site(tmp_path, f"{LABELS}min_level = 2.3\nend_level = 2.3")
    plan = plan_of(site, "#######...###....###...#")
    lowest_m = min(plan.tanks["Tower"].level_m)
    assert plan.feasible
    assert whys(plan)[0].startswith("Fills Hill tower at the plan's lowest price, 0.1 per kWh.")
    assert whys(plan)[2] == (
        "Fills Hill tower at the plan's highest price, 0.4 per kWh. Even with this run, "
        f"Hill tower is down to {lowest_m:.2f} m at Mon 23:00, near its minimum level of 2.30 m."
    )
    assert "min_level" in broken(plan_of(site, "#######...###..........#"))


def test_no_limit_is_blamed_for_a_run_that_is_not_needed(tmp_path):
    site = make_site(tmp_path, "[tanks.Tower]\nend_level = 0.5")
    plan = plan_of(site, "#######..#######.#..####")
    assert whys(plan)[1:3] == [
        "Fills tank Tower at 0.2 per kWh. The price rises to 0.4 at Mon 16:00.",
        "Fills tank Tower at the plan's highest price, 0.4 per kWh.",
    ]


def test_a_target_a_request_a_forced_run_and_an_outage_are_named(tmp_path):
    site, runs = make_site(tmp_path, LABELS), "#######...####......####"
    plan = plan_of(site, runs)
    assert whys(plan)[2].endswith(
        f"Hill tower ends the plan at {plan.tanks['Tower'].level_m[-1]:.2f} m, "
        "near the scheduler's target of 3.00 m."
    )
    plan = plan_of(
        site,
        runs,
        forced_runs={"A": [Window(MONDAY + 20 * HOUR, MONDAY + 22 * HOUR)]},
        outages={"A": [Window(MONDAY + 14 * HOUR, MONDAY + 16 * HOUR)]},
        level_requests={"Tower": LevelRequest(MONDAY + 7 * HOUR, 5.5)},
    )
    assert "the level asked for in Hill tower" in whys(plan)[0]
    assert whys(plan)[1].endswith("It has to be off from Mon 14:00.")
    assert whys(plan)[2] == "Is held on from Mon 20:00 to Mon 22:00, whatever the price."


def test_whys_are_printed_on_request_and_a_plan_without_them_opens(tmp_path):
    site = make_site(tmp_path, LABELS)
    plan = plan_of(site, THREE_RUNS)
    print_plan(plan, site, out := io.StringIO(), with_whys=True)
    assert "Well pump, Mon 00:00 to Mon 04:00: Fills Hill tower" in out.getvalue()
    stored = json.loads(plan.to_json())
    del stored["changes"], stored["pumps"]["A"]["runs"][0]["why"]
    opened = Plan.model_validate(stored)
    assert (opened.changes, whys(opened)[0]) == ([], None)


def test_a_violation_says_whose_limit_it_is(tmp_path):
    site = make_site(tmp_path, f"{LABELS}min_level = 0.3\n[min_pressure]\nTown = 36")
    own, ours = broken(plan_of(site, OFF)), broken(plan_of(site, OFF, reserve=0.1))
    assert own["min_level"].startswith("Hill tower is up to 0.30 m below its minimum level of 0.30")
    assert "below the 0.60 m that the scheduler keeps in reserve" in ours["min_level"]
    full = plan_of(site, ON, reserve=0.1)
    assert "above the 5.70 m at which the scheduler stops filling it" in broken(full)["max_level"]
    assert (
        "below its minimum of 36.00 m"
        in broken(plan_of(site, "#######...####......####"))["min_pressure"]
    )
    bare = plan_of(load_site(write_model(tmp_path)), OFF)
    assert "that the scheduler keeps in reserve" in broken(bare)["min_level"]


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path, f"timezone = 'Europe/Berlin'\n{LABELS}")


def test_changes_are_told_with_labels_on_the_sites_clock(site):
    old = plan_of(site, THREE_RUNS)
    new = plan_of(site, "####......##.....###....", "......#.................")
    assert describe_changes(site, old, new, MONDAY) == [
        "Pump B now runs from Mon 08:00 to Mon 09:00.",
        "Well pump now runs from Mon 13:00 to Mon 14:00, "
        "and no longer runs from Mon 11:00 to Mon 12:00.",
    ]
    assert describe_changes(site, old, new, MONDAY + 12 * HOUR) == []
    assert describe_changes(site, None, new, MONDAY) == []


def test_hours_past_the_old_plans_end_are_no_change(site):
    old = plan_of(site, THREE_RUNS)
    new = plan_of(site, f"{THREE_RUNS[2:]}##", start=MONDAY + 2 * HOUR)
    assert describe_changes(site, old, new, new.start) == []


def test_valves_speeds_and_many_changes_take_few_sentences(site):
    plan = plan_of(site, THREE_RUNS)

    def with_valves(state, speed):
        states = ["open"] * 5 + [state] * 2 + ["open"] * 17
        valves = {f"V{n}": ValvePlan(states=states, scheduled=True, switches=2) for n in range(9)}
        pumps = {"A": plan.pumps["A"].model_copy(update={"speeds": [speed] * 24})}
        return plan.model_copy(update={"valves": valves, "pumps": pumps})

    changes = describe_changes(site, with_valves("open", 1), with_valves(30.0, 0.9), MONDAY)
    assert changes[:2] == [
        "Well pump runs at 90% speed at Mon 02:00, not 100%.",
        "Valve V0 is now at 30 from Mon 07:00 to Mon 09:00.",
    ]
    assert changes[4:] == ["There are 6 more changes, the first at Mon 07:00."]


def test_water_that_a_full_tank_could_not_hold_explains_nothing_later(tmp_path):
    site = make_site(tmp_path, "[tanks.Tower]\nmay_fill = true\nmin_level = 2.5\nend_level = 2.5")
    plan = plan_of(site, "#######......###########", "#######.................")
    assert max(plan.tanks["Tower"].level_m) > 5.95
    assert whys(plan)[0] == "Fills tank Tower at the plan's lowest price, 0.1 per kWh."
    assert "As the run begins, tank Tower is down to" in whys(plan)[1]
