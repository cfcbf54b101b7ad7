from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.solving.simulation import replay
from scheduler_service.simulation.plant.departures import (
    with_demand_bias,
    with_slow_pumps,
    with_tank_areas,
)
from scheduler_service.simulation.plant.faults import Burst, Trip
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import Truth
from scheduler_service.site.model import Window
from tests.support.sites import MONDAY, VILLAGE, make_site

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
OFF, ON = dict.fromkeys("AB", False), dict.fromkeys("AB", True)
AREA_M2 = np.pi * 81


def hours(start, end):
    return Window(MONDAY + start * HOUR, MONDAY + end * HOUR)


def run_until(plant, duration, advice):
    while plant.now < MONDAY + duration:
        plant.obey(advice)
        plant.advance()


def run_plant(site, truth, advice=None, duration=DAY, backstop=True):
    with closing(Plant(site, MONDAY, duration, truth, backstop)) as plant:
        run_until(plant, duration, advice or {})
        return plant.history, plant.backstop.interventions


def fall_m(site, truth, advice=OFF):
    run, _ = run_plant(site, truth, advice, 2 * HOUR)
    return run.level_m[0, 0] - run.level_m[-1, 0]


def test_without_advice_the_plant_is_the_model_on_its_own_controls(tmp_path):
    site = make_site(tmp_path)
    run, _ = run_plant(site, Truth(site.network))
    plain = replay(site.network, stage(site.network, Scenario(site.clock, MONDAY, 86400, 300)))
    assert run.integrate(run.pump_kw) == pytest.approx(plain.integrate(plain.pump_kw), rel=2e-3)
    assert run.level_m[-1] == pytest.approx(plain.level_m[-1], abs=0.01)


def test_a_pump_left_out_of_the_advice_goes_by_its_own_controls(tmp_path):
    site = make_site(tmp_path)
    run, _ = run_plant(site, Truth(site.network), {"A": False}, backstop=False)
    assert not run.pump_kw[:, 0].any()
    assert run.level_m.min() == pytest.approx(1.5, abs=0.05)  # B's control, to within a step


@pytest.mark.parametrize("advice", [OFF, ON])
def test_the_backstop_overrules_bad_advice(tmp_path, advice):
    site = make_site(tmp_path, "[tanks.Tower]\nmin_level = 1.5\nmax_level = 5")
    run, interventions = run_plant(site, Truth(site.network), advice)
    assert interventions > 0
    assert 1.1 < run.level_m.min() < run.level_m.max() < 5.5


@pytest.mark.parametrize(("advice", "limit_m"), [(OFF, 0), (ON, 6)])
def test_without_a_backstop_a_tank_empties_or_fills_and_recovers(tmp_path, advice, limit_m):
    site = make_site(tmp_path)
    with closing(Plant(site, MONDAY, 2 * DAY, Truth(site.network), backstop=False)) as plant:
        run_until(plant, DAY, advice)
        assert plant.levels_m["Tower"] == pytest.approx(limit_m, abs=0.05)
        plant.add_burst(Burst("Farm", 0.005, hours(24, 26)))
        run_until(plant, 2 * DAY, {})
        assert 1.5 < plant.levels_m["Tower"] < 4.1
        assert plant.backstop.interventions == 0


def test_a_pump_that_is_left_alone_with_an_empty_tank_draws_a_possible_power(tmp_path):
    site = make_site(tmp_path, PIPES=VILLAGE["PIPES"].replace("Feed Tower", "Feed Out"))
    thirsty = Truth(with_demand_bias(site.network, 19))
    run, _ = run_plant(site, thirsty, {"A": True, "B": False}, 6 * HOUR, backstop=False)
    assert run.level_m[-1, 0] == pytest.approx(0, abs=1e-3)
    assert run.pump_kw.max() <= 2 * site.network.pumps["A"].typical_kw


def test_trips_stop_their_pumps_and_bursts_lose_their_water(tmp_path):
    site = make_site(tmp_path)
    trips = [Trip(pump, hours(0, 2)) for pump in "AB"]
    bursts = [Burst("Town", 0.01, hours(0, 2)), Burst("Farm", 0.02, hours(1, 2))]
    broken = Truth(site.network, trips=trips, bursts=bursts)
    lost_m3 = (fall_m(site, broken, ON) - fall_m(site, Truth(site.network))) * AREA_M2
    assert lost_m3 == pytest.approx(144, abs=0.5)


def test_faults_added_on_the_way_act_as_those_given_in_advance(tmp_path):
    site = make_site(tmp_path)
    trip, burst = Trip("A", hours(9, 14)), Burst("Out", 0.01, hours(7, 12))
    scripted, _ = run_plant(site, Truth(site.network, trips=[trip], bursts=[burst]))
    with closing(Plant(site, MONDAY, DAY, Truth(site.network))) as plant:
        run_until(plant, 7 * HOUR, {})
        plant.add_burst(burst)
        run_until(plant, 9 * HOUR, {})
        plant.add_trip(trip)
        assert not plant.running["A"]
        run_until(plant, DAY, {})
        run = plant.history
    levels_m = np.interp(scripted.time_s, run.time_s, run.level_m[:, 0])
    assert levels_m == pytest.approx(scripted.level_m[:, 0], abs=0.005)


@pytest.mark.parametrize("kind", ["HEAD lift", "POWER 20"])
def test_a_worn_pump_is_the_models_at_a_lower_speed(tmp_path, kind):
    site = make_site(tmp_path, PUMPS=f"A Well Out {kind}\nB Well Out HEAD lift")
    slowed = replace(site, pumps=site.pumps | {"A": replace(site.pumps["A"], speed=0.96)})
    new, worn, slow = (
        run_plant(of, Truth(network), {"A": True, "B": False}, HOUR)[0].pump_flow_m3s[0, 0]
        for of, network in (
            (site, site.network),
            (site, with_slow_pumps(site.network, 0.04)),
            (slowed, site.network),
        )
    )
    assert worn == pytest.approx(slow, rel=1e-3)
    assert worn < 0.95 * new


@pytest.mark.parametrize("tank", ["Tower 45 3 0 6 18 0", "Tower 45 3 0 6 18 0 bowl"])
def test_biased_demand_and_a_wrong_area_change_how_fast_a_tank_falls(tmp_path, tank):
    site = make_site(tmp_path, TANKS=tank, CURVES="lift 50 48\nbowl 0 0\nbowl 6 1500")
    modelled_m = fall_m(site, Truth(site.network))
    thirsty = Truth(with_demand_bias(site.network, 0.05))
    narrow = Truth(with_tank_areas(site.network, {"Tower": 0.8}))
    assert fall_m(site, thirsty) == pytest.approx(1.05 * modelled_m, rel=1e-3)
    assert fall_m(site, narrow) == pytest.approx(modelled_m / 0.8, rel=1e-3)
