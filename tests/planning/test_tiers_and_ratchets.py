"""Tiers and ratchets in a plan: the history that they need, and what is said without it."""

import json
from datetime import timedelta

import pytest

from connectors.errors import InputError
from scheduler_service.planning.formulation.billing import BillingNews, build_billing
from tests.support.sites import MONDAY, make_site

MID_JUNE = MONDAY + timedelta(days=14)
TIERED = {"energyratestructure": [[{"rate": 0.1, "max": 100}, {"rate": 0.3}]]}
RATCHETED = {
    "energyratestructure": [[{"rate": 0.1}]],
    "flatdemandstructure": [[{"rate": 10, "max": 50}, {"rate": 4}]],
    "demandwindow": 15,
    "lookbackpercent": 0.8,
    "lookbackrange": 2,
}
BY_NIGHT_AND_DAY = {
    "energyratestructure": [*TIERED["energyratestructure"], [{"rate": 0.2}]],
    "energyweekdayschedule": [[0] * 12 + [1] * 12] * 12,
    "energyweekendschedule": [[0] * 12 + [1] * 12] * 12,
}


def site_on(folder, rate, meter="", tariff="rate.json"):
    (folder / "rate.json").write_text(json.dumps(rate))
    return make_site(folder, f"tariff = '{tariff}'\n[meters.site]\n{meter}")


def billing_of(site, start=MID_JUNE, peaks_kw=None):
    billing, notes = build_billing(site, start, 86400, BillingNews(peaks_kw=peaks_kw))
    return billing, " ".join(notes)


def test_a_plan_reports_the_cost_of_every_tier_that_it_reaches(tmp_path, solve):
    demand = {"flatdemandstructure": [[{"rate": 2, "max": 10}, {"rate": 5}]]}
    plan = solve(site_on(tmp_path, TIERED | demand), 300)
    meter = plan.meters["site"]
    assert plan.cost.energy == pytest.approx(10 + 0.3 * (plan.energy_kwh - 100), abs=0.01)
    assert meter.energy_cost == pytest.approx(plan.cost.energy)
    peak_kw = meter.demand_charges[0].peak_kw
    assert plan.cost.demand_charge == pytest.approx(20 + 5 * (peak_kw - 10), abs=0.01)


def test_the_search_sees_the_tier_in_force_and_the_first_again_in_a_new_month(tmp_path):
    (tmp_path / "lossy.toml").write_text("prices = 'rate.json'\nprice_factor = 2\nbilling_day = 16")
    site = site_on(tmp_path, TIERED, "energy_so_far_kwh = 500", "lossy.toml")
    billing, said = billing_of(site, MID_JUNE + timedelta(hours=12))
    assert billing.prices.per_kw([0, 43200, 86400])[:, 0] / 12 == pytest.approx([0.6, 0.2])
    assert not said


def test_the_ratchets_floor_is_the_peak_so_far_and_chooses_the_tier(tmp_path):
    history = "peak_so_far_kw = 30\nearlier_peaks_kw = {2026-03 = 900, 2026-04 = 100, 2026-05 = 70}"
    billing, said = billing_of(site_on(tmp_path, RATCHETED, history))
    assert [(peak.so_far_kw, peak.per_kw) for peak in billing.peaks] == [(80, 4)]
    assert not said


def test_this_months_peak_so_far_ratchets_the_next(tmp_path):
    site = site_on(tmp_path, RATCHETED, "peak_so_far_kw = 200")
    billing, _ = billing_of(site, MONDAY + timedelta(days=29, hours=12))
    assert [peak.so_far_kw for peak in billing.peaks] == [200, 160]


def test_the_daemons_own_peak_of_last_month_counts_but_is_not_trusted(tmp_path):
    may = {("site", "flat demand 1", MONDAY.replace(month=5)): 100.0}
    billing, said = billing_of(site_on(tmp_path, RATCHETED), peaks_kw=may)
    assert billing.peaks[0].so_far_kw == 80
    assert "2026-05" in said


@pytest.mark.parametrize(
    ("rate", "meter", "peaks_kw", "warning"),
    [
        (TIERED, "", None, "Set energy_so_far_kwh under [meters.site]"),
        (TIERED, "energy_so_far_kwh = 5", {}, "daemon does not count"),
        (BY_NIGHT_AND_DAY, "energy_so_far_kwh = 5", None, "even load"),
        (RATCHETED, "earlier_peaks_kw = {2026-05 = 70}", None, "lacks the peaks of 2026-04,"),
        (RATCHETED, "earlier_peaks_kw = {2026-05 = 70}", None, "No peak so far"),
        (RATCHETED | {"flatdemandstructure": []}, "", None, "only on a monthly flat demand"),
        (TIERED | {"flatdemandstructure": [[{"max": 9}, {"rate": 2}]]}, "", None, "No peak so far"),
        (RATCHETED | {"lookbackpercent": 0}, "", None, "no lookbackpercent"),
        (RATCHETED | {"demandratestructure": [[{"rate": 1}]]}, "", None, "not to time-of-use"),
        (TIERED | {"demandratestructure": [[{"rate": -1}]]}, "", None, "credit of demand period 1"),
        ({"energyratestructure": [[{"rate": 1}, {"rate": 2}]]}, "", None, "lack a max"),
        (
            {"energyratestructure": [[{"rate": 1, "max": 200, "unit": "kWh/kW"}, {"rate": 2}]]},
            "",
            None,
            "in kWh/kW, which is not modelled",
        ),
    ],
)
def test_what_is_unknown_or_not_modelled_is_said(tmp_path, rate, meter, peaks_kw, warning):
    assert warning in billing_of(site_on(tmp_path, rate, meter), peaks_kw=peaks_kw)[1]


@pytest.mark.parametrize(
    ("rate", "meter", "message"),
    [
        (BY_NIGHT_AND_DAY, "energy_so_far_kwh = [1, 2, 3]", "3 figures for the rate's 2"),
        (TIERED, "energy_so_far_kwh = -1", "should be kWh"),
        (RATCHETED, "earlier_peaks_kw = {May = 1}", "like {2026-04 = 380"),
        (RATCHETED | {"lookbackmonths": [True]}, "", "lookbackmonths should list 12"),
        (RATCHETED | {"lookbackpercent": "most"}, "", "lookbackpercent should hold numbers"),
        (RATCHETED | {"lookbackrange": -1}, "", "lookbackrange should be whole months"),
    ],
)
def test_faulty_history_and_ratchets_are_named(tmp_path, rate, meter, message):
    with pytest.raises(InputError, match=message):
        site_on(tmp_path, rate, meter)
