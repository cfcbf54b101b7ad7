"""Speeds, valve states and reservoir levels as a fit's boundary, against a twin of known pipes."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from connectors.errors import InputError
from scheduler_service.calibration.calibrator import calibrate
from scheduler_service.calibration.fitting.fitter import FitOptions
from scheduler_service.calibration.readings.measurements import (
    Measurements,
    TooLittleData,
    read_measurements,
)
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.jobs.calibration import CalibrationRequest, run_calibration
from scheduler_service.daemon.storage.store import Store
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.plan import Run, ValvePlan
from scheduler_service.planning.planner import plan_site
from scheduler_service.planning.staged_search import SearchOptions
from tests.support.sites import MONDAY, VILLAGE, make_site
from tests.support.twins import record, with_roughness

PIPES = VILLAGE["PIPES"].replace("1500 300", "1500 200") + "\nV Out Tower 1500 150 120 0 Closed"
EQUIPPED = "[pumps.A]\nmin_speed = 0.8\n[valves.V]\n"
SPEEDS = [0.9] * 6 + [0.96] * 6 + [0.87] * 6 + [0.93] * 6
IS_OPEN = [8 <= hour < 16 for hour in range(24)]
SENSORS = [
    ("pressure", "Out"), ("pressure", "Town"), ("flow", "Feed"), ("level", "Tower"),
    ("pump", "A"), ("pump", "B"),
]  # fmt: skip
TRUE_C = 96


def twin(site, well_m=5):
    """Each half hour's readings, while pump A and valve V keep to the hours above."""
    timers = [f"LINK A {speed} AT TIME {hour}" for hour, speed in enumerate(SPEEDS)]
    timers += ["LINK V OPEN AT TIME 8", "LINK V CLOSED AT TIME 16"]
    inp = site.network.inp.with_lines("CONTROLS", timers).with_lines(
        "RESERVOIRS", [f"Well {well_m}"]
    )
    real = with_roughness(parse_network(inp), lambda _: TRUE_C / 120)
    truth = record(site, real, every_s=1800, flows=["Feed"])
    hours = truth.time_s // 3600
    truth.values["speed", "A"] = np.array(SPEEDS)[hours]
    truth.values["valve", "V"] = np.where(np.array(IS_OPEN)[hours], OPEN, CLOSED)
    truth.values["source_level", "Well"] = np.full(len(hours), well_m)
    return truth


def points(truth, *more):
    return list(truth.points([*SENSORS, *more], pressure_sd_m=0.02, flow_sd=0.005))


def fitted_c(model):
    return parse_network(model.inp).pipes["Rise"].roughness


def fit(site, given):
    return calibrate(site, Measurements.of(given), FitOptions())


def kinds(result):
    return {(finding.kind, finding.sensor) for finding in result.findings}


def test_a_measured_speed_keeps_the_model_true_where_ignoring_it_looks_like_wear(tmp_path):
    site = make_site(tmp_path, EQUIPPED, PIPES=PIPES)
    truth = twin(site)
    heeded = fit(site, points(truth, ("speed", "A"), ("valve", "V")))
    assert fitted_c(heeded.model) == pytest.approx(TRUE_C, rel=0.03)
    unaware = make_site(tmp_path, "[valves.V]", PIPES=PIPES)
    assert heeded.result.pumps["A"].head.value == pytest.approx(1, abs=0.02)
    assert fit(unaware, points(truth, ("valve", "V"))).result.pumps["A"].head.value < 0.9


@pytest.mark.parametrize("well", ["Well 5", "Well 5 price"])
def test_a_reservoirs_head_comes_from_its_gauge_or_the_site(tmp_path, well):
    site = make_site(tmp_path, EQUIPPED, PIPES=PIPES, RESERVOIRS=well)
    truth, known = twin(site, well_m=8), [("speed", "A"), ("valve", "V")]
    gauged = fit(site, points(truth, *known, ("source_level", "Well")))
    told = make_site(tmp_path, EQUIPPED + "[sources.Well]\nlevel = 8", PIPES=PIPES, RESERVOIRS=well)
    for calibrated in (gauged, fit(told, points(truth, *known))):
        assert fitted_c(calibrated.model) == pytest.approx(TRUE_C, rel=0.03)


@pytest.mark.parametrize(
    ("given", "missing"), [(("valve", "V"), "speed:A"), (("speed", "A"), "valve:V")]
)
def test_a_fit_without_a_speed_or_a_state_is_refused(tmp_path, given, missing):
    site = make_site(tmp_path, EQUIPPED, PIPES=PIPES)
    with pytest.raises(
        TooLittleData, match=f"Readings of {missing} are missing.*scheduled = false"
    ):
        fit(site, points(twin(site), given))


def test_the_time_after_a_speed_gauge_falls_silent_is_left_out(tmp_path):
    site = make_site(tmp_path, EQUIPPED, PIPES=PIPES)
    given = points(twin(site), ("speed", "A"), ("valve", "V"))
    calibrated = fit(site, [p for p in given if p[0] != "speed" or p[2].hour < 10])
    assert ("unknown", "speed:A") in kinds(calibrated.result)
    assert not calibrated.used[calibrated.seen.time_s >= 12 * 3600].any()
    assert fitted_c(calibrated.model) == pytest.approx(TRUE_C, rel=0.03)


def test_a_file_gives_speeds_states_and_heads(tmp_path):
    site, path = make_site(tmp_path, EQUIPPED, PIPES=PIPES), tmp_path / "readings.csv"
    path.write_text("time,speed:A [%],valve:V,level:Well [ft]\n0:00,90,1,20\n1:00,0,0,20\n")
    read = {series.name: series.values.tolist() for series in read_measurements(site, path).series}
    assert read == {
        "speed:A": [0.9, 0],
        "valve:V": [OPEN, CLOSED],
        "level:Well": pytest.approx([6.096] * 2),
    }
    for column, cure in (("speed:A", r"write \[%\]"), ("valve:V", r"open \(1\) or closed")):
        path.write_text(f"time,{column}\n0:00,90\n1:00,90\n")
        with pytest.raises(InputError, match=cure):
            read_measurements(site, path)


def test_a_valve_with_settings_can_also_be_open_or_closed_in_a_file(tmp_path):
    settings = '[valves.T]\nstates = ["closed", 20, "open"]'
    site = make_site(tmp_path, settings, VALVES="T Town Farm 100 TCV 20 0")
    (path := tmp_path / "readings.csv").write_text(
        "time,valve:T\n0:00,closed\n1:00,20\n2:00,open\n"
    )
    assert read_measurements(site, path).series[0].values.tolist() == [CLOSED, 20, OPEN]


def test_the_daemon_takes_what_was_advised_for_what_was_not_measured(tmp_path, workers):
    site = make_site(tmp_path, EQUIPPED, PIPES=PIPES)
    plan = plan_site(
        site, Conditions(MONDAY), SearchOptions(max_evaluations=5, time_limit_s=60), workers, MONDAY
    ).plan
    end = MONDAY + timedelta(days=1)
    pump = plan.pumps["A"].model_copy(
        update={"runs": [Run(start=MONDAY, end=end)], "speeds": SPEEDS, "scheduled": True}
    )
    valve = ValvePlan(
        states=["open" if o else "closed" for o in IS_OPEN], scheduled=True, switches=2
    )
    changes = {"pumps": {"A": pump}, "valves": {"V": valve}, "feasible": True, "issued_at": MONDAY}
    readings = tuple(Reading(kind, at, value, time) for kind, at, time, value in points(twin(site)))
    request, store = CalibrationRequest(site, site, end, unsaved=readings), Store(site.state_dir)
    with pytest.raises(TooLittleData, match="speed:A, valve:V"):
        run_calibration(request)
    store.add_plan(plan.model_copy(update=changes))
    store.close()
    done = run_calibration(request)
    assert kinds(done.result) >= {("advised", "speed:A"), ("advised", "valve:V")}
    assert fitted_c(done.model) == pytest.approx(TRUE_C, rel=0.03)
    watching = replace(site, service=site.service.model_copy(update={"shadow": True}))
    with pytest.raises(TooLittleData):
        run_calibration(replace(request, source=watching))
