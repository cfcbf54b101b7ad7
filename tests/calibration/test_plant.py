"""A fit puts an error in the pumps, tanks or sensors where it belongs."""

from dataclasses import replace

import numpy as np
import pytest

from scheduler_service.calibration.calibrator import calibrate
from scheduler_service.calibration.fitting.fitter import FitOptions
from scheduler_service.calibration.judging.level_forecast import level_errors_m
from scheduler_service.calibration.readings.boundary import find_boundary
from scheduler_service.calibration.readings.set_points import with_tied_links
from scheduler_service.hydraulics.editing import plant as editing
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.simulation.plant import departures
from scheduler_service.site.load import load_site
from tests.support.twins import DAY, record, with_roughness

DAY_S = 86_400
HILL = {
    "JUNCTIONS": "Out 0 0\nMid 10 6 day\nTown 20 20 day\nGate 10 0\nLow 0 0\nDale 0 8 day",
    "RESERVOIRS": "Well 5",
    "TANKS": "Tank 60 3 0 7 16 0",
    "PIPES": "Rise Out Mid 1500 250 120\nMain Mid Town 1200 250 120\nUp Town Tank 600 250 120\n"
    "Spur Mid Gate 200 150 120\nDown Low Dale 800 150 120",
    "PUMPS": "A Well Out HEAD c\nB Well Out HEAD c",
    "VALVES": "V Gate Low 150 PRV 35",
    "CURVES": "c 0 90\nc 40 72\nc 70 40",
    "PATTERNS": f"day {DAY}",
    "CONTROLS": "LINK A OPEN IF NODE Tank BELOW 3.5\nLINK A CLOSED IF NODE Tank ABOVE 5\n"
    "LINK B OPEN IF NODE Tank BELOW 3.3\nLINK B CLOSED IF NODE Tank ABOVE 4.2",
    "ENERGY": "Global Efficiency 75\nGlobal Price 0.2",
    "TIMES": "Duration 24:00",
    "OPTIONS": "Units LPS\nAccuracy 0.00001",
}
STATES = [("level", "Tank"), ("pump", "A"), ("pump", "B")]
GAUGES = [("pressure", name) for name in ("Out", "Mid", "Town", "Dale")]
METER = ("flow", "Rise")


def hill(folder, settings="", **sections):
    text = "".join(f"[{name}]\n{body}\n\n" for name, body in (HILL | sections).items())
    (folder / "hill.inp").write_text(text + "[END]\n")
    (folder / "hill.toml").write_text(f"network = 'hill.inp'\n{settings}")
    return load_site(folder / "hill.toml")


def readings(site, real, sensors):
    truth = record(site, real, 72, 900, ["Rise"])
    return truth, truth.until(2 * DAY_S).measure(sensors, pressure_sd_m=0.03, flow_sd=0.01)


def fit(site, measured):
    return calibrate(site, measured, FitOptions())


def third_day_error_m(site, network, truth):
    return level_errors_m(site, network, truth.logged_exactly(), 2 * DAY_S)["Tank"]


def with_wear(network, **wear):
    return parse_network(editing.with_pump_wear(network, network.inp, wear))


@pytest.mark.parametrize("sensors", [GAUGES, [METER]], ids=["pressures", "levels and one flow"])
def test_worn_pumps_are_not_taken_for_rough_pipes(tmp_path, sensors):
    site = hill(tmp_path)
    truth, measured = readings(
        site, departures.with_slow_pumps(site.network, 0.05), STATES + sensors
    )
    calibrated = fit(site, measured)
    fitted, result = parse_network(calibrated.model.inp), calibrated.result
    assert third_day_error_m(site, site.network, truth) > 0.5
    assert third_day_error_m(site, fitted, truth) < 0.15
    assert [pipe.roughness for pipe in fitted.pipes.values()] == pytest.approx([120] * 5, rel=0.05)
    assert result.levels_ahead.rmse_after_m < result.levels_ahead.rmse_before_m / 3
    assert result.is_adoptable


def test_one_worn_pump_gets_its_own_curve_and_its_wear_is_priced(tmp_path):
    site = hill(tmp_path)
    real = with_wear(site.network, A=editing.Wear(0.95, 0.95**2, 0.85))
    calibrated = fit(site, readings(site, real, [*STATES, *GAUGES, METER, ("power", "A")])[1])
    worn, sound = (calibrated.result.pumps[name] for name in "AB")
    assert (worn.head_factor, sound.head_factor) == pytest.approx((0.95**2, 1), abs=0.02)
    assert worn.efficiency.value == pytest.approx(0.85, abs=0.03)
    assert worn.head.determined and worn.efficiency.determined and sound.efficiency is None
    health = worn.health
    kwh_per_year = health.kwh_per_m3 * health.flow_lps * 3.6 * health.hours_per_day * 365.25
    assert health.wear_kwh_per_year == pytest.approx(0.15 * kwh_per_year, rel=0.2)
    assert health.wear_cost_per_year == pytest.approx(0.2 * health.wear_kwh_per_year, rel=0.01)
    pumps = parse_network(calibrated.model.inp).pumps
    assert pumps["A"].head_curve != pumps["B"].head_curve


def test_a_tanks_area_a_valves_setting_and_a_rough_main_are_told_apart(tmp_path):
    site = hill(tmp_path)
    real = parse_network(editing.with_valve_settings(site.network.inp, {"V": 31}))
    real = departures.with_tank_areas(real, {"Tank": 1.2})
    real = with_roughness(real, lambda pipe: 0.8 if pipe.diameter_m > 0.2 else 1)
    calibrated = fit(site, readings(site, real, [*STATES, *GAUGES, METER])[1])
    result = calibrated.result
    assert result.tank_areas["Tank"].value == pytest.approx(1.2, abs=0.04)
    assert result.valve_settings["V"].value == pytest.approx(31, abs=0.5)
    assert parse_network(calibrated.model.inp).pipes["Rise"].roughness == pytest.approx(
        96, rel=0.04
    )
    assert [pump.head.value for pump in result.pumps.values()] == pytest.approx([1, 1], abs=0.02)


def test_plant_that_the_site_leaves_out_is_not_touched(tmp_path):
    site = hill(tmp_path, "[calibration]\nplant = ['tanks']")
    real = departures.with_slow_pumps(site.network, 0.03)
    calibrated = fit(site, readings(site, real, [*STATES, *GAUGES])[1])
    assert (calibrated.result.pumps, calibrated.result.valve_settings) == ({}, {})
    assert calibrated.model.inp.lines("CURVES") == site.network.inp.lines("CURVES")


@pytest.mark.parametrize(
    ("sensor", "factor", "hint"),
    [
        ("pressure:Mid", 1.4223, "psi"),
        ("pressure:Town", 0.0981, "bar"),
        ("pressure:Out", 9.81, "kPa"),
        ("flow:Rise", 3.6, "m3/h"),
        ("flow:Rise", -1, "sign"),
        ("flow:Rise", 15850, "scale"),
    ],
)
def test_a_sensor_in_another_unit_is_named_and_changes_nothing(tmp_path, sensor, factor, hint):
    site = hill(tmp_path)
    measured = readings(site, site.network, [*STATES, *GAUGES, METER])[1]
    series = [
        replace(s, values=s.values * factor) if s.name == sensor else s for s in measured.series
    ]
    calibrated = fit(site, replace(measured, series=series))
    (finding,) = (f for f in calibrated.result.findings if f.kind != "spike")
    assert (finding.kind, finding.sensor) == ("scale", sensor)
    assert hint in finding.message
    pipes = parse_network(calibrated.model.inp).pipes.values()
    assert [pipe.roughness for pipe in pipes] == pytest.approx([120] * 5, rel=0.03)
    assert not calibrated.result.is_adoptable


def test_a_fit_on_its_bounds_is_not_adoptable_however_well_it_fits(tmp_path):
    site = hill(tmp_path, "[calibration]\nroughness_bounds = [90, 150]")
    real = with_roughness(site.network, lambda pipe: 0.7)
    result = fit(site, readings(site, real, [*STATES, *GAUGES, METER])[1]).result
    assert result.improved and not result.is_adoptable
    assert "roughness_bounds" in result.doubts[0]


GRAVITY = {
    "RESERVOIRS": "Well 5\nLake 90",
    "PIPES": HILL["PIPES"] + "\nFeed Lake Town 900 200 120 0 Closed",
    "STATUS": "A Closed\nB Closed",
}


def true_states(truth, link, time_s):
    switches = [(at_s, to) for _, name, at_s, to in truth.switches if name == link]
    return [[to for at_s, to in switches if at_s <= each_s][-1] for each_s in time_s]


@pytest.mark.parametrize("as_rule", [False, True])
def test_an_unmeasured_inlet_switches_though_no_reading_shows_its_set_point(tmp_path, as_rule):
    actions = [("OPEN", "BELOW", 3), ("CLOSED", "ABOVE", 4.5)]
    controls = [f"LINK Feed {to} IF NODE Tank {way} {at}" for to, way, at in actions]
    rules = [
        f"RULE {to}\nIF TANK Tank LEVEL {way} {at}\nTHEN PIPE Feed STATUS IS {to}"
        for to, way, at in actions
    ]
    sections = (
        {"CONTROLS": "", "RULES": "\n".join(rules)}
        if as_rule
        else {"CONTROLS": "\n".join(controls)}
    )
    site = hill(tmp_path, TIMES="Duration 24:00\nRule Timestep 0:01", **GRAVITY, **sections)
    truth, measured = readings(
        site, departures.with_tank_areas(site.network, {"Tank": 0.8}), STATES
    )
    time_s = np.arange(900.0, 2 * DAY_S, 1800)
    boundary = find_boundary(site, site.network, measured, time_s)
    found = boundary.states[:, 1 + boundary.links.index("Feed")]
    assert len(set(found)) == 2
    assert (found != true_states(truth, "Feed", time_s)).sum() <= 2


def test_a_link_follows_a_pump_with_its_set_points_only_while_the_pump_obeys_them(tmp_path):
    shared = "\nLINK Feed CLOSED IF NODE Tank BELOW 3.5\nLINK Feed OPEN IF NODE Tank ABOVE 5"
    pipes = HILL["PIPES"] + "\nFeed Mid Town 900 100 120 0 Closed"
    site = hill(tmp_path, PIPES=pipes, CONTROLS=HILL["CONTROLS"] + shared)
    truth, measured = readings(site, site.network, STATES)
    (tied,) = with_tied_links(site.network, measured).of_kind("valve")
    assert tied.values.tolist() == true_states(truth, "Feed", tied.time_s)
    planned = [
        replace(s, values=np.roll(s.values, 20)) if s.kind == "pump" else s for s in measured.series
    ]
    assert not with_tied_links(site.network, replace(measured, series=planned)).of_kind("valve")


def test_twins_that_wore_alike_stay_identical(tmp_path):
    site = hill(tmp_path)
    real = departures.with_slow_pumps(site.network, 0.05)
    pumps = parse_network(
        fit(site, readings(site, real, [*STATES, *GAUGES, METER])[1]).model.inp
    ).pumps
    assert pumps["A"].head_curve == pumps["B"].head_curve != site.network.pumps["A"].head_curve
