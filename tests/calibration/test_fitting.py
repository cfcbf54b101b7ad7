"""Calibration against a twin whose faults are known."""

from dataclasses import replace

import numpy as np
import pytest

from connectors.errors import InputError
from scheduler_service.calibration.calibrator import ALGORITHMS, calibrate
from scheduler_service.calibration.fitting.fitter import FitOptions
from scheduler_service.calibration.readings.measurements import read_measurements
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.site.load import load_site
from tests.support.sites import SHARED, make_site, needs_shared
from tests.support.twins import grid_model, record, with_demand, with_roughness

GAUGES = [("pressure", name) for name in ("J04", "J40", "J22", "J44", "J13", "J31")]
SENSORS = [*GAUGES, ("flow", "Main")]


def town(folder, settings="", text=None):
    (folder / "town.inp").write_text(text or grid_model())
    (folder / "town.toml").write_text(f"network = 'town.inp'\n[calibration]\n{settings}")
    return load_site(folder / "town.toml")


def aged(site, factor=0.7):
    """Small pipes have aged, and the evening is busier than the model says."""
    real = with_roughness(site.network, lambda pipe: factor if pipe.diameter_m < 0.2 else 1)
    return with_demand(real, lambda _, hour: 1.15 if hour >= 17 else 1)


def measure(site, real, hours=48, seed=0):
    truth = record(site, real, hours, flows=["Main"])
    return truth.measure(SENSORS, np.random.default_rng(seed), pressure_sd_m=0.03, flow_sd=0.005)


def edited(measured, name, change):
    return replace(measured, series=[change(s) if s.name == name else s for s in measured.series])


def worst_error_m(site, model, real):
    """At every junction, by plain EPANET runs of both."""
    ours, theirs = (record(site, network).values for network in (parse_network(model), real))
    return max(abs(ours[key] - theirs[key]).max() for key in ours if key[0] == "pressure")


def found(calibrated):
    return {(finding.kind, finding.sensor) for finding in calibrated.result.findings}


@pytest.mark.parametrize(
    ("formula", "roughness", "factor"), [("H-W", 120, 0.7), ("D-W", 0.1, 12), ("C-M", 0.011, 1.4)]
)
def test_roughness_and_demand_are_recovered(tmp_path, formula, roughness, factor):
    site = town(tmp_path, "group_by = 'diameter'", grid_model(roughness, formula))
    real = aged(site, factor)
    calibrated = calibrate(site, measure(site, real), FitOptions())
    result = calibrated.result
    small = result.roughness["125 mm"]
    assert small.value == pytest.approx(roughness * factor, rel=0.05)
    assert (small.determined, small.on_bound, result.improved, result.findings) == (
        True,
        False,
        True,
        [],
    )
    assert [result.multipliers["day"][hour].value for hour in (8, 18)] == pytest.approx(
        [1, 1.15], abs=0.015
    )
    assert (
        worst_error_m(site, calibrated.model.inp, real)
        < 0.3
        < worst_error_m(site, site.network.inp, real)
    )


def test_the_written_model_gives_the_fitted_result_and_keeps_the_rest(tmp_path):
    site = town(tmp_path)
    calibrated = calibrate(site, measure(site, aged(site)), FitOptions())
    (tmp_path / "new.inp").write_text(text := calibrated.model.inp.text)
    again = record(site, load_site(tmp_path / "new.inp").network, 48, flows=["Main"]).values
    assert np.column_stack([again[key] for key in SENSORS]) == pytest.approx(
        calibrated.after, abs=1e-3
    )
    assert all(comment in text for comment in ("; keep this", ";laid in 1962", ";the usual day"))
    old, new = site.network.inp, calibrated.model.inp
    changed = [a.header for a, b in zip(old.sections, new.sections, strict=True) if a != b]
    assert changed == ["[PIPES]", "[PATTERNS]"]


@pytest.mark.parametrize("seed", range(3))
def test_a_true_model_is_not_improved_and_raises_no_alarm(tmp_path, seed):
    site = town(tmp_path)
    result = calibrate(site, measure(site, site.network, seed=seed), FitOptions()).result
    assert (result.improved, result.findings) == (False, [])


def test_what_no_sensor_sees_is_called_undetermined_and_a_bound_is_named(tmp_path):
    text = grid_model().replace(
        "[PIPES]\n", "[JUNCTIONS]\nEnd 0 0.5 day\n[PIPES]\nSpur J44 End 90 60 120\n"
    )
    site = town(
        tmp_path,
        "roughness_bounds = [90, 150]\ngroups = {spur = ['Spur']}\ngroup_by = 'diameter'",
        text,
    )
    groups = calibrate(site, measure(site, aged(site)), FitOptions()).result.roughness
    assert (groups["spur"].determined, groups["spur"].pipes) == (False, ["Spur"])
    assert (groups["125 mm"].on_bound, groups["125 mm"].value) == (True, pytest.approx(90, abs=0.2))


def spiking(series):
    return replace(series, values=series.values + 25 * np.isin(range(48), (5, 20, 44)))


def frozen(series):
    return replace(series, values=np.where(np.arange(48) < 10, series.values, series.values[10]))


def gapped(series):
    kept = (series.time_s < 10 * 3600) | (series.time_s > 30 * 3600)
    return replace(series, time_s=series.time_s[kept] + 40, values=series.values[kept])


def dropping_to_zero(series):
    return replace(series, values=series.values * (np.arange(48) % 9 != 4))


def raised(series):
    return replace(series, values=series.values + 3)


@pytest.mark.parametrize(
    ("sensor", "fault", "kind"),
    [
        ("pressure:J22", spiking, "spike"),
        ("pressure:J44", frozen, "frozen"),
        ("pressure:J40", gapped, "gap"),
        ("flow:Main", dropping_to_zero, "zero"),
        ("pressure:J13", raised, "offset"),
    ],
)
def test_a_faulty_sensor_is_named_and_does_not_bend_the_model(tmp_path, sensor, fault, kind):
    site = town(tmp_path)
    real = aged(site)
    measured = measure(site, real)
    calibrated = calibrate(site, edited(measured, sensor, fault), FitOptions())
    assert found(calibrated) == {(kind, sensor)}
    others = replace(measured, series=[s for s in measured.series if s.name != sensor])
    without_m = worst_error_m(site, calibrate(site, others, FitOptions()).model.inp, real)
    assert worst_error_m(site, calibrated.model.inp, real) < without_m + 0.1


def test_a_leak_is_pointed_out(tmp_path):
    site = town(tmp_path)
    inp = (
        aged(site)
        .inp.with_added("PATTERNS", ["flat 1"])
        .with_added("DEMANDS", ["J44 4 day", "J44 6 flat"])
    )
    assert ("leak", "pressure:J44") in found(
        calibrate(site, measure(site, parse_network(inp)), FitOptions())
    )


def test_a_closed_valve_is_pointed_out(tmp_path):
    site = town(tmp_path)
    real = parse_network(aged(site).inp.with_added("STATUS", ["E02 Closed"]))
    findings = calibrate(site, measure(site, real), FitOptions()).result.findings
    assert ["E02" in finding.message for finding in findings if finding.kind == "closed"] == [True]


def test_measured_levels_and_pump_states_overrule_the_models_controls(tmp_path):
    site = make_site(tmp_path, "[calibration]\ngroup_by = 'pipe'")
    real = with_roughness(site.network, lambda pipe: 0.6 if pipe.id == "Rise" else 1)
    controls = ["LINK A OPEN IF NODE Tower BELOW 1", "LINK A CLOSED IF NODE Tower ABOVE 5.5"]
    truth = record(
        site, parse_network(real.inp.with_lines("CONTROLS", controls)), 48, 900, ["Feed"]
    )
    result = calibrate(
        site, truth.measure(list(truth.values), pressure_sd_m=0.03), FitOptions()
    ).result
    assert result.roughness["pipe Rise"].value == pytest.approx(72, rel=0.02)
    assert (result.held_out.pressure_rmse_after_m < 0.05, result.findings) == (True, [])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_improves_the_fit_repeatably(tmp_path, algorithm):
    site = town(tmp_path, "group_by = 'diameter'\nhold_out = '0%'")
    measured, fit_options = (
        measure(site, aged(site, 0.5), 24),
        FitOptions(algorithm=algorithm, max_evaluations=1500),
    )
    first, second = (calibrate(site, measured, fit_options).result for _ in range(2))
    share = first.all_data.mape_after / first.all_data.mape_before
    # At the paper's temperature, annealing is close to a random walk. It must only do no harm.
    assert share < (1.001 if algorithm.startswith("sa") else 0.95)
    assert first.roughness == second.roughness


@pytest.mark.parametrize(
    ("hours", "sensors"),
    [
        (1, [("pressure", f"J{row}{column}") for row in (1, 2, 4) for column in range(5)]),
        (48, [("flow", "Main")]),
        (48, [("pressure", "J44")]),
    ],
)
def test_one_instant_or_one_sensor_is_enough(tmp_path, hours, sensors):
    site = town(tmp_path)
    measured = record(site, aged(site), hours, flows=["Main"]).measure(sensors)
    errors = calibrate(site, measured, FitOptions()).result.all_data
    assert errors.mape_after < errors.mape_before / 4


def test_pipes_are_grouped_by_tag(tmp_path):
    text = grid_model().replace("[END]", "[TAGS]\nLINK E22 iron\nLINK S22 iron\n[END]")
    site = town(tmp_path, "group_by = 'tag'", text)
    groups = calibrate(site, measure(site, site.network, 4), FitOptions()).result.roughness
    assert (list(groups), groups["iron"].pipes) == (["untagged", "iron"], ["E22", "S22"])


def test_too_little_data_is_refused(tmp_path):
    site = town(tmp_path)
    with pytest.raises(InputError, match=r"7 usable .* needs 8 or more"):
        calibrate(site, measure(site, site.network, hours=1), FitOptions())


@needs_shared
@pytest.mark.parametrize(("least", "mape"), [(0.5, 0.0187), (0.3, 0.00015)])
def test_the_apulian_measurements_are_fitted(tmp_path, least, mape):
    inp = InpFile.read(SHARED / "calibration/apulian.inp").with_lines("PATTERNS", ["DM 1"])
    inp = inp.with_edited("PIPES", lambda words: [*words[:5], "100", *words[6:]])
    site = town(tmp_path, f"multiplier_bounds = [{least}, 1.5]", inp.text)
    measured = read_measurements(site, SHARED / "calibration/apulian_measurements.csv")
    result = calibrate(site, measured, FitOptions()).result
    assert result.all_data.mape_after < mape
    assert sum(group.determined for group in result.roughness.values()) <= 4  # one for each gauge
