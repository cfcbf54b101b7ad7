"""Calibration inside the daemon, where pumps are worn and the readings are few or wrong."""

from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.daemon.control.reporting.publisher import Publisher
from scheduler_service.daemon.control.side_jobs.calibration_timing import CalibrationTiming
from scheduler_service.daemon.ingest.inputs import CalibrateCommand, Reading, RollbackCommand
from scheduler_service.daemon.publish.calibration_points import calibration_points
from scheduler_service.daemon.state.tanks.outflow_errors import OutflowErrors
from scheduler_service.daemon.state.tanks.water_balance import Movement
from scheduler_service.daemon.storage.model_versions import ModelVersions
from scheduler_service.daemon.storage.store import Store
from scheduler_service.daemon.storage.writer import Writer
from scheduler_service.hydraulics.editing.adjustment import Adjusted
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.plant.departures import with_slow_pumps, with_tank_areas
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import Truth
from tests.support.sites import MONDAY, make_site
from tests.support.twins import record

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
LEVELS_AND_PUMPS = [("level", "Tower"), ("pump", "A"), ("pump", "B")]
PSI_PER_M = 1.4223


class Events(Publisher):
    def __init__(self):
        self.heard = []

    def event(self, event):
        self.heard.append(event)

    def named(self, name):
        return [event for event in self.heard if event["event"] == name]


@pytest.fixture
def events():
    return Events()


@pytest.fixture
def open_daemon(workers, events):
    def open_daemon(site, now=MONDAY):
        options = SearchOptions(max_evaluations=100)
        return closing(OfflineDaemon(site, now, options, InlinePlanner(workers), [events]))

    return open_daemon


@pytest.fixture
def calibration_after(open_daemon):
    """What is published once these readings are in the history."""

    def calibration_after(site, points, command=None):
        with open_daemon(site) as daemon:
            for kind, name, daemon.now, value in sorted(points, key=lambda point: point[2]):
                reading = Reading(kind, name, value, daemon.now, is_backfill=True)
                daemon.controller.handle(reading)
                daemon.recalibrator.note(reading)
            daemon.recalibrator.handle(command) if command else daemon.recalibrator.tick()
            daemon.recalibrator.tick()
            return daemon.recalibrator.latest

    return calibration_after


def readings(site, wear, sensors=LEVELS_AND_PUMPS, hours=48):
    truth = record(site, with_slow_pumps(site.network, wear), hours, 300, ["A"])
    return list(truth.points(sensors, pressure_sd_m=0.03, flow_sd=0.005))


def test_a_drift_in_levels_alone_finds_a_worn_pump(tmp_path, calibration_after):
    site = make_site(tmp_path)
    latest = calibration_after(site, readings(site, 0.05))
    assert (latest["reason"], latest["adopted"]) == ("drifting levels", True)
    points = {(name, *tags.values()): fields for name, tags, fields in calibration_points(latest)}
    health = points["pump_health", "A"]
    assert health["head_loss_percent"] == pytest.approx(12, abs=3)
    assert (health["head_determined"], health["efficiency_determined"]) == (True, False)
    assert points["calibration",]["level_rmse_after_m"] < 0.1


@pytest.mark.parametrize(
    ("settings", "wear", "sensors", "hours"),
    [
        ("", 0, LEVELS_AND_PUMPS, 48),
        ("[calibration]\nlevel_drift = '60%'", 0.05, LEVELS_AND_PUMPS, 48),
        ("", 0.05, LEVELS_AND_PUMPS, 30),
        ("[calibration]\nevery = '1d'", 0.05, LEVELS_AND_PUMPS[:1], 48),
    ],
    ids=["true model", "wide limit", "no day to test on", "no pump states"],
)
def test_levels_set_nothing_off(
    tmp_path, calibration_after, events, settings, wear, sensors, hours
):
    site = make_site(tmp_path, settings)
    assert calibration_after(site, readings(site, wear, sensors, hours)) is None
    assert not events.named("calibration_failed")


def test_levels_without_pump_states_are_not_fitted(tmp_path, calibration_after, events):
    site = make_site(tmp_path)
    calibration_after(site, readings(site, 0.05, LEVELS_AND_PUMPS[:1]), CalibrateCommand(1))
    assert "no readings of pump:A" in events.named("calibration_failed")[0]["message"]


@pytest.mark.parametrize("others", [[], [("pressure", "Farm"), ("pressure", "Out")]])
def test_a_gauge_in_psi_is_named_and_the_model_is_left_alone(
    tmp_path, calibration_after, events, others
):
    site = make_site(tmp_path)
    points = [
        (kind, name, time, value * (PSI_PER_M if name == "Town" else 1))
        for kind, name, time, value in readings(
            site, 0, [*LEVELS_AND_PUMPS, ("pressure", "Town"), *others]
        )
    ]
    latest = calibration_after(site, points)
    assert (latest["reason"], latest["model_version"]) == ("drifting pressures", 0)
    assert "wrong unit, scale or sign: pressure:Town" in events.named("calibrated")[0]["message"]
    (finding,) = events.named("calibration_finding")
    assert (finding["sensor"], "psi" in finding["message"]) == ("pressure:Town", True)


def test_a_better_fit_that_is_in_doubt_is_refused_with_the_reason(tmp_path, calibration_after):
    site = make_site(tmp_path)
    truth = record(site, with_tank_areas(site.network, {"Tower": 2.5}), 48, 300, ["A", "Feed"])
    points = truth.points([*LEVELS_AND_PUMPS, ("flow", "A"), ("flow", "Feed")], pressure_sd_m=0.03)
    latest = calibration_after(site, points, CalibrateCommand(1))
    assert (latest["result"]["improved"], latest["model_version"]) == (True, 0)
    assert "The area of tank Tower ends on its bound" in latest["verdict"]


def test_metered_power_shows_lost_efficiency(tmp_path, calibration_after):
    site = make_site(tmp_path)
    (meter,) = site.meters
    truth = record(site, site.network, 48, 300, ["A", "B"])
    lift_m, flow_m3s = truth.values["pressure", "Out"] - 5, truth.values["flow", "A"]
    truth.values["power", meter] = 9.81 * (flow_m3s + truth.values["flow", "B"]) * lift_m / 0.6
    points = truth.points([*LEVELS_AND_PUMPS, ("flow", "A"), ("power", meter)], flow_sd=0.005)
    pump = calibration_after(site, points, CalibrateCommand(1))["result"]["pumps"]["A"]
    assert pump["health"]["efficiency_loss_percent"] == pytest.approx(20, abs=2)


@pytest.mark.parametrize("drifts", [lambda _: True, lambda check: check % 3 == 0])
def test_a_drift_that_lasts_or_flickers_is_tried_ever_less_often(tmp_path, drifts):
    site, days, checks = make_site(tmp_path), [], 0
    with closing(Store(site.state_dir)) as store:
        timing = CalibrationTiming(writer := Writer(store, MONDAY), MONDAY)
        for now in (MONDAY + n * HOUR for n in range(14 * 24)):
            for kind, name in LEVELS_AND_PUMPS:
                timing.note(Reading(kind, name, 1, now))
            if timing.take_due(site, True, now) is None:
                continue
            if drifts(checks := checks + 1):
                timing.note_attempt(now, "levels")
                days.append((now - MONDAY) / DAY)
                writer.flush()
                timing = CalibrationTiming(writer, now)  # a restart must not shorten the pause
            else:
                timing.note_calm(now)
    assert np.diff(days) == pytest.approx([1, 2, 4, 4], abs=0.5)


def test_the_old_model_s_error_is_not_carried_into_the_new_one(tmp_path, solve):
    site = make_site(tmp_path)
    plan = solve(site)
    with closing(Store(site.state_dir)) as store:
        models, errors = ModelVersions(store, site), OutflowErrors(Writer(store, MONDAY))

        def fall_short_of_the_plan():
            errors.reconcile(models.site)
            for hour in range(6):
                errors.expect(plan, {"Tower": Movement(0.1, is_as_planned=True)}, 3600)
                errors.note(models.site, Reading("level", "Tower", 3.0, MONDAY + hour * HOUR))
            return errors.corrections_m3s(models.site)

        assert fall_short_of_the_plan()["Tower"] > 0.002
        models.adopt(Adjusted(with_slow_pumps(site.network, 0.05).inp, {}), MONDAY)
        assert fall_short_of_the_plan() == {}


@pytest.mark.long
def test_an_adopted_plant_takes_over_from_the_carried_error(tmp_path, open_daemon, events):
    mapped = [("pump", "A"), ("pump", "B"), ("flow", "Feed")]
    sensors = "".join(f"[[sensors]]\n{kind} = '{name}'\n" for kind, name in mapped)
    site = make_site(tmp_path, f"[service]\nreplan_every = '6h'\n{sensors}")
    real = with_tank_areas(with_slow_pumps(site.network, 0.05), {"Tower": 1.15})
    instruments = Instruments(site, noise=1, mapped_only=True)

    def run(daemon, until):
        while plant.now < MONDAY + until:
            daemon.drive(plant, instruments)
        return daemon.controller.plan.tanks["Tower"].extra_outflow_lps

    with closing(Plant(site, MONDAY, 4 * DAY, Truth(real))) as plant:
        with open_daemon(site) as daemon:
            carried_lps = run(daemon, 45 * HOUR)
            assert (daemon.models.site.model_version, carried_lps > 2) == (0, True)
            assert abs(run(daemon, 60 * HOUR)) < carried_lps / 5
            adopted = daemon.controller.site.network
        assert adopted.tanks["Tower"].mean_area_m2 == pytest.approx(
            real.tanks["Tower"].mean_area_m2, rel=0.03
        )
        with open_daemon(site, plant.now) as daemon:
            assert daemon.controller.site.network.digest == adopted.digest
            assert abs(run(daemon, 75 * HOUR)) < carried_lps / 5
            plan = daemon.controller.plan
            assert (plan.model_version, daemon.controller.alarms.active) == (1, [])
            daemon.recalibrator.handle(RollbackCommand(1, None))
            assert run(daemon, 95 * HOUR) > carried_lps / 3
            assert daemon.controller.plan.model_version == 0
    assert len(events.named("calibrated")) == 1
