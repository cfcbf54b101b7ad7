"""The billing of plans and backtests, held to NREL's PySAM on made-up URDB rates."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from PySAM import Utilityrate5
from PySAM.UtilityRateTools import URDBv8_to_ElectricityRates

from scheduler_service.hydraulics.solving.simulation import History
from scheduler_service.planning.formulation.billing import BillingNews, build_billing
from tests.support.sites import make_site

NEW_YEAR = datetime(2018, 1, 1, tzinfo=UTC)  # SAM's year starts on a Monday and has 365 days
STEP = timedelta(minutes=15)
STEPS = 365 * 96
TOLERANCE = 1e-6  # dollars, on bills of thousands

WINTER, SUMMER = [0] * 7 + [1] * 14 + [0] * 3, [0] * 8 + [1] * 4 + [2] * 6 + [1] * 3 + [0] * 3
WEEKDAYS, WEEKENDS = [WINTER] * 5 + [SUMMER] * 4 + [WINTER] * 3, [[0] * 24 for _ in range(12)]


def structure(*periods, limits=(), **more):
    """Each period is the prices of its tiers."""
    ends = [*({"max": limit} for limit in limits), {}]
    return [
        [{"rate": p, "adj": 0.003, **end, **more} for p, end in zip(prices, ends, strict=True)]
        for prices in periods
    ]


ENERGY = {
    "energyratestructure": structure([0.05], [0.09], [0.21]),
    "energyweekdayschedule": WEEKDAYS,
    "energyweekendschedule": WEEKENDS,
}
FLAT = {
    "flatdemandstructure": structure([6], [11]),
    "flatdemandmonths": [0] * 5 + [1] * 4 + [0] * 3,
}
TIMED = {
    "demandratestructure": structure([1], [4], [15]),
    "demandweekdayschedule": WEEKDAYS,
    "demandweekendschedule": WEEKENDS,
}
BLOCKS = ([0.05, 0.07, 0.04], [0.09, 0.13, 0.06], [0.21, 0.3, 0.1])
ENERGY_TIERS = {"energyratestructure": structure(*BLOCKS, limits=(20_000, 45_000), unit="kWh")}
FLAT_TIERS = {"flatdemandstructure": structure([6, 9, 3], [11, 14, 7], limits=(60, 150))}
RANGE = {"lookbackpercent": 0.8, "lookbackrange": 4}
RATES = {
    "time of use": ENERGY,
    "demand": ENERGY | FLAT | TIMED,
    "energy tiers": ENERGY | ENERGY_TIERS,
    "daily tiers": ENERGY
    | {"energyratestructure": structure(*BLOCKS, limits=(700, 1500), unit="kWh daily")},
    "demand tiers": ENERGY
    | FLAT
    | FLAT_TIERS
    | TIMED
    | {"demandratestructure": structure([1, 2], [4, 3], [15, 19], limits=(120,))},
    "free first tier": ENERGY
    | FLAT
    | {"flatdemandstructure": [[{"rate": 0, "max": 50}, {"rate": 7}]] * 2},
    "lookback range": ENERGY | FLAT | RANGE,
    "lookback months": ENERGY
    | FLAT
    | {"lookbackpercent": 0.9, "lookbackmonths": [m in (0, 3) for m in range(12)]},
    "ratchet by month": ENERGY
    | FLAT
    | {"demandratchetpercentage": [0.3, 0.5, 0, 0.7, 0.85] + [0.6] * 7},
    "everything": ENERGY | ENERGY_TIERS | FLAT | FLAT_TIERS | TIMED | RANGE,
}


def step_of(month, day=1):
    return (NEW_YEAR.replace(month=month, day=day) - NEW_YEAR) // STEP


def sam(rate, load_kw):
    """The solved model. Its own converter reads the rate, but for the ratchet's table."""
    inputs = URDBv8_to_ElectricityRates(json.loads(json.dumps(rate)))
    percents = [100 * share for share in rate.get("demandratchetpercentage", [])] or [
        100 * rate.get("lookbackpercent", 0) * counts
        for counts in rate.get("lookbackmonths", [1] * 12)
    ]
    if any(percents):
        # The converter skips demandratchetpercentage, gives all months one row, and leaves out
        # the month's own peak.
        inputs |= {
            "ur_enable_billing_demand": 1,
            "ur_billing_demand_minimum": 0,
            "ur_billing_demand_lookback_period": rate.get("lookbackrange", 11),
            "ur_billing_demand_lookback_percentages": [[percent, 1] for percent in percents],
            "ur_dc_billing_demand_periods": [[1, 1]],
            "ur_yearzero_usage_peaks": [0] * 12,
        }
    model = Utilityrate5.new()
    model.ElectricityRates.assign(inputs | {"rate_escalation": [0]})
    model.Lifetime.assign(
        {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0}
    )
    model.SystemOutput.assign({"gen": [0] * STEPS, "degradation": [0]})
    model.Load.load = load_kw.tolist()
    model.execute()
    return model.Outputs.export()


def sam_bill(rate, load_kw, months):
    """Energy and demand charges. SAM would ratchet time-of-use demand too, so that goes apart."""
    untimed = sam({k: v for k, v in rate.items() if k not in TIMED}, load_kw)
    demand = np.array(untimed["year1_monthly_dc_fixed_without_system"])
    if "demandratestructure" in rate:
        timed = sam(ENERGY | {key: rate[key] for key in TIMED}, load_kw)
        demand += timed["year1_monthly_dc_tou_without_system"]
    energy = np.array(untimed["year1_monthly_ec_charge_without_system"])
    return np.array([energy[months].sum(), demand[months].sum()])


def seeded_kw(seed):
    """Two pumps. Each month has its own size, so that a ratchet on the wrong month shows."""
    size = np.repeat(
        [1.5, 1.9, 1.7, 1.2, 1.6, 1, 1.5, 1, 1, 1, 1, 1],
        np.diff([*map(step_of, range(1, 13)), STEPS]),
    )
    return np.random.default_rng(seed).uniform(0, 90, (STEPS, 2)) * size[:, None]


def our_bill(folder, rate, pump_kw, first, last, meter=""):
    (folder / "rate.json").write_text(json.dumps(rate))
    earlier = ", ".join(
        f"2018-{month:02} = {pump_kw[step_of(month) : step_of(month + 1)].sum(axis=1).max()}"
        for month in range(1, (NEW_YEAR + first * STEP).month)
    )
    site = make_site(
        folder, f"tariff = 'rate.json'\n[meters.site]\nearlier_peaks_kw = {{{earlier}}}\n{meter}"
    )
    billing, _ = build_billing(site, NEW_YEAR + first * STEP, (last - first) * 900, BillingNews())
    unused = dict.fromkeys(History.__dataclass_fields__)
    run = History(
        **unused
        | {"time_s": np.arange(last - first + 1) * 900, "pump_kw": pump_kw[first : last + 1]}
    )
    bill = billing.bill(run)
    return [bill.energy, bill.demand_charge]


def until(step, load_kw):
    return np.where(np.arange(STEPS) < step, load_kw, 0)


def added_by(rate, load_kw, first, last, months):
    """What the load from `first` to `last` adds to SAM's bills. A ratchet's floor is due anyway."""
    before, after = (sam_bill(rate, until(step, load_kw), months) for step in (first, last))
    return after - before


@pytest.mark.parametrize(("seed", "name"), list(enumerate(RATES)))
def test_a_month_is_billed_as_pysam_bills_it(tmp_path, seed, name):
    pump_kw, span = seeded_kw(seed), (step_of(7), step_of(8))
    theirs = added_by(RATES[name], pump_kw.sum(axis=1), *span, [6])
    assert our_bill(tmp_path, RATES[name], pump_kw, *span) == pytest.approx(theirs, abs=TOLERANCE)
    assert theirs[0] > 1000 and (theirs[1] > 100) == ("flatdemandmonths" in RATES[name])


def test_a_runs_own_peak_ratchets_its_next_month_across_a_change_of_season(tmp_path):
    rate = RATES["everything"] | {"lookbackrange": 2}
    pump_kw, span = seeded_kw(20), (step_of(5), step_of(7))
    theirs = added_by(rate, pump_kw.sum(axis=1), *span, [4, 5])
    assert our_bill(tmp_path, rate, pump_kw, *span) == pytest.approx(theirs, abs=TOLERANCE)


def test_a_day_that_crosses_a_tier_costs_what_it_adds_to_the_month(tmp_path):
    rate, pump_kw = ENERGY | ENERGY_TIERS | FLAT | FLAT_TIERS, seeded_kw(21)
    month, first, last = step_of(6), step_of(6, 19), step_of(6, 20)
    pump_kw[first + 50] = 120
    load_kw = pump_kw.sum(axis=1) + 12
    assert load_kw[month:first].sum() / 4 < 45_000 < load_kw[month:last].sum() / 4
    moments = [NEW_YEAR + n * STEP for n in range(month, first)]
    periods = [SUMMER[moment.hour] if moment.weekday() < 5 else 0 for moment in moments]
    meter = (
        f"other_load_kw = 12\npeak_so_far_kw = {load_kw[month:first].max()}\n"
        f"energy_so_far_kwh = {np.bincount(periods, load_kw[month:first] / 4).tolist()}"
    )
    pumps_off_kw = np.where(np.arange(STEPS) < first, load_kw, 12)
    off, on = (sam_bill(rate, until(last, kw), [5]) for kw in (pumps_off_kw, load_kw))
    assert our_bill(tmp_path, rate, pump_kw, first, last, meter) == pytest.approx(
        on - off, abs=TOLERANCE
    )
