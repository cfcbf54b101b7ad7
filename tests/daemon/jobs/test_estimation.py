"""What the daemon works out for itself: demand, its error, and how valves stand."""

from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.jobs.valve_states import infer_states
from scheduler_service.daemon.state.equipment.valves import RecentOperation
from scheduler_service.daemon.state.outlook.hourly import HourLog
from scheduler_service.hydraulics.analysis.balance import balance_areas
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import steady_truth
from tests.support.sites import MONDAY, VILLAGE, make_site

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


def after_two_days(site, workers, *inputs):
    """The plant draws a fifth more than its model says."""
    truth, search_options = (
        steady_truth(site, MONDAY, 48 * HOUR, 1.2),
        SearchOptions(max_evaluations=60, time_limit_s=200),
    )
    with (
        closing(Plant(site, MONDAY, 48 * HOUR, truth)) as plant,
        closing(OfflineDaemon(site, MONDAY, search_options, InlinePlanner(workers))) as daemon,
    ):
        for given in inputs:
            daemon.controller.handle(given)
        while plant.now < MONDAY + 48 * HOUR:
            daemon.drive(plant, Instruments(site))
        return daemon.controller.plan, daemon.controller.state.forecast_scores


def drawn_m3(plan):
    levels_m = plan.tanks["Tower"].level_m
    return sum(p.volume_m3 for p in plan.pumps.values()) - (levels_m[-1] - levels_m[0]) * np.pi * 81


@pytest.mark.long
def test_demand_is_learnt_from_inflow_less_storage(tmp_path, workers):
    plan, record = after_two_days(make_site(tmp_path, "[service]\nreplan_every = '3h'"), workers)
    modelled_m3 = 3.6 * (20 * 24.5 + 10 * 24)
    assert record.source == "history"
    assert drawn_m3(plan) == pytest.approx(1.2 * modelled_m3, rel=0.04)
    assert "forecast from 1." in " ".join(plan.warnings)


@pytest.mark.long
def test_an_incoming_forecast_is_scored_and_its_error_sets_the_margin(tmp_path, workers):
    too_low = Forecast(None, MONDAY, 4 * 86400, (1.1,), is_flow=False)
    plan, record = after_two_days(
        make_site(tmp_path, "[service]\nreplan_every = '3h'"), workers, too_low
    )
    assert record.source == "incoming"
    assert record.error(is_incoming=True) == pytest.approx(0.1 / 1.1, abs=0.005)
    assert plan.demand_margin.percent in (9, 4.5)  # half, where the published runs are kept


def test_meters_cut_the_network_into_areas(tmp_path):
    network = make_site(tmp_path).network
    assert balance_areas(network, {"A"}) == []
    tower, farm = sorted(balance_areas(network, {"Rise", "Lane"}), key=lambda area: not area.tanks)
    assert (tower.junctions, tower.inflows) == ({"Town"}, (("Lane", -1), ("Rise", 1)))
    assert (farm.junctions, farm.inflows) == ({"Farm"}, (("Lane", 1),))


def test_an_hour_with_a_long_silence_is_left_out():
    log, flows = HourLog(), {0: 1, 20: 1, 45: 5, 65: 2, 115: 2, 130: 2}
    readings = (Reading("flow", "A", flow, MONDAY + n * MINUTE) for n, flow in flows.items())
    hours = [hour for reading in readings for hour in log.note(reading, 1800)]
    assert [(hour.time, hour.value) for hour in hours] == [(MONDAY, 2)]


@pytest.mark.parametrize(("level_now_m", "state"), [(2.75, "OPEN"), (3.0, "CLOSED")])
def test_a_level_switched_valve_is_known_by_how_its_tank_moves(tmp_path, level_now_m, state):
    site = make_site(
        tmp_path,
        RESERVOIRS="Well 5\nOther 40",
        PIPES=f"{VILLAGE['PIPES']}\nLink Other Town 900 200 120 0 Open",
        CONTROLS="LINK Feed OPEN IF NODE Tower ABOVE 5\nLINK Feed CLOSED IF NODE Tower BELOW 1",
    )
    recent = RecentOperation(
        MONDAY, 1800, {"Tower": 3.0}, {"Tower": level_now_m}, {"A": [], "B": []}
    )
    for believed in ("OPEN", "CLOSED"):
        assert infer_states(site, recent, {"Feed": believed}, []) == {"Feed": state}
