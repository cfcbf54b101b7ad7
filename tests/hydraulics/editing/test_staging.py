"""Releasing pumps, moving the start and applying forecasts, judged by what EPANET then does."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheduler_service.hydraulics.editing.controls import impose_runs, release_links
from scheduler_service.hydraulics.editing.demand import DemandSeries, Zone
from scheduler_service.hydraulics.editing.scenario import ModelClock, Scenario, stage
from scheduler_service.hydraulics.model.inp import format_time
from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.hydraulics.solving.simulation import replay
from tests.support.sites import MONDAY, VILLAGE, write_model

BIG_TANK = "Tower 45 3 0 6 300 0"
DAY = np.array(
    " ".join(VILLAGE["PATTERNS"].split("\n")[:2]).replace("day", "").split(), dtype=float
)


def staged(tmp_path, start=MONDAY, hours=24, zone="UTC", forecasts=(), **sections):
    network = read_network(write_model(tmp_path, **({"TANKS": BIG_TANK} | sections)))
    clock = ModelClock(ZoneInfo(zone), 0, network.times.start_clock_s)
    return network, stage(network, Scenario(clock, start, hours * 3600, 300, forecasts=forecasts))


def hourly(trace, values):
    """At half past each hour."""
    return values[
        np.searchsorted(trace.time_s, np.arange(1800, trace.time_s[-1], 3600), "right") - 1
    ]


def hours_running(network, inp, pump):
    trace = replay(network, inp)
    return "".join(
        ".#"[int(kw > 0)] for kw in hourly(trace, trace.pump_kw[:, list(network.pumps).index(pump)])
    )


def demand_lps(network, inp):
    trace = replay(network, inp)
    return 1000 * hourly(trace, trace.reservoir_supply_m3s[:, 0] - trace.tank_inflow_m3s[:, 0])


def test_a_schedule_overrules_controls_rules_and_speed_patterns(tmp_path):
    network, inp = staged(
        tmp_path,
        PUMPS="A Well Out HEAD lift PATTERN flat\nB Well Out HEAD lift",
        RULES="RULE 1\nIF TANK Tower LEVEL > 0\nTHEN PUMP A STATUS IS OPEN",
    )
    inp = impose_runs(release_links(inp, ["A"]), {"A": [(7200, 14400)]}, {"A": 1}, 86400)
    assert hours_running(network, inp, "A") == "..##" + "." * 20
    assert [row[1] for row in inp.rows("CONTROLS")].count("B") == 2


@pytest.mark.parametrize(
    "actions",
    [
        "THEN PUMP A STATUS IS OPEN\nAND PUMP B STATUS IS CLOSED\n"
        "ELSE PUMP B STATUS IS OPEN\nAND PUMP A STATUS IS CLOSED",
        "THEN PUMP A STATUS IS OPEN\nELSE PUMP B STATUS IS OPEN\nPRIORITY 5\n\n"
        "RULE 2\nIF SYSTEM TIME >= 0\nTHEN PUMP B STATUS IS CLOSED",
    ],
)
def test_a_rules_actions_on_other_links_survive(tmp_path, actions):
    condition = (
        "IF SYSTEM CLOCKTIME >= 6 AM\nAND SYSTEM CLOCKTIME < 9 AM\nOR SYSTEM CLOCKTIME >= 8 PM"
    )
    network, inp = staged(tmp_path, CONTROLS="", RULES=f"RULE 1\n{condition}\n{actions}")
    released = release_links(inp, ["A"])
    assert hours_running(network, inp, "B") == "######...###########...."
    assert hours_running(network, released, "B") == "######...###########...."
    assert set(hours_running(network, impose_runs(released, {"A": []}, {"A": 1}, 86400), "A")) == {
        "."
    }


def test_a_stated_speed_is_used(tmp_path):
    network, inp = staged(tmp_path)
    flows = []
    for speed in (1, 0.9):
        scheduled = impose_runs(release_links(inp, ["A"]), {"A": [(0, 86400)]}, {"A": speed}, 86400)
        trace = replay(network, scheduled)
        flow, lift = trace.pump_flow_m3s[0, 0] * 1000, trace.pump_lift_m[0, 0]
        assert lift == pytest.approx(64 * speed**2 - 16 * (flow / 50) ** 2, rel=1e-3)
        flows.append(flow)
    assert flows[1] < flows[0]


TIMED = {
    "timers": {"CONTROLS": "LINK B OPEN AT TIME 5\nLINK B CLOSED AT TIME 9"},
    "clock": {"CONTROLS": "LINK B OPEN AT CLOCKTIME 5 AM\nLINK B CLOSED AT CLOCKTIME 9 AM"},
    "rule": {
        "CONTROLS": "",
        "RULES": "RULE 1\nIF SYSTEM TIME >= 5\nAND SYSTEM TIME < 9:00\n"
        "THEN PUMP B STATUS IS OPEN\nELSE PUMP B STATUS IS CLOSED",
    },
}


@pytest.mark.parametrize("kind", TIMED)
@pytest.mark.parametrize("hours_in", [0, 3, 7, 12, 55])
def test_timed_controls_keep_their_time_of_day(tmp_path, kind, hours_in):
    network, inp = staged(tmp_path, MONDAY + timedelta(hours=hours_in), 48, **TIMED[kind])
    days = ("." * 5 + "#" * 4 + "." * 15) * 5
    assert hours_running(network, inp, "B") == days[hours_in : hours_in + 48]


def test_a_link_that_one_timer_changes_returns_to_its_first_state_each_day(tmp_path):
    network, inp = staged(
        tmp_path, MONDAY + timedelta(hours=22), 6, CONTROLS="LINK B OPEN AT TIME 3"
    )
    assert hours_running(network, inp, "B") == "##...#"


def test_a_weekly_pattern_starts_on_the_right_day_and_local_hour(tmp_path):
    week = "\n".join(f"day {1 + hour / 100}" for hour in range(168))
    thursday_noon = datetime(2026, 6, 4, 10, tzinfo=UTC)
    times = "Start ClockTime 6 AM"
    network, inp = staged(
        tmp_path,
        thursday_noon,
        2,
        "Europe/Berlin",
        PATTERNS=f"{week}\nflat 1\nprice 1",
        TIMES=times,
    )
    assert demand_lps(network, inp) == pytest.approx([10 + 20 * 1.78, 10 + 20 * 1.79], abs=1e-3)


@pytest.mark.parametrize(
    ("start", "hours"),
    [("2026-03-28T23:00Z", [0, 1, 3, 4, 5, 6]), ("2026-10-24T22:00Z", [0, 1, 2, 2, 3, 4])],
)
def test_patterns_follow_the_local_clock_when_it_changes(tmp_path, start, hours):
    network, inp = staged(tmp_path, datetime.fromisoformat(start), 6, "Europe/Berlin")
    assert demand_lps(network, inp) == pytest.approx(10 + 20 * DAY[hours], abs=1e-3)


FARM = Zone(junctions=frozenset(["Farm"]))


@pytest.mark.parametrize(
    ("forecasts", "expected"),
    [
        ([DemandSeries(None, 0, 3600, (0.05, 0.07), True)], [50, 70, 18]),
        ([DemandSeries(None, 3600, 3600, (2.0,), False)], [18, 36, 18]),
        ([DemandSeries(FARM, -3600, 7200, (0.03, 0.0), True)], [38, 8, 8]),
        ([DemandSeries(Zone(patterns=frozenset(["day"])), 0, 10800, (3.0,), False)], [34, 34, 34]),
        (
            [
                DemandSeries(FARM, 0, 10800, (0.02,), True),
                DemandSeries(None, 0, 7200, (0.06,), True),
            ],
            [60, 60, 28],
        ),
        (
            [
                DemandSeries(FARM, 0, 10800, (0.02,), True),
                DemandSeries(None, 0, 7200, (2.0,), False),
            ],
            [36, 36, 28],
        ),
    ],
)
def test_forecasts_set_the_demand_and_patterns_fill_the_rest(tmp_path, forecasts, expected):
    network, inp = staged(tmp_path, hours=3, forecasts=forecasts)
    assert demand_lps(network, inp) == pytest.approx(expected, abs=1e-3)


def test_a_forecast_in_flow_is_not_scaled_by_the_demand_multiplier(tmp_path):
    forecasts = [DemandSeries(None, 0, 3600, (0.05,), True)]
    sections = {"OPTIONS": "Units LPS\nDemand Multiplier 1.5", "DEMANDS": "Farm 4 flat\nFarm 6 day"}
    network, inp = staged(tmp_path, hours=2, forecasts=forecasts, **sections)
    assert demand_lps(network, inp) == pytest.approx([50, 1.5 * (4 + 26 * 0.4)], abs=1e-3)


@given(st.integers(0, 7 * 86400))
def test_times_survive_epanets_truncation(seconds):
    parts = [float(part) for part in format_time(seconds).split(":")] + [0.0, 0.0]
    assert int(3600.0 * (parts[0] + parts[1] / 60.0 + parts[2] / 3600.0)) == seconds
