"""Speeds, valves and sources in the simulated plant, and in the backtest's accounts."""

from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN, replay
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.simulation.backtest.report import backtest_report
from scheduler_service.simulation.backtest.run import BacktestOptions, run_backtest
from scheduler_service.simulation.loops.offline_daemon import OfflineDaemon
from scheduler_service.simulation.plant.faults import Burst, Trip
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import Mismatch, Truth, draw_truth
from scheduler_service.site.model import Window
from tests.support.sites import MONDAY, VILLAGE, make_site

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
CALM = Mismatch(0, 0, 0, 0, 0, 0, drop_outs=False, trip=False, burst=False, gauge_failure=None)
ONLY_A = {"A": True, "B": False}
DRIVE = "[pumps.A]\nmin_speed = 0.85\n"
# A spring above the tower can fill it by gravity. Its own timers open it from 02:00 to 04:00.
SPRING = {
    "RESERVOIRS": "Well 5\nSpring 60",
    "PIPES": VILLAGE["PIPES"] + "\nV Spring Tower 2000 120 120 0 Closed",
    "CONTROLS": VILLAGE["CONTROLS"] + "\nLINK V OPEN AT TIME 2\nLINK V CLOSED AT TIME 4",
}


def run_plant(site, hours, *advice, truth=None):
    with closing(Plant(site, MONDAY, DAY, truth or Truth(site.network))) as plant:
        while plant.now < MONDAY + hours * HOUR:
            plant.obey(*advice)
            plant.advance()
        return plant


def valve_log(plant):
    return [(each.time_s / 3600, each.value) for each in plant.operation.settings["V"]]


@pytest.fixture
def backtest(tmp_path, monkeypatch, workers):
    def run(settings, advise, start=MONDAY):
        def drive(_daemon, plant, _instruments):
            plant.obey(*(advice := advise((plant.now - start) / HOUR)))
            plant.advance()
            return advice[0]

        monkeypatch.setattr(OfflineDaemon, "drive", drive)
        options = BacktestOptions(
            span=Window(start, start + DAY),
            mismatch=CALM,
            search_options=SearchOptions(time_limit_s=100),
        )
        site = make_site(tmp_path, settings, **SPRING)
        return site, run_backtest(site, options, workers)

    return run


def steady(_hour):
    return ONLY_A, {"A": 0.88}, {"V": "closed"}


def by_limit(account):
    return {breach.limit: breach for breach in account.breaches}


def test_a_drive_runs_at_the_advised_speed_within_its_range(tmp_path):
    def flow_m3s(settings, speeds):
        return run_plant(make_site(tmp_path, settings), 0.5, ONLY_A, speeds).history.pump_flow_m3s[
            0, 0
        ]

    assert flow_m3s(DRIVE, {"A": 0.9}) == pytest.approx(flow_m3s("[pumps.A]\nspeed = 0.9", {}))
    assert flow_m3s(DRIVE, {"A": 0.1}) == pytest.approx(flow_m3s("[pumps.A]\nspeed = 0.85", {}))
    assert flow_m3s(DRIVE, {}) == pytest.approx(flow_m3s("", {"A": 0.9}))


def test_the_backstop_speeds_up_a_drive_that_lets_its_tank_drain(tmp_path):
    site = make_site(tmp_path, "[pumps.A]\nmin_speed = 0.5\n[tanks.Tower]\nmin_level = 2.5")
    plant = run_plant(site, 12, ONLY_A, {"A": 0.5})
    assert plant.backstop.interventions > 0
    assert plant.history.level_m.min() > 2.1


def test_a_valve_obeys_an_outage_then_advice_then_its_own_controls(tmp_path):
    outage = (
        'outages = [{start = 2026-06-01T03:00:00Z, end = 2026-06-01T05:00:00Z, state = "closed"}]'
    )
    site = make_site(tmp_path, f"[valves.V]\n{outage}", **SPRING)
    assert valve_log(run_plant(site, 6, {})) == [(0, CLOSED), (2, OPEN), (3, CLOSED)]
    advised = run_plant(site, 6, {}, {}, {"V": "open"})
    assert valve_log(advised) == [(0, OPEN), (3, CLOSED), (5, OPEN)]
    assert advised.history.reservoir_supply_m3s[-1, 1] > 0.005


def test_an_advised_bypass_opens_when_its_pump_trips(tmp_path):
    site = make_site(tmp_path, '[valves.V]\nbypass_of = ["A"]', **SPRING)
    truth = Truth(site.network, trips=[Trip("A", Window(MONDAY + HOUR, MONDAY + DAY))])
    plant = run_plant(site, 2, ONLY_A, {}, {"V": "closed"}, truth=truth)
    assert valve_log(plant) == [(0, CLOSED), (1, OPEN)]


def test_the_true_network_keeps_drive_losses_and_valves(tmp_path):
    site = make_site(tmp_path, '[pumps.A]\ndrive_efficiency = "90%"\n[valves.V]', **SPRING)
    true = draw_truth(site, Window(MONDAY, MONDAY + DAY), Mismatch(), (), 0).network
    assert (true.drive_efficiencies, true.scheduled_valves) == ({"A": 0.9}, ("V",))


def test_the_instruments_report_speeds_valves_and_sources(tmp_path):
    site = make_site(tmp_path, f"{DRIVE}[valves.V]\n[sources.Spring]\nlevel = 66", **SPRING)
    with closing(Plant(site, MONDAY, DAY, Truth(site.network))) as plant:
        plant.obey(ONLY_A, {"A": 0.9}, {"V": "open"})
        read = {(r.kind, r.element): r.value for r in Instruments(site).read(plant)}
        assert read["flow", "V"] == pytest.approx(plant.history.reservoir_supply_m3s[-1, 1])
    assert (read["speed", "A"], read["valve", "V"]) == (0.9, OPEN)
    assert read["source_level", "Spring"] == pytest.approx(66)


def test_the_recorded_model_repeats_the_run(tmp_path):
    site = make_site(tmp_path, f"{DRIVE}[valves.V]", **SPRING)
    with closing(Plant(site, MONDAY, DAY, Truth(site.network))) as plant:
        for step in range(144):
            if step == 30:
                plant.add_burst(Burst("Farm", 0.01, Window(plant.now, plant.now + HOUR)))
            advice = (ONLY_A, {"A": 0.86 + step // 24 / 50}, {"V": "open"}) if step > 60 else ({},)
            plant.obey(*advice)
            plant.advance()
    run, again = plant.history, replay(site.network, plant.recorded_model())
    levels_m = np.interp(run.time_s, again.time_s, again.level_m[:, 0])
    assert levels_m == pytest.approx(run.level_m[:, 0], abs=0.005)


def test_water_is_billed_and_priced_into_storage(backtest):
    free, dear = (
        backtest(f"{DRIVE}[sources.Well]\ncost_per_m3 = {price}", steady)[1] for price in (0, 0.5)
    )
    ours, without = dear.result.advised, free.result.advised
    assert ours.water_cost == pytest.approx(0.5 * ours.source_m3["Well"], abs=0.05)
    assert ours.bill - without.bill == pytest.approx(ours.water_cost, abs=0.02)
    used_m3 = np.pi * 81 * (dear.advised.level_m[0, 0] - dear.advised.level_m[-1, 0])
    assert abs(used_m3) > 20
    assert ours.storage_adjustment - without.storage_adjustment == pytest.approx(
        0.5 * used_m3, rel=0.1
    )


@pytest.mark.parametrize(
    ("licence", "start_h", "is_safe"),
    [
        ("max_m3_per_day = 300", 0, False),
        ("max_m3_per_day = 300", 20, True),  # the same water falls on two calendar days
        ("max_m3_per_day = 300\ndrawn_today_m3 = 200", 20, False),
        ("max_m3_per_year = 900000\ndrawn_this_year_m3 = 899700", 20, False),
    ],
)
def test_a_licence_counts_by_the_calendar(backtest, licence, start_h, is_safe):
    def advise(hour):
        return {"A": hour >= 8, "B": False}, {"A": 0.9}, {"V": "open" if hour < 12 else "closed"}

    settings = f"{DRIVE}[valves.V]\n[sources.Spring]\n{licence}"
    result = backtest(settings, advise, MONDAY + start_h * HOUR)[1].result
    assert 300 < result.advised.source_m3["Spring"] < 450
    assert any("Source Spring gave" in concern for concern in result.concerns) != is_safe
    assert not result.baseline.breaches or "drawn" in licence


def test_advising_too_many_switches_or_speed_changes_is_not_safe(backtest):
    def advise(hour):
        return (
            ONLY_A,
            {"A": 0.86 + 0.02 * (hour // 6 % 2)},
            {"V": "open" if hour % 8 < 1 else "closed"},
        )

    settings = f"{DRIVE}max_speed_changes = 2\nspeed_change_cost = 7\n[valves.V]\nmax_switches = 1"
    result = backtest(settings, advise)[1].result
    ours = by_limit(result.advised)
    assert (result.advised.speed_changes, result.advised.valve_switches) == (3, 5)
    assert [ours[key].advised_over_limit for key in ("max_switches", "max_speed_changes")] == [4, 1]
    assert result.concerns == [breach.message for breach in ours.values()]
    assert by_limit(result.baseline)["max_switches"].advised_over_limit == 0
    free = backtest(DRIVE + "[valves.V]", advise)[1].result
    assert result.advised.bill - free.advised.bill == pytest.approx(21, abs=0.02)


def test_slow_harms_are_reported_for_both_runs_but_are_not_unsafe(backtest):
    site, done = backtest(
        f"{DRIVE}min_flow = 45\n[valves.V]\n[tanks.Tower]\nmin_turnover = '90%'\n"
        "[sources.Well]\nlabel = '<b>Bore</b>'\nmin_flow = 5\nmax_change = 10\nmax_changes = 1",
        steady,
    )
    assert done.result.safe
    assert by_limit(done.result.advised).keys() >= {"min_flow", "min_turnover"}
    assert "source_min_flow" not in by_limit(done.result.advised)
    assert by_limit(done.result.baseline).keys() >= {
        "source_min_flow",
        "max_change",
        "max_changes",
        "min_turnover",
    }
    page = backtest_report(site, done)
    assert "Own controls: Source &lt;b&gt;Bore" in page
    assert "Greatest age in Tower" in page
    assert "n/a" not in page


def test_a_source_overdrawn_for_longer_than_by_the_own_controls_is_not_safe(backtest):
    def advise(hour):
        return ONLY_A, {"A": 0.86}, {"V": "open" if hour < 5 else "closed"}

    result = backtest(f"{DRIVE}[valves.V]\n[sources.Spring]\nmax_flow = 2", advise)[1].result
    assert [by_limit(a)["source_max_flow"].amount for a in (result.advised, result.baseline)] == [
        5,
        2,
    ]
    assert "more than its max_flow" in result.concerns[0]
