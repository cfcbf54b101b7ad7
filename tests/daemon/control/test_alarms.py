"""Acknowledgement, history and chatter, through the controller."""

from contextlib import closing

import pytest

from scheduler_service.daemon.control.reporting.alarms import Alarm
from scheduler_service.daemon.ingest.inputs import Outage, OutageCommand, Reading
from scheduler_service.daemon.storage.reader import stored_entries
from tests.daemon.control.test_rolling_control import HOUR, MINUTE, Rig
from tests.support.sites import MONDAY, make_site

LOW = Alarm("level_low", "warning", "the tower is low", "Tower")
EMPTY = Alarm("level_low", "critical", "the tower is nearly empty", "Tower")


class Desk(Rig):
    def sees(self, *alarms, after=MINUTE):
        self.now += after
        self.controller.alarms.update(alarms, self.now)
        return self.listed

    def acknowledge(self, name="level_low", asset="Tower"):
        return self.controller.alarms.acknowledge(name, asset, "night shift", self.now)

    @property
    def listed(self):
        rows = self.controller.alarms.listing()
        return [(row["severity"], row["active"], row["acknowledged_by"]) for row in rows]

    def history(self):
        self.close()
        return stored_entries(self.controller.site.state_dir, "alarms")[::-1]


@pytest.fixture
def make_desk(tmp_path, workers, cleanup):
    def make(settings="", now=MONDAY):
        return cleanup.enter_context(closing(Desk(make_site(tmp_path, settings), workers, now)))

    return make


def test_an_alarm_is_listed_until_it_has_cleared_and_been_acknowledged(make_desk):
    desk = make_desk()
    assert desk.sees(LOW) == [("warning", True, None)]
    assert desk.sees(after=HOUR) == desk.sees(after=99 * HOUR) == [("warning", False, None)]
    assert desk.controller.alarms.to_json() == []
    assert (desk.acknowledge(), desk.listed) == (1, [])
    assert [(each["change"], each["who"], each["time"]) for each in desk.history()] == [
        ("raised", None, "2026-06-01T00:01:00Z"),
        ("cleared", None, "2026-06-01T01:01:00Z"),
        ("acknowledged", "night shift", "2026-06-05T04:01:00Z"),
    ]


def test_one_that_returns_or_turns_critical_needs_acknowledging_again(make_desk):
    desk = make_desk()
    desk.sees(LOW)
    assert (desk.acknowledge(), desk.acknowledge()) == (1, 0)
    assert desk.sees(LOW) == [("warning", True, "night shift")]
    assert desk.sees(EMPTY, after=HOUR) == [("critical", True, None)]
    desk.acknowledge()
    assert desk.sees(LOW) == [("warning", True, "night shift")]
    assert desk.sees() == []
    assert desk.sees(LOW) == [("warning", True, None)]
    assert [e["severity"] for e in desk.history() if e["change"] == "cleared"] == ["critical"]


def test_an_unknown_alarm_is_refused_and_all_can_be_acknowledged_at_once(make_desk):
    desk = make_desk()
    desk.sees(LOW, Alarm("prices_missing", "warning", "there are no prices"))
    with pytest.raises(ValueError, match="give its asset: 'Tower'"):
        desk.acknowledge(asset=None)
    assert desk.acknowledge(None, None) == 2


def test_the_list_survives_a_restart_and_nothing_is_raised_twice(make_desk):
    desk, faulty = make_desk(), Alarm("reload_failed", "warning", "the site file is faulty")
    desk.sees(EMPTY, faulty)
    desk.acknowledge()
    desk.close()
    again = make_desk(now=desk.now)
    standing = ("critical", True, "night shift")
    assert again.sees() == again.sees(EMPTY) == [("warning", True, None), standing]
    assert again.sees(EMPTY, after=5 * MINUTE) == [("warning", False, None), standing]
    assert [e["change"] for e in again.history()] == ["raised", "raised", "acknowledged", "cleared"]


@pytest.mark.parametrize("cycle", [([EMPTY], []), ([EMPTY], [LOW])])
def test_a_chattering_alarm_is_held_until_it_settles(make_desk, cycle):
    desk = make_desk()
    for alarms in cycle * 200:
        desk.sees(*alarms)
    assert desk.listed == [("critical", True, None)]
    assert desk.controller.alarms.listing()[0]["chattering"]
    assert desk.sees(after=15 * MINUTE) == [("critical", False, None)]
    assert [each["change"] for each in desk.history()].count("raised") == 3


def test_chatter_does_not_hide_a_turn_for_the_worse(make_desk):
    desk = make_desk()
    for alarms in ([LOW], []) * 5:
        desk.sees(*alarms)
    desk.acknowledge()
    assert desk.sees(EMPTY) == [("critical", True, None)]


def test_a_pump_that_runs_in_its_outage_is_critical_even_without_advice(make_desk):
    desk = make_desk("[pumps.A]\nlabel = 'Well pump'\n[service]\nshadow = true")
    outage = OutageCommand(1, "A", Outage(MONDAY, MONDAY + HOUR))
    desk.tell(Reading("pump", "A", 1, MONDAY), outage)
    desk.tell(after=2 * MINUTE)
    assert desk.listed == []  # it has not been heard since it had time to stop
    desk.tell(Reading("pump", "A", 1, desk.now))
    (alarm,) = desk.said.statuses[-1]["alarms"]
    assert (alarm["name"], alarm["asset"], alarm["severity"], alarm["message"]) == (
        "pump_not_following", "A", "critical", "Well pump runs although it is out of service.",
    )  # fmt: skip
    desk.tell(Reading("pump", "A", 0, desk.now + MINUTE), after=MINUTE)
    assert desk.listed == [("critical", False, None)]
