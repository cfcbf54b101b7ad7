"""Water age, against sums by hand."""

import math

import pytest

from scheduler_service.hydraulics.solving.water_age import water_age
from tests.support.sites import make_site

# 30 L/s flows steadily through the tower.
STEADY = {
    "JUNCTIONS": "Out 0 -30\nTown 10 29.9\nFarm 12 0.1",
    "STATUS": "A Closed\nB Closed",
    "CONTROLS": "",
    "TIMES": "Duration 24:00\nHydraulic Timestep 0:15",
    "QUALITY": "Well 900\nOut 900\nTower 900",
}


def hours(diameter_m, length_m, flow_lps):
    return math.pi / 4 * diameter_m**2 * length_m / flow_lps / 3.6


def test_steady_ages_are_volume_over_flow_even_where_a_pipe_takes_more_than_a_day(tmp_path):
    network = make_site(tmp_path, **STEADY).network
    age = water_age(network, network.inp)
    tower_h = hours(0.3, 1500, 30) + hours(18, 3, 30)
    assert age.has_settled
    assert age.tanks_h["Tower"] == pytest.approx(tower_h, rel=0.02)
    assert age.oldest_customer == "Farm"
    farm_h = tower_h + hours(0.25, 800, 30) + hours(0.2, 400, 0.1)
    assert age.oldest_customer_h == pytest.approx(farm_h, rel=0.02)


def test_a_day_that_ends_lower_does_not_drain_the_tank_as_it_repeats(tmp_path):
    falling = STEADY | {"JUNCTIONS": "Out 0 -28\nTown 10 20\nFarm 12 10"}
    network = make_site(tmp_path, **falling).network
    age = water_age(network, network.inp)
    assert age.has_settled
    assert hours(18, 2.3, 28) < age.tanks_h["Tower"] - hours(0.3, 1500, 28) < hours(18, 3.4, 28)


def test_standing_water_never_settles_and_the_limit_is_named(tmp_path):
    pipes = "Rise Out Tower 10 300 120 0 Open\nFeed Out Town 800 250 120 0 Open\n"
    pipes += "Lane Town Farm 400 200 120 0 Open"
    network = make_site(tmp_path, **STEADY | {"PIPES": pipes}).network
    age = water_age(network, network.inp, most_days=5)
    assert (age.stopped_by, age.days, age.oldest_customer) == ("day limit", 5, "Farm")
    assert age.tanks_h["Tower"] == pytest.approx(120, rel=0.01)
    assert water_age(network, network.inp, most_node_steps=1).stopped_by == "effort limit"
