"""Speeds, valves and sources, with the controller on the simulated waterworks."""

import pytest

from scheduler_service.daemon.ingest.inputs import Outage, Reading, ValveOutageCommand
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN
from tests.support.waterworks import HOUR, MINUTE, Waterworks

EQUIPMENT = {
    "pumps.C.min_speed": 0.85,
    "valves.Rise2.max_switches": 6,
    "sources.Well2.max_m3_per_day": 5000,
}


@pytest.fixture
def open_works(tmp_path, cleanup):
    def open_(settings=EQUIPMENT):
        works = Waterworks(tmp_path, settings)
        cleanup.callback(works.close)
        works.run(10 * MINUTE)
        return works

    return open_


def report(works, kind, element, value, lasts):
    for _ in range(lasts // (5 * MINUTE)):
        works.tell(Reading(kind, element, value, works.now))
        works.run(5 * MINUTE)


@pytest.mark.long
def test_the_plant_follows_the_plan_and_its_source_is_counted_across_a_restart(open_works):
    works = open_works()
    works.run(3 * HOUR)
    works.restart()
    works.run(3 * HOUR)
    use, _ = works.daemon.controller.state.source_counts.latest("Well2")
    assert use.today_m3 == pytest.approx(works.pumped_m3["C"], rel=0.05)
    assert use.today_m3 > 100
    plan = works.plans[-1]
    assert 5000 - use.today_m3 <= plan.sources["Well2"].left_today_m3 < 5000
    assert (
        works.advised_valve("Rise2")
        == plan.valves["Rise2"].states[plan.step_at(works.now - MINUTE)]
    )
    assert works.state == "ok"


def test_a_valves_outage_is_advised_planned_and_kept(open_works):
    works = open_works()
    works.tell(ValveOutageCommand(None, "Rise2", Outage(works.now, works.now + 2 * HOUR), "closed"))
    works.restart()
    works.run(10 * MINUTE)
    assert works.advised_valve("Rise2") == "closed"
    assert works.plans[-1].valves["Rise2"].states[:2] == ["closed", "closed"]


def test_a_valve_or_drive_that_does_not_follow_raises_an_alarm(open_works):
    works = open_works()
    works.run_until(lambda: works.advised("C"), 12 * HOUR)
    report(works, "speed", "C", 0.5, 25 * MINUTE)
    assert ("speed_not_following", "C") in works.alarms
    report(works, "valve", "Rise2", CLOSED, 25 * MINUTE)
    assert works.alarms["valve_not_following", "Rise2"]["severity"] == "critical"
    assert works.plans[-1].valves["Rise2"].states[1] == "closed"
    report(works, "valve", "Rise2", OPEN, 5 * MINUTE)
    assert ("valve_not_following", "Rise2") not in works.alarms


def test_a_sources_level_brings_a_replan_and_its_licence_an_alarm(open_works):
    drawn = {"drawn_today_m3": 4600, "max_m3_per_year": 1e6, "drawn_this_year_m3": 9.1e5}
    works = open_works(EQUIPMENT | {f"sources.Well2.{key}": m3 for key, m3 in drawn.items()})
    assert ("daily_licence", "Well2") not in works.alarms
    assert works.alarms["yearly_licence", "Well2"]["severity"] == "warning"
    report(works, "source_level", "Well2", 2.0, 5 * MINUTE)
    assert "the level of Well2" in works.plans[-1].reason
    report(works, "flow", "C", 1.0, 15 * MINUTE)
    assert works.alarms["daily_licence", "Well2"]["severity"] == "critical"
    works.run(20 * MINUTE)
    assert ("source_level_in_doubt", "Well2") in works.alarms


def test_a_plan_outlives_a_reload_that_adds_or_removes_equipment(open_works):
    works = open_works({})
    works.search_delay = 10 * MINUTE
    works.reload(EQUIPMENT)
    works.run(5 * MINUTE)
    assert works.advised_valve("Rise2") is None
    works.run_until(lambda: works.advised_valve("Rise2"), HOUR)
    works.reload(dict.fromkeys(EQUIPMENT), restarts=True)
    works.run(5 * MINUTE)
    assert works.advised_valve("Rise2") is None
    works.run(20 * MINUTE)
    assert (works.plans[-1].valves, works.state) == ({}, "ok")
