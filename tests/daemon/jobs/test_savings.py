"""One day's account, from the log of a simulated plant whose true bills are known."""

from contextlib import closing
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from scheduler_service.daemon.jobs.savings.account import SavingsRequest, account_for_day
from scheduler_service.daemon.jobs.savings.log import SLOT_S, DayLog
from scheduler_service.planning.results.day_bill import day_span
from scheduler_service.planning.results.savings import Day, DayBill, DayPeak, sum_up
from scheduler_service.simulation.backtest.days import daily_savings
from scheduler_service.simulation.plant.departures import with_demand_bias, with_slow_pumps
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import Truth
from tests.support.sites import MONDAY, make_site

CHEAP_HOURS, DEAR_HOURS = [*range(16), 23], range(6, 23)
# These pumps give a tenth less than modelled, which shifts the runs of their own controls.
NEAR_PERCENT = 4


def lived_day(site, hours_on=CHEAP_HOURS, day=date(2026, 6, 1), other_kw=None):
    """A worn plant with more demand than its model. Returns the day's log and its true account."""
    span = day_span(day, site.zone)
    truth = Truth(with_demand_bias(with_slow_pumps(site.network, 0.03), 0.08))
    log, runs = DayLog(day=day, start=span.start, end=span.end), []
    for is_advised in (hours_on is not None, False):
        with closing(Plant(site, span.start, span.end - span.start, truth, False)) as plant:
            while plant.now < span.end:
                is_on = is_advised and plant.now.astimezone(site.zone).hour in hours_on
                plant.obey({"A": is_on, "B": False} if is_advised else {})
                plant.advance()
        runs.append(plant.history)
    run, edges_s = runs[0], np.arange(0, log.length_s + 1, SLOT_S)
    log.watched_s = log.advised_s = log.followed_s = log.length_s
    for pump, kw in zip(site.pumps, run.pump_kw.T, strict=True):
        log.settings[pump] = {int(t): float(p > 0) for t, p in zip(run.time_s, kw, strict=True)}
        log.known_s[pump] = log.length_s
    levels_m = np.interp(edges_s, run.time_s, run.level_m[:, 0])
    log.levels["Tower"] = {slot: (0, level_m) for slot, level_m in enumerate(levels_m)}
    if other_kw is not None:
        kws = (run.means(run.pump_kw, edges_s).sum(axis=1) + other_kw) * SLOT_S
        log.power["site"] = {slot: (SLOT_S, each) for slot, each in enumerate(kws)}
    return log, daily_savings(site, truth, span, runs, [True] * 300).total


def account(site, log, before=None):
    day, _ = account_for_day(SavingsRequest(site, log, before=before))
    return sum_up([day], site.currency).days[0]


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path)


@pytest.mark.parametrize(("hours_on", "sign"), [(CHEAP_HOURS, 1), (DEAR_HOURS, -1)])
def test_a_saving_or_a_loss_is_near_the_truth_from_levels_alone(site, hours_on, sign):
    log, true = lived_day(site, hours_on)
    row = account(site, log)
    assert (row.bill_basis, row.demand_basis) == ("modelled", "tank levels")
    assert sign * row.saving > 0
    assert row.saving_percent == pytest.approx(true.saving_percent, abs=NEAR_PERCENT)


@pytest.mark.parametrize("other_kw", [None, 0, 4])
def test_a_plant_on_its_own_controls_saves_nothing_however_wrong_the_model(site, other_kw):
    log, _ = lived_day(site, None, other_kw=other_kw)
    assert account(site, log).saving_percent == pytest.approx(0, abs=1)


def test_a_metered_bill_is_the_true_one_and_a_steady_load_adds_no_saving(site):
    log, true = lived_day(site, other_kw=0)
    row, with_load = account(site, log), account(site, lived_day(site, other_kw=5)[0])
    assert (row.bill_basis, row.cost) == ("metered", pytest.approx(true.cost, abs=0.02))
    assert row.saving == pytest.approx(true.saving, abs=NEAR_PERCENT / 100 * true.own_cost)
    assert with_load.energy_kwh == pytest.approx(row.energy_kwh + 5 * 24, abs=0.2)
    assert with_load.saving == pytest.approx(row.saving, abs=0.02)


def test_two_hours_that_the_model_misses_do_not_rescale_the_own_controls(site):
    log, _ = lived_day(site, other_kw=0)
    sound = account(site, log)
    for slot in range(18 * 4, 20 * 4):  # a pump runs unseen
        log.power["site"][slot] = log.power["site"][0]
    row = account(site, log)
    assert row.cost > sound.cost + 10
    assert row.saving == pytest.approx(sound.saving, rel=0.02)


def test_a_meter_in_the_wrong_unit_is_not_believed(site):
    log, _ = lived_day(site, other_kw=0)
    log.power["site"] = {slot: (s, 1000 * kws) for slot, (s, kws) in log.power["site"].items()}
    row = account(site, log)
    assert row.bill_basis == "modelled"
    assert "Check its unit" in row.notes[0]


def test_a_gauge_that_reads_high_for_hours_hardly_moves_the_saving(site):
    log, _ = lived_day(site)
    sound = account(site, log)
    for slot in range(36, 48):
        log.levels["Tower"][slot] = (0, log.levels["Tower"][slot][1] + 0.3)
    assert account(site, log).saving_percent == pytest.approx(sound.saving_percent, abs=4)


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_a_day_on_which_the_clocks_change_is_billed_whole(tmp_path, day, hours):
    site = make_site(tmp_path, "timezone = 'Europe/Berlin'")
    log, true = lived_day(site, day=day, other_kw=0)
    assert log.length_s == hours * 3600
    assert account(site, log).cost == pytest.approx(true.cost, abs=0.02)


def test_the_own_controls_go_on_from_their_own_levels_but_only_from_the_day_before(site):
    log, _ = lived_day(site)
    _, midnight = account_for_day(SavingsRequest(site, log))
    assert abs(midnight.own.levels_m["Tower"] - midnight.as_run.levels_m["Tower"]) > 0.1
    afresh = account(site, log)
    assert account(site, log, midnight) == afresh
    midnight.time, midnight.as_run.levels_m["Tower"] = log.start, 3.0
    midnight.own.levels_m["Tower"] = 5.5
    assert account(site, log, midnight).own_energy_kwh < 0.9 * afresh.own_energy_kwh


def test_the_own_controls_suffer_the_same_outage(site):
    log, _ = lived_day(site)
    sound = account(site, log)
    log.outages["A"] = [(16 * 3600, 20 * 3600)]
    row = account(site, log)
    assert row.own_cost < 0.9 * sound.own_cost
    assert "Out of service" in row.notes[0]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"shadow_s": 60}, "shadow mode"),
        ({"watched_s": 20 * 3600}, "only 20.0 of its 24 hours"),
        ({"advised_s": 0}, "No advice"),
        ({"levels": {"Tower": dict.fromkeys(range(40), (0, 3.0))}}, "levels of Tower"),
        ({"levels": {"Tower": dict.fromkeys(range(97), (0, 0.0))}}, "Tower ran empty"),
        ({"known_s": {"A": 3600, "B": 86400}}, "neither a reading nor advice for A"),
        ({"settings": {"A": {0: 0.0}, "B": {0: 0.0}}}, "cannot explain"),
        ({"outages": {"A": [(0, 86400)], "B": [(0, 86400)]}}, "would have let Tower run empty"),
    ],
)
def test_a_day_that_cannot_be_judged_is_left_out_with_the_reason(site, changes, reason):
    row = account(site, lived_day(site)[0].model_copy(update=changes))
    assert (row.saving, row.cost) == (None, None)
    assert reason in row.left_out


def test_a_fallback_price_bills_nothing(tmp_path, site):
    log, _ = lived_day(site)
    rows = "".join(f"{MONDAY + timedelta(hours=h):%Y-%m-%dT%H:%MZ},0.1\n" for h in range(12))
    (tmp_path / "prices.csv").write_text(f"time,price_per_kwh\n{rows}")
    short = replace(make_site(tmp_path, "tariff = 'prices.csv'"), fallback_price=0.2)
    assert "Prices are unknown" in account(short, log).left_out


def test_a_model_without_controls_is_no_yardstick(tmp_path, site):
    bare = make_site(tmp_path, CONTROLS="", STATUS="")
    assert "Add the real controls" in account(bare, lived_day(site)[0]).left_out


def test_a_demand_charge_is_billed_for_the_days_share_of_its_month(tmp_path):
    site = make_site(tmp_path, ENERGY="Global Efficiency 75\nGlobal Price 0.1\nDemand Charge 30")
    day, _ = account_for_day(SavingsRequest(site, lived_day(site)[0]))
    savings, (peak,) = sum_up([day], None), day.bills.peaks
    assert savings.days[0].demand_charge is None
    assert savings.total.demand_charge == pytest.approx(peak.cost / 30, abs=0.01)
    assert 20 < peak.cost / 30 < 40  # the kW of one pump


def test_sums_take_the_highest_peak_list_missed_days_and_count_no_day_twice():
    def day(month, number, peak, currency="EUR"):
        peaks = [DayPeak(charge=str(month), share=0.1, cost=peak, own_cost=50)]
        amounts = {"energy_kwh": 1, "own_energy_kwh": 1, "storage_adjustment": 1, "peaks": peaks}
        bills = DayBill(bill=10, own_bill=12, **amounts)
        return Day(day=date(2026, month, number), currency=currency, bills=bills)

    again = Day(day=date(2026, 6, 1), left_out="The clock was set back.")
    days = [day(5, 29, 9, "USD"), day(5, 31, 50), day(6, 1, 20), again, day(6, 2, 100)]
    savings = sum_up([*days, day(6, 2, 500)], "EUR")
    assert [(m.period, m.saving, m.days_left_out) for m in savings.months] == [
        ("2026-06", 2 * 3 + 0.2 * (50 - 100), 0),
        ("2026-05", 3, 2),
    ]
    assert savings.total.saving == -1
    assert savings.days[-2].left_out == "The service was not running."
