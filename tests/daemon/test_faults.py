"""The real daemon, with things going wrong around it."""

import json
import os
import resource
import signal
import sqlite3
import threading
from contextlib import closing
from datetime import timedelta

import psutil
import pytest

from connectors.errors import InputError
from scheduler_service.daemon import broker as broker_side
from scheduler_service.daemon.jobs.replan import ReplanRequest
from scheduler_service.daemon.jobs.runner import JobFailed, ProcessPlanner
from scheduler_service.daemon.service import Service, system_clock
from scheduler_service.daemon.storage.store import Store
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import WorkerChoice
from scheduler_service.site.load import load_site
from tests.support.servers import eventually, run_command
from tests.support.sites import MONDAY, make_site

pytestmark = pytest.mark.long

ENDLESS = ("--algorithm", "ga", "--max-evaluations", "999999999", "--time-limit", "200")


def status_of(site_path):
    return json.loads(run_command("status", site_path, "--json").stdout)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_broker_that_is_absent_at_first_and_then_loses_everything(
    live_site, mosquitto, connect, start_daemon
):
    mosquitto.stop()
    daemon = start_daemon(live_site())
    eventually(lambda: "cannot be reached" in daemon.log, "the complaint")
    plan = connect(mosquitto.start()).first_plan()
    mosquitto.kill()
    scada = connect(mosquitto.start())
    assert scada.wait("plan")["sequence"] >= plan["sequence"]
    assert scada.wait("pump/A")["state"] is not None
    scada.wait_latest("status", lambda status: status["state"] == "ok")
    scada.send("cmd/plan", {"id": 1})
    assert scada.wait("reply")["ok"]


def test_of_plans_made_while_the_broker_was_away_only_the_newest_is_sent(
    live_site, mosquitto, scada, connect, start_daemon
):
    start_daemon(site_path := live_site())
    scada.first_plan()
    mosquitto.kill()
    for _ in range(2):
        assert run_command("replan", site_path).returncode == 0
    assert connect(mosquitto.start()).wait("plan")["sequence"] >= 3


def test_kill_9_during_a_search_and_during_writes(live_site, scada, start_daemon):
    daemon = start_daemon(site_path := live_site("[tanks.Tower]\nmin_level = 1"))
    plan = scada.first_plan(0.5)
    scada.wait("pump/A", lambda advice: advice["state"] == 1)
    scada.send("cmd/outage", {"id": 1, "pump": "B", "start": plan["expires_at"], "duration": "9d"})
    plan = scada.wait("plan", lambda plan: "outage" in plan["reason"])
    daemon.kill()
    scada.wait_latest("status", lambda status: status["state"] == "offline")

    daemon = start_daemon(site_path, *ENDLESS)
    scada.wait_latest("status", lambda status: status["state"] != "offline")
    scada.send("cmd/plan", {})
    eventually(lambda: status_of(site_path)["planning"], "the search")
    children = psutil.Process(daemon.process.pid).children(recursive=True)
    threading.Timer(1.5, daemon.kill).start()
    while daemon.process.poll() is None:
        scada.send("in/pressure/Town", "30")
    eventually(lambda: all(map(is_gone, children)), "the workers leaving")
    scada.wait_latest("status", lambda status: status["state"] == "offline")

    scada.heard.clear()
    start_daemon(site_path)
    assert scada.wait("plan") == plan
    pumps = status_of(site_path)["pumps"]
    assert (pumps["A"]["starts_in_24h"], len(pumps["B"]["outages"])) == (1, 1)
    assert scada.wait("plan", lambda newer: newer != plan)["sequence"] == plan["sequence"] + 1


def test_sigterm_during_a_search_stops_everything(live_site, scada, start_daemon):
    daemon = start_daemon(live_site(), *ENDLESS)
    scada.wait("status")
    scada.send("in/level/Tower", 3)
    scada.wait("status", lambda status: "the first plan is being made" in status["reasons"])
    children = psutil.Process(daemon.process.pid).children(recursive=True)
    assert daemon.stop() == 0
    eventually(lambda: all(map(is_gone, children)), "the workers leaving")


@pytest.mark.parametrize(
    ("blow", "message"), [(signal.SIGKILL, "crashed"), (signal.SIGSTOP, "hung")]
)
def test_a_job_that_crashes_or_hangs_costs_only_itself(tmp_path, cleanup, blow, message):
    planner = ProcessPlanner(WorkerChoice(1), grace_s=0 if blow == signal.SIGSTOP else 90)
    cleanup.callback(planner.cancel)
    site = make_site(tmp_path)
    process = planner._process.submit(os.getpid).result()
    os.kill(process, signal.SIGSTOP)
    planner.start(
        ReplanRequest(
            site, SearchOptions(time_limit_s=0.5), MONDAY, Conditions(MONDAY), None, False
        )
    )
    os.kill(process, blow)
    with pytest.raises(JobFailed, match=message):
        eventually(planner.poll, "the failure")
    planner.start(
        ReplanRequest(
            site,
            SearchOptions(time_limit_s=100, max_evaluations=50),
            MONDAY,
            Conditions(MONDAY),
            None,
            False,
        )
    )
    assert eventually(planner.poll, "a plan").plan.feasible


def test_a_damaged_state_file_is_set_aside(live_site, scada, start_daemon, tmp_path):
    daemon = start_daemon(live_site())
    old = scada.first_plan()
    daemon.stop()
    state = tmp_path / "state/state.sqlite"
    state.write_bytes(damaged := state.read_bytes()[:4200] + b"\xff" * 9000)
    scada.heard.clear()
    daemon.start()
    assert scada.wait("events")["event"] == "state_damaged"
    assert scada.first_plan()["sequence"] > old["sequence"]
    assert [path.read_bytes() for path in state.parent.glob("*.damaged-*[0-9]")] == [damaged]


def test_a_state_file_from_a_newer_release_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.sqlite")) as db:
        db.execute("PRAGMA user_version = 999")
    with pytest.raises(InputError, match="newer release"):
        Store(tmp_path)


def test_while_the_disk_is_full_the_old_plan_stands(live_site, scada, start_daemon):
    daemon = start_daemon(live_site())
    scada.first_plan()
    _, hard = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, hard))  # every write now fails
    scada.send("cmd/plan", {"id": 1})
    assert "cannot be written" in scada.wait("reply")["error"]
    assert scada.wait("events")["event"] == "store_failed"
    scada.wait_latest("status", lambda status: status["state"] == "degraded")
    assert len(scada.all("plan")) == 1
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (hard, hard))
    scada.send("cmd/plan", {"id": 2})
    assert scada.wait("reply", lambda reply: reply["id"] == 2)["ok"]
    scada.wait_latest("status", lambda status: status["state"] == "ok")


def test_a_second_daemon_is_refused_and_disturbs_nothing(live_site, scada, start_daemon):
    start_daemon(site_path := live_site())
    scada.wait("status")
    second = run_command("run", site_path)
    assert second.returncode == 2
    assert "another daemon" in second.stderr
    assert status_of(site_path)["state"] == "waiting"
    assert "offline" not in [status["state"] for status in scada.all("status")]


def test_junk_on_every_topic_and_a_flood_of_commands(live_site, scada, start_daemon):
    sensors = "[[sensors]]\npump = 'A'\ntopic = 'spBv1.0/G/N'\nformat = 'sparkplug'\ntag = 'Run'\n"
    sensors += "[[sensors]]\nflow = 'Feed'\ntopic = 'gw/#'\nformat = 'telegraf'\ntag = 'a.b'"
    daemon = start_daemon(live_site(sensors))
    plan = scada.first_plan()
    routes = "in in/level in/level/Tower in/pressure/Town in/pump/A in/flow/Feed in/forecast in/forecast/day"
    routes += " in/prices in/x/y/z cmd/plan cmd/outage cmd/calibrate cmd/x heartbeat"
    topics = [f"{scada.prefix}/{route}" for route in routes.split()] + [
        "gw/1",
        "spBv1.0/G/NBIRTH/N",
    ]
    for topic in topics:
        for junk in (b"\x00\xff\x80", b"[]", b'{"id": {"a": 1}', b"x" * (2**20 + 1)):
            scada.send_raw(topic, junk)
    for number in range(40):
        scada.send(
            "cmd/outage",
            {"id": number, "pump": "Z"}
            if number == 0
            else {"id": number, "pump": "A", "clear": True},
        )
    assert "over the limit" in scada.wait("reply", lambda reply: reply["id"] == 39)["error"]
    assert "no scheduled pump" in scada.wait("reply", lambda reply: reply["id"] == 0)["error"]
    latest = scada.wait("plan", lambda newer: "outage" in newer["reason"])
    assert latest["tanks"]["Tower"]["level_m"][0] == plan["tanks"]["Tower"]["level_m"][0]
    assert "Traceback" not in daemon.log


@pytest.fixture
def in_process(live_site, cleanup):
    """The service in this process, with a clock that the test can put forward."""
    offset = [timedelta()]
    service = Service(
        load_site(live_site()),
        SearchOptions(max_evaluations=50),
        WorkerChoice(1),
        lambda: system_clock() + offset[0],
    )
    cleanup.callback(service.close)

    def until(check, what):
        return eventually(lambda: service.step() or check(), what)

    until(lambda: service.broker.link.connected, "the connection")
    return service, offset, until


def test_a_clock_jump_is_noticed_and_old_levels_are_not_taken_as_fresh(in_process, scada):
    _, offset, until = in_process
    scada.send("in/level/Tower", 3)
    until(lambda: scada.all("plan"), "a plan")
    offset[0] = timedelta(hours=5)
    assert until(lambda: scada.all("events"), "an event")[0]["event"] == "clock_jump"
    until(lambda: "there is no advice for A, B" in str(scada.all("status")[-1]), "the status")
    scada.send("in/level/Tower", 2)
    later = until(lambda: scada.all("plan")[1:], "a second plan")[0]
    assert "a clock jump" in later["reason"]


def test_a_connection_that_has_silently_died_is_replaced(in_process, monkeypatch):
    service, _, until = in_process
    monkeypatch.setattr(broker_side, "HEARTBEAT_EVERY_S", 0.2)
    until(lambda: service.broker._has_echoed, "an echo")
    deaf = service.broker.link._client
    deaf.on_message = None
    until(lambda: service.broker.link._client not in (None, deaf), "a new connection")
