"""Calibration inside the daemon. The plant's pipes are rougher than its model's."""

import json
import os
import signal
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from connectors.influx import line
from scheduler_service.daemon.control.side_jobs import recalibration
from scheduler_service.daemon.ingest.inputs import CalibrateCommand, Reading
from scheduler_service.daemon.jobs.calibration import CalibrationRequest, run_calibration
from scheduler_service.daemon.storage.model_versions import ModelVersions
from scheduler_service.daemon.storage.reader import stored_documents
from scheduler_service.daemon.storage.store import Store
from scheduler_service.hydraulics.editing.adjustment import DemandFactors, adjust
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import LocalWorkers
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import Truth
from scheduler_service.site.access import influx_of
from scheduler_service.site.load import load_site
from tests.support.servers import INFLUX_PASSWORD, eventually, http, run_command
from tests.support.sites import MONDAY, make_site, write_model
from tests.support.twins import record, with_roughness


def rough(site):
    return with_roughness(site.network, lambda _: 0.55)


def two_days(site, real, before):
    """What the sensors read, in SI, until that midnight."""
    truth, shift = record(site, real, 48, 1800, ["Feed"]), before - timedelta(days=2) - MONDAY
    sensors = [sensor for sensor in truth.values if sensor[0] != "power"]
    points = truth.points(sensors, pressure_sd_m=0.03, flow_sd=0.005)
    return [(kind, name, time + shift, value) for kind, name, time, value in points]


def midnight():
    return datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)


def influx_settings(server):
    login = "username = 'admin'\npassword_env = 'PW'"
    return f"[influxdb]\nurl = '{server.url}'\ndatabase = 'pumps'\n{login}"


def level_error_m(site, real, document):
    """How far the real tank strays from the plan's prediction when the pumps follow it."""
    plan, levels_m = Plan.model_validate(document), []
    with closing(Plant(site, plan.start, timedelta(days=1), Truth(real))) as plant:
        for step in range(24 * 12):
            if step % 12 == 0:
                levels_m.append(plant.levels_m["Tower"])
            plant.obey({name: pump.is_running(plant.now) for name, pump in plan.pumps.items()})
            plant.advance()
    return max(abs(a - b) for a, b in zip(levels_m, plan.tanks["Tower"].level_m, strict=False))


@pytest.mark.long
def test_pressures_over_mqtt_give_a_model_that_predicts_levels_better(
    live_site, scada, start_daemon, influxdb
):
    site = load_site(path := live_site(influx_settings(influxdb)))
    daemon = start_daemon(path, env={"PW": INFLUX_PASSWORD})
    first = scada.first_plan()
    scada.send("cmd/calibrate", {"id": "early"})
    assert "0 usable" in scada.wait("reply", lambda reply: reply["id"] == "early")["error"]

    for kind, name, time, value in two_days(site, rough(site), midnight()):
        reading = {"value": value * (1000 if kind == "flow" else 1), "time": time.isoformat()}
        scada.client.publish(f"{scada.prefix}/in/{kind}/{name}", json.dumps(reading), 1)
    scada.send("cmd/calibrate", {"id": "now"})
    assert scada.wait("reply", lambda reply: reply["id"] == "now")["result"]["adopted"]
    assert scada.wait("calibration")["model_version"] == 1
    second = scada.wait("plan", lambda plan: "a calibration" in plan["reason"])
    assert (first["model_version"], second["model_version"]) == (0, 1)
    assert level_error_m(site, rough(site), second) < level_error_m(site, rough(site), first) / 5
    eventually(lambda: influxdb.query("SELECT adopted FROM calibration"), "the calibration's point")
    healthy = "SELECT kwh_per_m3 FROM pump_health WHERE pump = 'A' AND in_doubt = 0"
    eventually(lambda: influxdb.query(healthy), "the pump's health")
    assert "no better than the model in use" in run_command("calibrate", path).stdout

    daemon.stop()
    scada.heard.clear()
    daemon.start()
    assert scada.wait("calibration")["model_version"] == 1
    scada.wait("status", lambda status: status.get("model_version") == 1)
    url = json.loads((site.state_dir / "contact.json").read_text())["url"]
    assert [http(f"{url}/api/{route}", b"")[0] for route in ("calibrate", "rollback")] == [401, 401]
    assert "Choose from 0" in run_command("rollback", path, 7).stderr
    assert "version 0 is in use again" in run_command("rollback", path).stdout
    assert json.loads(http(f"{url}/api/calibration")[1])["versions"] == [0, 1]
    scada.send("in/level/Tower", 3)
    assert scada.wait("plan", lambda plan: "a rollback" in plan["reason"])["model_version"] == 0

    assert run_command("rollback", path, 1).returncode == 0
    write_model(path.parent, TITLE="Surveyed anew")
    daemon.process.send_signal(signal.SIGHUP)
    replaced = scada.wait("calibration", lambda latest: latest["reason"] == "a new model file")
    assert (replaced["model_version"], replaced["versions"]) == (0, [0])
    assert "Traceback" not in daemon.log


def test_readings_in_the_command_itself_are_enough(live_site, scada, start_daemon):
    site = load_site(path := live_site())
    start_daemon(path)
    scada.wait("status")
    sets = {}
    for kind, name, time, value in two_days(site, rough(site), midnight()):
        entry = sets.setdefault(time, {"time": time.isoformat()})
        entry.setdefault(f"{kind}s", {})[name] = value * (1000 if kind == "flow" else 1)
    no_pumps = [
        {key: entry[key] for key in ("time", "pressures", "levels")} for entry in sets.values()
    ]
    mistakes = {
        "no junction": {"pressures": {"Twon": 3}},
        "a value for each id": {"pressures": [3]},
        "not a key": {"pressure": {"Town": 3}},
        '"time" is missing': {"readings": [{"pressures": {"Town": 3}}]},
        "no readings of pump:A": {"readings": no_pumps},
    }
    for message, command in mistakes.items():
        scada.send("cmd/calibrate", {"id": message, **command})
        assert message in scada.wait("reply", lambda reply, m=message: reply["id"] == m)["error"]
    scada.send("cmd/calibrate", {"id": "all", "readings": list(sets.values())})
    assert scada.wait("reply", lambda reply: reply["id"] == "all")["result"]["model_version"] == 1


def test_history_that_only_influxdb_holds_is_used(tmp_path, influxdb, monkeypatch):
    monkeypatch.setenv("PW", INFLUX_PASSWORD)
    site = make_site(tmp_path, influx_settings(influxdb))
    Store(site.state_dir).close()
    lines = [
        line("reading", {"site": site.name, "kind": kind, "element": name}, {"value": value}, time)
        for kind, name, time, value in two_days(site, rough(site), midnight())
    ]
    with closing(influx_of(site)) as influx, closing(LocalWorkers(1)) as process:
        influx.write("\n".join(lines))
        outcome = process.submit(
            run_calibration, CalibrationRequest(site, site, midnight())
        ).result()
    assert parse_network(outcome.model.inp).pipes["Rise"].roughness == pytest.approx(66, rel=0.03)


@pytest.fixture
def recalibrate(tmp_path, workers, cleanup):
    """Feed two days of readings on a hand-moved clock. Returns what was then published."""

    def recalibrate(settings, real_of, command=None):
        site = make_site(tmp_path, f"[calibration]\n{settings}")
        daemon = cleanup.enter_context(
            closing(
                OfflineDaemon(
                    site,
                    MONDAY,
                    SearchOptions(max_evaluations=50),
                    InlinePlanner(workers),
                    [],
                    lambda: LocalWorkers(1),
                )
            )
        )
        models, recalibrator = daemon.models, daemon.recalibrator
        daemon.now += timedelta(days=2)
        for kind, name, time, value in two_days(site, real_of(site), daemon.now):
            daemon.controller.handle(Reading(kind, name, value, time, is_backfill=True))
        recalibrator.note(Reading("pressure", "Town", 30.0, midnight()))
        recalibrator.handle(command) if command else recalibrator.tick()
        eventually(lambda: recalibrator.tick() or not recalibrator.is_busy, "the calibration's end")
        latest = recalibrator.latest
        return latest and (latest["reason"], latest["adopted"], models.site.model_version)

    return recalibrate


def true(site):
    return site.network


def leaking(site):
    return parse_network(rough(site).inp.with_added("DEMANDS", ["Town 20 day", "Town 15 flat"]))


@pytest.mark.parametrize(
    ("settings", "real_of", "outcome"),
    [
        ("drift = '0.3 m'", rough, ("drifting pressures", True, 1)),
        ("drift = '0.3 m'", true, None),
        ("drift = '0.3 m'\nautomatic = false", rough, None),
        ("every = '1d'", true, ("the schedule", False, 0)),
    ],
)
def test_drift_and_the_schedule_set_off_a_calibration(recalibrate, settings, real_of, outcome):
    assert recalibrate(settings, real_of) == outcome


def test_a_fit_that_points_to_a_leak_is_not_adopted(recalibrate):
    outcome = recalibrate("multiplier_bounds = [0.95, 1.05]", leaking, CalibrateCommand(1))
    assert outcome == ("a request", False, 0)


@pytest.mark.parametrize(("blow", "word"), [(signal.SIGKILL, "crashed"), (signal.SIGSTOP, "hung")])
@pytest.mark.long
def test_a_calibration_that_crashes_or_hangs_changes_nothing(
    tmp_path, workers, cleanup, monkeypatch, blow, word
):
    site = make_site(tmp_path)
    process = LocalWorkers(1)
    daemon = OfflineDaemon(
        site, MONDAY, SearchOptions(), InlinePlanner(workers), [], lambda: process
    )
    models, recalibrator = cleanup.enter_context(closing(daemon)).models, daemon.recalibrator
    monkeypatch.setattr(recalibration, "_GRACE_S", -1e6 if blow == signal.SIGSTOP else 90)
    os.kill(pid := process.submit(os.getpid).result(), signal.SIGSTOP)
    recalibrator.handle(CalibrateCommand(1))
    os.kill(pid, blow)
    eventually(lambda: recalibrator.tick() or not recalibrator.is_busy, "the failure")
    assert word in stored_documents(site.state_dir, "events", 1)[0]
    assert models.site.model_version == 0


@pytest.mark.parametrize("zone", [None, "day"])
def test_a_forecast_in_litres_is_not_scaled_by_calibrated_multipliers(tmp_path, solve, zone):
    site = make_site(tmp_path, JUNCTIONS="Out 0 0\nTown 10 20 day\nFarm 12 10 day")
    with closing(Store(site.state_dir)) as store:
        models = ModelVersions(store, site)
        models.adopt(
            adjust(site.network, {}, [DemandFactors([("Town", 0)], "day", [1.4] * 24)]), MONDAY
        )
    plan = solve(models.site, forecasts=(Forecast(zone, MONDAY, 3600, (0.03,) * 24, True),))
    levels_m = plan.tanks["Tower"].level_m
    stored_m3 = (levels_m[-1] - levels_m[0]) * site.network.tanks["Tower"].volume_m3(1)
    assert sum(pump.volume_m3 for pump in plan.pumps.values()) - stored_m3 == pytest.approx(
        2592, rel=0.005
    )
