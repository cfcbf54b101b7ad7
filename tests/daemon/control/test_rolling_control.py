"""The controller through hours and days, on a clock that the test moves."""

from collections import defaultdict
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from scheduler_service.daemon.control.replanning.timetable import Timetable
from scheduler_service.daemon.control.replanning.triggers import Cause
from scheduler_service.daemon.control.reporting.publisher import Publisher
from scheduler_service.daemon.ingest.commands import decode_command
from scheduler_service.daemon.ingest.inputs import Outage, OutageCommand, PlanCommand, Reading
from scheduler_service.daemon.state.tanks.gauge import Gauge
from scheduler_service.daemon.state.tanks.water_balance import Movement, predicted_level_m
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import steady_truth
from tariffs.price_list import PriceList
from tariffs.prices import Price
from tests.support.sites import MONDAY, VILLAGE, make_site

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
LIMITS = (
    "[pumps.'*']\nmax_starts = 2\nmin_run = '2h'\n[tanks.Tower]\nmin_level = 1\nmax_level = 5.5\n"
)


class Recorder(Publisher):
    def __init__(self):
        self.plans, self.events, self.replies, self.statuses = [], [], [], []
        self.advices = defaultdict(list)
        self.plan, self.event = self.plans.append, self.events.append
        self.reply, self.status = self.replies.append, self.statuses.append

    def advice(self, pump, advice):
        self.advices[pump].append(advice)


class Rig(OfflineDaemon):
    def __init__(self, site, workers, now, evaluations=120):
        self.said = Recorder()
        super().__init__(
            site,
            now,
            SearchOptions(max_evaluations=evaluations, time_limit_s=200),
            InlinePlanner(workers),
            [self.said],
        )

    def tell(self, *inputs, level=None, after=timedelta()):
        self.now += after
        if level is not None:
            self.controller.handle(Reading("level", "Tower", level, self.now))
        for given in inputs:
            self.controller.handle(given)
        self.settle()
        return self.controller.plan

    @property
    def status(self):
        return self.said.statuses[-1]["state"], " ".join(self.said.statuses[-1]["reasons"])


@pytest.fixture
def make_rig(tmp_path, workers, cleanup):
    def make(settings=LIMITS, now=MONDAY, **sections):
        return cleanup.enter_context(
            closing(Rig(make_site(tmp_path, settings, **sections), workers, now))
        )

    return make


def plant_for(rig, duration, demand_factor=1):
    site = rig.controller.site
    return Plant(site, MONDAY, duration, steady_truth(site, MONDAY, duration, demand_factor))


def states(plan, start, hours):
    return [
        [pump.is_running(start + h * HOUR + 30 * MINUTE) for h in range(hours)]
        for pump in plan.pumps.values()
    ]


@pytest.mark.long
def test_four_days_with_more_demand_than_modelled(make_rig):
    rig = make_rig(f"{LIMITS}[service]\nreplan_every = '3h'")
    with closing(plant_for(rig, 96 * HOUR, 1.06)) as plant:
        while plant.now < MONDAY + 96 * HOUR:
            rig.drive(plant, Instruments(rig.controller.site))
        history = plant.history
    assert 0.7 < history.level_m.min() < history.level_m.max() < 5.7
    daily_mean_m = [history.level_m[history.time_s // 86400 == day].mean() for day in range(4)]
    assert min(daily_mean_m) > 2.8  # it began at 3
    for name, running in zip("AB", (history.pump_kw > 0).T, strict=True):
        starts_s = history.time_s[np.diff(running, prepend=False) & running]
        stops_s = history.time_s[np.diff(running, prepend=False) & ~running]
        assert (stops_s - starts_s[: len(stops_s)] >= 7200).all()
        if name == "A":  # its own controls had it running before the daemon began
            starts_s = starts_s[starts_s > 0]
        assert (starts_s[2:] - starts_s[:-2] >= 86400).all()
    assert [plan.sequence for plan in rig.said.plans] == list(range(1, len(rig.said.plans) + 1))
    assert sum(Cause.DAILY.value in plan.reason for plan in rig.said.plans) == 3
    assert all(
        plan.tanks["Tower"].end_level_m == 3
        for plan in rig.said.plans
        if Cause.DAILY.value in plan.reason
    )


def test_a_replan_without_news_keeps_the_published_runs(make_rig):
    rig = make_rig(f"{LIMITS}[service]\nmin_saving = '10%'")
    first = rig.tell(level=3)
    second = rig.tell(level=first.tanks["Tower"].level_m[1], after=HOUR)
    assert (second.sequence, second.start) == (2, MONDAY + HOUR)
    assert states(second, second.start, 12) == states(first, second.start, 12)


def test_a_plan_made_off_the_grid_is_realigned_at_the_next_step(make_rig):
    rig = make_rig(now=MONDAY + 23 * MINUTE)
    assert rig.tell(level=3).start == MONDAY + 23 * MINUTE
    assert rig.tell(level=3, after=37 * MINUTE).start == MONDAY + HOUR


def test_triggers_are_answered_by_one_search_that_keeps_the_running_step(make_rig):
    rig = make_rig()
    first = rig.tell(level=3)
    dear = PriceList("in/prices", (Price(MONDAY, MONDAY + 5 * HOUR, 9.0),))
    forecast = Forecast(None, MONDAY, 86400, (0.8, 0.8), False)
    second = rig.tell(dear, forecast, PlanCommand(1), PlanCommand(2), level=3, after=2 * MINUTE)
    assert [reply["result"]["sequence"] for reply in rig.said.replies] == [2, 2]
    assert second.pumps["A"].price_per_kwh[4:6] == [9, 0.1]
    assert states(second, MONDAY, 1) == states(first, MONDAY, 1)
    assert not np.any(states(second, MONDAY + 2 * HOUR, 3))
    assert first.changes == []
    assert "no longer runs from Mon 0" in " ".join(second.changes)
    assert rig.tell(dear, forecast).sequence == 2


def test_tomorrows_forecast_does_not_wipe_out_todays(make_rig):
    rig = make_rig()
    today, later = (Forecast(None, MONDAY + h * HOUR, 3600, (0.02,) * 24, True) for h in (0, 12))
    assert not any("forecast" in warning for warning in rig.tell(today, later, level=3).warnings)


def test_drift_brings_a_replan(make_rig):
    rig = make_rig()
    rig.tell(level=3)
    assert rig.tell(level=3.2, after=MINUTE).sequence == 1
    assert "Tower drifting" in rig.tell(level=2, after=MINUTE).reason


def test_an_outage_stops_the_pump_at_once_and_survives_a_restart(make_rig):
    rig = make_rig()
    plan = rig.tell(level=0.5)
    assert plan.pumps["A"].is_running(MONDAY)
    rig.now += 10 * MINUTE
    rig.controller.handle(OutageCommand("x", "A", Outage(rig.now, rig.now + 30 * HOUR)))
    rig.controller.tick()
    assert (rig.said.replies[0]["ok"], rig.said.advices["A"][-1].running) == (True, False)
    rig.close()
    again = make_rig(now=rig.now)
    replanned = again.tell(level=0.6)
    assert (replanned.sequence, replanned.pumps["A"].runs) == (2, [])
    assert again.controller.state.pumps.histories(again.now)["B"].started_ago_s == (600,)


def test_forecasts_and_prices_survive_a_restart(make_rig):
    rig = make_rig()
    prices = PriceList("in/prices", (Price(MONDAY, MONDAY + HOUR, -0.2),))
    rig.tell(prices, Forecast("day", MONDAY, 3600, (0.9,) * 30, False), level=3)
    rig.close()
    before, after = rig.controller.state, make_rig().controller.state
    assert after.prices.live == before.prices.live == prices
    assert [forecast.values for forecast in after.forecasts.current(MONDAY)] == [(0.9,) * 30]


def test_an_outages_reason_is_reported_and_kept(make_rig):
    rig = make_rig()
    body = b'{"pump": "A", "duration": "4h", "reason": "new\\nbearings"}'
    rig.tell(decode_command(rig.controller.site, "outage", body, MONDAY))
    assert rig.said.events[0]["message"] == (
        "Pump A has an outage from Mon 01 Jun 00:00 until Mon 01 Jun 04:00 (new bearings)."
    )
    rig.close()
    (outage,) = make_rig().controller.state.outages.to_json("A", MONDAY)
    assert (outage["end"], outage["reason"]) == ("2026-06-01T04:00:00Z", "new bearings")


def test_a_retained_value_of_unknown_age_does_not_displace_a_fresh_one(make_rig):
    rig = make_rig()
    replayed = Reading("level", "Tower", 1, MONDAY + MINUTE, "is retained", is_kept=False)
    assert rig.tell(replayed, after=MINUTE) is None
    rig.tell(level=3)
    rig.tell(replayed)
    assert rig.status == ("ok", "")


def test_a_pump_that_does_not_follow_is_reported_and_planned_around(make_rig):
    rig = make_rig()
    rig.tell(level=0.5)
    for minutes in (1, 11):
        stopped = Reading("pump", "A", 0, rig.now + minutes * MINUTE)
        plan = rig.tell(stopped, level=0.55, after=minutes * MINUTE)
    assert [event["event"] for event in rig.said.events] == ["level_low", "pump_not_following"]
    assert not any(states(plan, plan.start, 2)[0])
    assert (rig.status[0], "pump A does not follow the plan" in rig.status[1]) == ("degraded", True)


def test_a_silent_gauge_is_bridged_and_then_its_zone_is_handed_back(make_rig):
    rig = make_rig()
    first = rig.tell(level=3)
    bridged = rig.tell(after=HOUR)
    assert rig.status[0] == "degraded"
    assert bridged.tanks["Tower"].level_m[0] == pytest.approx(first.tanks["Tower"].level_m[1])
    assert any("is stale, so the model's estimate" in warning for warning in bridged.warnings)
    assert rig.tell(PlanCommand(1), after=2 * HOUR).sequence == bridged.sequence
    assert "there is no advice for A, B" in rig.status[1]
    assert rig.said.advices["A"][-1].running is None
    assert not rig.said.replies[0]["ok"]
    assert rig.tell(level=3.4).sequence == bridged.sequence + 1
    assert rig.status == ("ok", "")


def test_a_frozen_gauge_is_not_believed(make_rig):
    rig = make_rig(f"{LIMITS}[service]\nreplan_drift = '50%'")
    rig.tell(level=1.2)
    for _ in range(48):
        rig.tell(level=1.2, after=5 * MINUTE)
        if rig.status[0] != "ok":
            break
    assert "looks frozen" in rig.status[1]
    assert [event["event"] for event in rig.said.events] == ["level_in_doubt"]


@pytest.mark.parametrize(("error_m", "is_believed"), [(0.25, True), (1.5, False)])
def test_a_gauge_that_stuck_unnoticed_is_believed_if_it_catches_up(error_m, is_believed, tmp_path):
    gauge = Gauge(make_site(tmp_path).network.tanks["Tower"], None)
    for step in range(13):
        gauge.note(Reading("level", "Tower", 3, MONDAY + step * 5 * MINUTE))
        assert gauge.judge(1e-4, 1e-4)
        gauge.expect(Movement(0.04))
        gauge.check_frozen(MONDAY + step * 5 * MINUTE, 900)
    gauge.note(Reading("level", "Tower", 3 + 13 * 0.04 + error_m, MONDAY + 65 * MINUTE))
    assert (gauge.judge(1e-4, 1e-4) is not None) == is_believed


def test_late_and_repeated_readings_do_not_replace_a_newer_one(make_rig):
    rig = make_rig()
    newer, older = (
        Reading("level", "Tower", 3, MONDAY),
        Reading("level", "Tower", 5, MONDAY - MINUTE),
    )
    assert rig.tell(newer, older, newer, older).tanks["Tower"].level_m[0] == 3


def test_with_no_feasible_plan_the_best_one_is_advised_and_said_to_be_so(make_rig):
    rig = make_rig()
    rig.tell(level=3)
    plan = rig.tell(Forecast(None, MONDAY, 86400, (5, 5), False), PlanCommand(1), after=MINUTE)
    (event,) = rig.said.events
    assert (event["event"], event["plan"]["feasible"]) == ("no_feasible_plan", False)
    assert (plan.control_zones["Tower"].mode, rig.status[0]) == ("best_effort", "degraded")
    assert [advice[-1].running for advice in rig.said.advices.values()] == [True, True]
    assert "no feasible plan was found. Tank Tower runs empty" in rig.said.replies[0]["error"]
    rig.tell(Forecast(None, MONDAY, 86400, (0.03, 0.03), True), after=MINUTE)
    assert (rig.status[0], rig.said.advices["A"][-1].sequence) == ("ok", 3)


def test_a_zone_is_handed_back_where_its_own_controls_would_do_better(make_rig):
    """A step of six hours is too long for this small tank."""
    tank = "Tower 45 3 0 6 7 0"
    rig = make_rig("[planning]\nstep = '6h'\n[tanks.Tower]\nmin_level = 1", TANKS=tank)
    plan = rig.tell(level=3)
    assert "own controls would do better" in plan.control_zones["Tower"].reason
    assert (rig.status[0], rig.said.advices) == ("degraded", {})


def test_a_band_that_an_inlet_valve_undercuts_is_one_alarm_and_no_withdrawal(make_rig):
    rig = make_rig(
        "[tanks.Low]\nmin_level = 1\ninitial_level = 1.3",
        JUNCTIONS=f"{VILLAGE['JUNCTIONS']}\nDale 0 5 flat",
        TANKS=f"{VILLAGE['TANKS']}\nLow 25 3 0 4 10 0",
        PIPES=f"{VILLAGE['PIPES']}\nIn Out Low 900 100 120 0 Closed\nOn Low Dale 90 150 120 0 Open",
        CONTROLS=f"{VILLAGE['CONTROLS']}\nLINK In OPEN IF NODE Low BELOW 0.8\n"
        "LINK In CLOSED IF NODE Low ABOVE 3.5",
    )
    with closing(plant_for(rig, 6 * HOUR)) as plant:
        advised = [rig.drive(plant, Instruments(rig.controller.site)) for _ in range(60)]
    assert all(len(advice) == 2 for advice in advised)
    assert any("No pump can keep the tank above that" in w for w in rig.said.plans[0].warnings)
    events = [event["event"] for event in rig.said.events]
    assert (events.count("no_feasible_plan"), events.count("level_low")) == (1, 1)


def test_a_tank_that_cannot_be_refilled_still_gets_a_plan_that_says_so(make_rig):
    rig = make_rig()
    plan = rig.tell(Forecast(None, MONDAY, 86400, (3.02, 3.02), False), level=5)
    assert plan.feasible
    assert "cannot be refilled" in rig.status[1]


def test_advice_is_renewed_before_it_lapses_and_ends_with_the_plan(make_rig):
    rig = make_rig()
    plan = rig.tell(level=3)
    for _ in range(5):
        rig.tell(level=predicted_level_m(plan, "Tower", rig.now + 10 * MINUTE), after=10 * MINUTE)
        assert rig.now + 10 * MINUTE < rig.said.advices["A"][-1].expires_at <= rig.now + 30 * MINUTE
    rig.tell(after=24 * HOUR)
    assert (rig.said.plans[-1], rig.said.advices["A"][-1].running) == (None, None)


def test_shadow_mode_plans_but_does_not_advise(make_rig):
    rig = make_rig("[service]\nshadow = true")
    assert rig.tell(level=3).feasible
    assert not rig.said.advices


def test_after_the_clock_is_set_back_it_plans_from_the_new_time(make_rig):
    rig = make_rig(now=MONDAY + 5 * HOUR)
    rig.tell(level=3)
    rig.now = MONDAY
    rig.controller.note_clock_jump(-5 * 3600)
    rig.settle()
    assert rig.said.advices["A"][-1].running is None
    plan = rig.tell(level=2.5)
    assert (plan.sequence, plan.start, plan.tanks["Tower"].level_m[0]) == (2, MONDAY, 2.5)


@pytest.mark.parametrize(("first_day", "hours"), [("2026-03-28", 47), ("2026-10-24", 49)])
def test_the_daily_plan_comes_once_a_day_when_the_clocks_change(tmp_path, first_day, hours):
    site = make_site(tmp_path, "timezone = 'Europe/Berlin'\n[service]\ndaily_plan_at = '02:30'")
    start = datetime.fromisoformat(first_day).replace(tzinfo=UTC)
    timetable, moments = Timetable(site, start), (start + n * 10 * MINUTE for n in range(6 * 60))
    fired = [moment for moment in moments if Cause.DAILY in timetable.due(moment)]
    assert [moment.astimezone(site.zone).day for moment in fired] == [
        start.day + n for n in range(3)
    ]
    assert fired[2].astimezone(site.zone).strftime("%H:%M") == "02:30"
    assert (fired[2] - fired[0]) / HOUR == hours


def test_a_daily_plan_that_is_late_is_still_made_once(tmp_path):
    timetable = Timetable(make_site(tmp_path), MONDAY)
    assert [timetable.due(MONDAY + 80 * HOUR) for _ in range(2)] == [[Cause.DAILY], []]


def test_the_months_peak_is_metered_kept_across_a_restart_and_let_go(make_rig, tmp_path):
    (tmp_path / "t.toml").write_text("price_per_kwh = 0.1\n[[demand_charges]]\nprice_per_kw = 9")
    settings, last_day = "tariff = 't.toml'\n[meters.site]\npeak_so_far_kw = 12", MONDAY - 12 * HOUR

    def so_far_kw(plan):
        return [peak.so_far_kw for peak in plan.meters["site"].demand_charges]

    rig = make_rig(settings, last_day)
    assert so_far_kw(rig.tell(level=3)) == [12, 0]
    for kw in (90, 90, 0, 30):  # ten minutes of one quarter of an hour
        rig.tell(Reading("power", "site", kw, rig.now))
        rig.now += 5 * MINUTE
    rig.close()
    rig = make_rig(settings, rig.now)
    assert so_far_kw(rig.tell(PlanCommand(1), level=3)) == [60, 0]
    assert so_far_kw(rig.tell(PlanCommand(2), level=3.1, after=13 * HOUR)) == [0]


@pytest.mark.long
def test_without_a_power_reading_the_peak_comes_from_the_pumps_that_ran(make_rig, tmp_path):
    (tmp_path / "t.toml").write_text("price_per_kwh = 0.1\n[[demand_charges]]\nprice_per_kw = 9")
    rig = make_rig("tariff = 't.toml'\n[meters.site]\nother_load_kw = 4")
    with closing(plant_for(rig, 13 * HOUR)) as plant:
        while plant.now < MONDAY + 12 * HOUR:
            rig.drive(plant, Instruments(rig.controller.site))
        drawn_kw = plant.history.pump_kw.sum(axis=1).max() + 4
    (peak_kw,) = rig.controller.state.peaks.peaks_kw.values()
    assert drawn_kw > 20
    assert peak_kw == pytest.approx(drawn_kw, rel=0.03)
