"""Whole backtests in which a few lines of script take the daemon's place."""

from dataclasses import replace
from datetime import timedelta

import pytest

from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.simulation.backtest.report import backtest_report
from scheduler_service.simulation.backtest.run import BacktestOptions, run_backtest
from scheduler_service.simulation.loops.offline_daemon import OfflineDaemon
from scheduler_service.simulation.plant.truth import Mismatch
from scheduler_service.site.model import Window
from tests.support.sites import MONDAY, make_site

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
BAND = "[tanks.Tower]\nmin_level = 1.5\nmax_level = 5\n"
CALM = Mismatch(0, 0, 0, 0, 0, 0, drop_outs=False, trip=False, burst=False, gauge_failure=None)
OFF, ON = dict.fromkeys("AB", False), dict.fromkeys("AB", True)


@pytest.fixture
def backtest(tmp_path, monkeypatch, workers):
    def run(advise, settings=BAND, mismatch=CALM, backstop=True, start=MONDAY, **sections):
        def drive(_daemon, plant, _instruments):
            plant.obey(advice := advise(plant))
            plant.advance()
            return advice

        monkeypatch.setattr(OfflineDaemon, "drive", drive)
        options = BacktestOptions(
            span=Window(start, start + DAY),
            mismatch=mismatch,
            search_options=SearchOptions(time_limit_s=100),
            has_backstop=backstop,
        )
        site = make_site(tmp_path, settings, **sections)
        done = run_backtest(site, options, workers)
        (tmp_path / "report.html").write_text(backtest_report(site, done), encoding="utf-8")
        return done.result

    return run


def between(low_m, high_m, pumps="AB"):
    """A controller that fills the tower from one level to the other."""
    is_filling = False

    def advise(plant):
        nonlocal is_filling
        is_filling = plant.levels_m["Tower"] < (high_m if is_filling else low_m)
        return OFF | dict.fromkeys(pumps, is_filling)

    return advise


def except_in(start_h, end_h, advice, usual):
    return lambda plant: advice if start_h <= (plant.now - MONDAY) / HOUR < end_h else usual(plant)


def says(result, words):
    return not result.safe and any(words in concern for concern in result.concerns)


def test_a_sound_controller_is_safe_on_the_default_plant(backtest):
    assert backtest(between(3, 4.5), mismatch=Mismatch()).concerns == []


@pytest.mark.parametrize("mismatch", [CALM, Mismatch()])
@pytest.mark.parametrize("settings", ["", BAND, "[tanks.Tower]\nmin_level = 4.5"])
def test_always_off_is_unsafe_although_the_backstop_rescues_it(backtest, settings, mismatch):
    result = backtest(lambda _: OFF, settings, mismatch)
    assert result.advised.hours_empty == 0
    assert says(result, "The backstop had to overrule the advice")


def test_an_unsafe_report_gives_the_verdict_before_the_saving(backtest, tmp_path):
    assert backtest(lambda _: OFF).saving is not None
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("NOT SAFE") < page.index("The backstop had") < page.index("against the plant")


def test_always_off_without_a_backstop_empties_the_tank_and_saves_nothing(backtest):
    result = backtest(lambda _: OFF, backstop=False)
    assert says(result, "Tower ran empty")
    assert (result.saving, result.control.backstop_interventions) == (None, 0)


def test_always_on_is_unsafe_although_the_backstop_rescues_it(backtest):
    result = backtest(lambda _: ON)
    assert says(result, "Tower was above its band")
    assert says(result, "The backstop had to overrule the advice")


@pytest.mark.parametrize("may_fill", [False, True])
def test_a_full_tank_has_overflowed_unless_it_may_fill(backtest, may_fill):
    settings = f"[tanks.Tower]\nmay_fill = {str(may_fill).lower()}"
    result = backtest(lambda _: ON, settings, backstop=False)
    assert result.safe if may_fill else says(result, "Tower overflowed")
    assert result.advised.overflowed_tanks == ([] if may_fill else ["Tower"])


def test_no_advice_is_unsafe(backtest):
    result = backtest(lambda _: {})
    assert result.concerns == ["No advice was given, so the plant ran on its own controls."]
    assert (result.control.hours_without_advice, result.control.pump_hours_without_advice) == (
        24,
        48,
    )


@pytest.mark.parametrize(("hours", "safe"), [(1, True), (6, False)])
def test_one_pump_without_advice_counts_when_it_is_a_real_share_of_the_run(backtest, hours, safe):
    result = backtest(except_in(0, hours, {"B": False}, between(3, 4.5)))
    assert result.control.hours_without_advice == result.control.pump_hours_without_advice == hours
    assert result.safe if safe else says(result, "without advice for 6 h, 25% of the run")


def test_handing_back_the_pumps_of_a_dead_gauge_is_safe(backtest):
    dead = replace(CALM, gauge_failure="dead", gauge_fault_h=6)
    result = backtest(except_in(4, 10, {}, between(3, 4.5)), mismatch=dead)
    assert (result.control.hours_without_advice, result.concerns) == (6, [])


def test_too_many_starts_are_unsafe(backtest):
    result = backtest(between(3, 3.2), f"{BAND}[pumps.'*']\nmax_starts = 3")
    assert says(result, "starts over a pump's limit")


@pytest.mark.parametrize(("low_m", "safe"), [(1.44, True), (1.1, False)])
def test_a_breach_counts_unless_it_is_a_trifle(backtest, low_m, safe):
    result = backtest(between(low_m, 4), backstop=False)
    assert result.advised.hours_outside_tank_limits > 0
    assert result.safe if safe else says(result, "Tower was below its band")


@pytest.mark.parametrize(("low_m", "safe"), [(3.25, True), (2.5, False)])
def test_a_breach_counts_unless_the_own_controls_suffer_it_as_badly(backtest, low_m, safe):
    result = backtest(between(low_m, 4, "A"), "[tanks.Tower]\nmin_level = 3.6", backstop=False)
    assert result.advised.hours_outside_tank_limits > 3
    assert result.safe if safe else says(result, "Tower was below its band")


@pytest.mark.parametrize("waits", [False, True])
def test_a_breach_that_a_trip_forces_counts_only_if_the_advice_prolongs_it(backtest, waits):
    """The only pump trips from 08:00 to 14:00, and the own controls meet that with a fuller tank."""
    result = backtest(
        except_in(14, 16 if waits else 14, OFF, between(3.5, 3.9, "A")),
        "[tanks.Tower]\nmin_level = 2.9",
        replace(CALM, trip=True),
        backstop=False,
        TANKS="Tower 45 4 0 6 24 0",
        PUMPS="A Well Out HEAD lift",
        STATUS="",
        CONTROLS="LINK A OPEN IF NODE Tower BELOW 5.2\nLINK A CLOSED IF NODE Tower ABOVE 5.5",
    )
    assert result.advised.hours_outside_tank_limits > 2 > result.baseline.hours_outside_tank_limits
    assert says(result, "Tower was below its band") if waits else result.safe


@pytest.mark.parametrize(
    ("period", "start", "share"),
    [
        ("month", MONDAY, 1 / 30),
        ("month", MONDAY + 29.5 * DAY, 0.5 / 30 + 0.5 / 31),
        ("year", MONDAY, 1 / 365),
        ("day", MONDAY, 1),
    ],
)
def test_a_demand_charge_counts_for_the_share_of_its_period_that_is_run(
    backtest, tmp_path, period, start, share
):
    (tmp_path / "tariff.toml").write_text(
        "price_per_kwh = 0.1\n[[demand_charges]]\nname = 'capacity'\nprice_per_kw = 100\n"
        f"window = '30min'\nperiod = '{period}'"
    )
    result = backtest(
        lambda _: {"A": True, "B": False},
        "tariff = 'tariff.toml'\ntimezone = 'UTC'",
        start=start,
        TANKS="Tower 45 3 0 6 500 0",  # so wide that the pump's power is steady
    )
    account = result.advised
    assert account.demand_charge == pytest.approx(100 * account.energy_kwh / 24 * share, rel=2e-3)
    assert account.bill == pytest.approx(0.1 * account.energy_kwh + account.demand_charge, abs=0.02)
    assert any("share of their billing period" in note for note in result.warnings) == (share < 1)
