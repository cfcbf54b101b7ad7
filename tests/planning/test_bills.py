from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.errors import InputError
from scheduler_service.planning.formulation.billing import BillingNews, build_billing
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator
from scheduler_service.planning.results.write_up import cost_of
from scheduler_service.planning.verify import verify
from tests.support.sites import MONDAY, make_problem, make_site, schedule_of

NIGHT = "[[bands]]\nhours = '00:00-08:00'\nprice_per_kwh = 0.02\n[[bands]]\nprice_per_kwh = 0.2\n"
PEAKY = "tariff = 'peak.toml'\n[tanks.Tower]\ninitial_level = 1\n"


def write_tariff(folder, charge, top=""):
    (folder / "peak.toml").write_text(
        f"{top}\n{NIGHT}[[demand_charges]]\nname = 'peak'\n{charge}\n"
    )


@pytest.mark.parametrize("algorithm", ["auto", "ga", "bitabc"])
@pytest.mark.long
def test_the_peak_is_flattened_only_where_that_pays(tmp_path, solve, algorithm):
    def peak_kw(price, settings=""):
        write_tariff(tmp_path, f"price_per_kw = {price}")
        plan = solve(make_site(tmp_path, PEAKY + settings), 4000, algorithm)
        (peak,) = plan.meters["site"].demand_charges
        assert plan.feasible
        assert plan.cost.demand_charge == pytest.approx(
            price * max(0, peak.peak_kw - peak.so_far_kw), abs=0.01
        )
        assert plan.cost.total == pytest.approx(plan.cost.energy + plan.cost.demand_charge)
        return peak.peak_kw

    assert peak_kw(10) < 35  # one pump
    assert peak_kw(0.01) > 50
    assert peak_kw(10, "[meters.site]\npeak_so_far_kw = 70") > 50


@given(
    st.lists(st.booleans(), min_size=24, max_size=24),
    st.sampled_from(["5min", "30min", "2h"]),
    st.sampled_from([0, 10]),
)
def test_the_search_and_the_final_bill_agree(tmp_path_factory, bits, window, minute):
    folder = tmp_path_factory.mktemp("site")
    write_tariff(
        folder, f"price_per_kw = 3\nwindow = '{window}'\nhours = '04:00-12:00'\nperiod = 'day'"
    )
    settings = (
        "tariff = 'peak.toml'\n[planning]\nhorizon = '6h'\nstep = '30min'\n[meters.site]\n"
        f"peak_so_far_kw = 20\nother_load_kw = {list(range(24))}\n"
        "[carbon]\ng_per_kwh = 200\nprice_per_tonne = 80"
    )
    problem = make_problem(
        folder, settings, MONDAY + timedelta(hours=2, minutes=minute), TANKS="Tower 45 3 0 6 30 0"
    )
    schedule = np.array(bits, dtype=np.uint8).reshape(2, 12)
    bill = cost_of(problem, verify(problem, schedule))
    assert Evaluator(problem).simulate(schedule).objective == pytest.approx(bill.total, abs=1e-3)


def test_a_demand_charge_averages_over_its_window_and_adds_other_load(tmp_path):
    write_tariff(tmp_path, "price_per_kw = 10\nwindow = '1h'")
    settings = "tariff = 'peak.toml'\n[planning]\nhorizon = '2h'\nstep = '15min'\n"
    problem = make_problem(
        tmp_path, f"{settings}[meters.site]\nother_load_kw = 5\npeak_so_far_kw = 8"
    )
    result = verify(problem, schedule_of("...###..", "........"))
    second_hour = (result.trace.time_s >= 3600) & (result.trace.time_s < 5400)
    half_an_hour_kw = result.trace.pump_kw[second_hour, 0].mean()
    assert cost_of(problem, result).demand_charge == pytest.approx(
        10 * (half_an_hour_kw / 2 + 5 - 8)
    )


def test_a_new_billing_period_starts_from_no_peak(tmp_path):
    write_tariff(tmp_path, "price_per_kw = 10", "billing_day = 2\ntimezone = 'Europe/Berlin'")
    site = make_site(tmp_path, "tariff = 'peak.toml'\n[meters.site]\npeak_so_far_kw = {peak = 60}")
    old, new = build_billing(site, MONDAY, 86400, BillingNews())[0].peaks
    assert (old.so_far_kw, new.so_far_kw) == (60, 0)
    assert new.period_start == MONDAY + timedelta(hours=22)
    assert (np.isfinite(old.other_kw).sum(), np.isfinite(new.other_kw).sum()) == (88, 8)


def test_each_meter_bills_its_own_pumps(tmp_path, solve):
    write_tariff(tmp_path, "price_per_kw = 50")
    plan = solve(make_site(tmp_path, "[meters.annex]\npumps = ['B']\ntariff = 'peak.toml'"), 600)
    assert {name: meter.pumps for name, meter in plan.meters.items()} == {
        "annex": ["B"],
        "site": ["A"],
    }
    assert plan.feasible
    assert not plan.pumps["B"].runs


def test_the_models_own_demand_charge_is_billed_once(tmp_path, solve):
    plan = solve(make_site(tmp_path, ENERGY="Global Price 0.1\nDemand Charge 10"))
    highest_kw = np.sum([pump.power_kw for pump in plan.pumps.values()], axis=0).max()
    assert plan.cost.demand_charge == pytest.approx(10 * highest_kw, rel=0.02)


def test_carbon_is_reported_and_moves_the_plan_once_it_has_a_price(tmp_path, solve):
    rows = "".join(f"2026-06-01T{h:02}:00Z,{900 if h < 12 else 50}\n" for h in range(24))
    (tmp_path / "grid.csv").write_text(f"time,Intensity (gCO2/kWh)\n{rows}")
    carbon = "[carbon]\ng_per_kwh = 'grid.csv'\nprice_per_tonne = "
    free, priced = (solve(make_site(tmp_path, f"{carbon}{price}"), 600) for price in (0, 2000))
    hourly_kwh = np.sum([pump.power_kw for pump in free.pumps.values()], axis=0)
    assert free.carbon_kg == pytest.approx(hourly_kwh @ np.repeat([0.9, 0.05], 12), rel=1e-3)
    assert priced.carbon_kg < 0.7 * free.carbon_kg
    assert (free.cost.carbon, priced.cost.carbon) == pytest.approx(
        (0, 2 * priced.carbon_kg), abs=0.01
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("[meters.a]\npumps = ['A']\n[meters.b]\npumps = ['A']", "already on meter a"),
        ("[meters.a]\npumps = ['C']", "no pump 'C'"),
        ("[meters.a]\nother_load_kw = 3", "has no pumps"),
        ("[meters.site]\nother_load_kw = [1, 2]", "24, 48 or 96"),
        ("[meters.site]\npeak_so_far_kw = {peek = 1}", "no demand charge 'peek'"),
    ],
)
def test_faulty_meters_are_named(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        make_site(tmp_path, settings)
