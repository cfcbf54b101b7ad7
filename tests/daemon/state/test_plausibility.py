from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.daemon.jobs.demand_forecast import forecast_demand
from scheduler_service.daemon.state.outlook.metered_demand import MeteredDemand
from scheduler_service.daemon.state.outlook.plausibility import forecast_doubt, price_doubt
from scheduler_service.hydraulics.analysis.balance import balance_areas
from scheduler_service.planning.formulation.conditions import Forecast
from tariffs.prices import Price
from tests.support.sites import MONDAY, make_site

HOUR = timedelta(hours=1)
DAY = [0.08] * 7 + [0.15] * 9 + [0.3] * 4 + [0.15] * 4


def hourly(values):
    return [Price(MONDAY + n * HOUR, MONDAY + (n + 1) * HOUR, v) for n, v in enumerate(values)]


def metered(site, m3s):
    (area,) = balance_areas(site.network, {"Rise"})
    return MeteredDemand(["Rise"], MONDAY - 48 * HOUR, {area: np.full(48, m3s)})


@pytest.mark.parametrize(
    ("values", "is_flow", "word"),
    [
        ((0.03e-3,) * 24, True, "m³/s"),
        ((0.03 * 3.6,) * 24, True, "m³/h"),
        ((0.03 * 15.85,) * 24, True, "gpm"),
        ((0.03,) * 24 + (0.03 * 86.4,) * 24, True, "m³/d"),
        ((0.0,) * 24, True, "none of"),
        ((105.0,) * 24, False, "per cent"),
    ],
)
def test_a_wrong_forecast_is_named_with_its_likely_unit(tmp_path, values, is_flow, word):
    forecast = Forecast(None, MONDAY, 3600, values, is_flow)
    assert word in forecast_doubt(make_site(tmp_path), forecast, None, MONDAY)


@pytest.mark.parametrize(
    "values", [(0.07,) * 24, (0.012,) * 24, (0.008,) * 3, (0.03,) * 20 + (0.2,) * 6]
)
def test_a_heat_wave_a_holiday_a_night_and_a_fire_are_believed(tmp_path, values):
    forecast = Forecast(None, MONDAY, 3600, values, True)
    assert forecast_doubt(make_site(tmp_path), forecast, None, MONDAY) is None


def test_a_forecast_that_the_meters_bear_out_is_believed_against_the_model(tmp_path):
    site, forecast = make_site(tmp_path), Forecast(None, MONDAY, 3600, (0.12,) * 24, True)
    assert forecast_doubt(site, forecast, None, MONDAY)
    assert forecast_doubt(site, forecast, metered(site, 0.11), MONDAY) is None


def test_meters_in_the_wrong_unit_make_no_forecast(tmp_path):
    site = make_site(tmp_path)
    demand = forecast_demand(site, [], metered(site, 0.03 * 3.6), False, MONDAY)
    assert (demand.forecasts, "m³/h" in demand.meter_problem) == ([], True)


@pytest.mark.parametrize(("factor", "word"), [(100, "pence"), (1000, "MWh"), (0.001, "per Wh")])
def test_prices_in_the_wrong_unit_are_named(factor, word):
    assert word in price_doubt(hourly(factor * price for price in DAY), hourly(DAY))


@pytest.mark.parametrize(
    "day",
    [
        [-0.5] * 8 + DAY[8:],
        [-0.02] * 24,
        [0.0] * 24,
        DAY[:14] + [9.0] * 10,
        [9.0] * 5,
        [8 * price for price in DAY],
    ],
)
def test_negative_prices_and_spikes_are_believed(day):
    assert price_doubt(hourly(day), hourly(DAY)) is None


def test_right_prices_are_believed_after_wrong_ones():
    assert price_doubt(hourly(DAY), hourly(100 * price for price in DAY)) is None
