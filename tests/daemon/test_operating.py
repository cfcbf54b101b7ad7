"""What operators and commissioning engineers do with a running daemon."""

import json
import re
import signal
import socket
import stat
import subprocess

import pytest

from connectors.sparkplug.payload import DataType, Metric, Payload, decode, encode
from tests.support.servers import COMMAND, eventually, http, run_command
from tests.support.sites import write_site

SPARKPLUG = "[[sensors]]\nlevel = 'Tower'\nformat = 'sparkplug'\n"
SPARKPLUG += "topic = 'spBv1.0/G/plc/tank'\ntag = 'Level'\nunit = '%'\n"


def contact(tmp_path):
    return json.loads((tmp_path / "state/contact.json").read_text())


@pytest.mark.long
def test_http(live_site, scada, start_daemon, tmp_path):
    token = "a-token-of-some-length"
    daemon = start_daemon(live_site("token_env = 'TOKEN'"), env={"TOKEN": token})
    scada.wait("status")
    url = contact(tmp_path)["url"]
    assert stat.S_IMODE((tmp_path / "state/contact.json").stat().st_mode) == 0o600
    assert (http(f"{url}/healthz")[0], http(f"{url}/api/plan")[0]) == (503, 404)
    plan = scada.first_plan()
    eventually(lambda: http(f"{url}/healthz")[0] == 200, "health")
    assert json.loads(http(f"{url}/api/plan")[1]) in scada.all("plan")
    assert json.loads(http(f"{url}/api/status")[1])["tanks"]["Tower"]["level_m"] == 3
    assert 'pump_scheduler_tank_level_meters{tank="Tower"} 3.0' in http(f"{url}/metrics")[1]
    assert http(f"{url}/api/status", Host="rebound.example")[0] == 421
    outage, bearer = b'{"pump": "A"}', {"Authorization": f"Bearer {token}"}
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        assert (
            http(f"{url}/api/outage", outage, **headers)[0]
            == http(f"{url}/api/replan", b"", **headers)[0]
            == 401
        )
    assert http(f"{url}/api/outage", b"{" * 70_000, **bearer)[0] == 413
    assert http(f"{url}/api/outage", b"nonsense", **bearer)[0] == 400
    assert http(f"{url}/api/outage", b'{"pump": "Z"}', **bearer)[0] == 422
    assert http(f"{url}/api/outage", outage, **bearer)[0] == 200
    replanned = scada.wait("plan", lambda newer: "outage" in newer["reason"])
    assert (replanned["sequence"] > plan["sequence"], replanned["pumps"]["A"]["runs"]) == (True, [])
    assert token not in daemon.log


@pytest.mark.long
def test_the_command_line(live_site, scada, start_daemon):
    site_path = live_site()
    assert "No daemon answers" in run_command("status", site_path).stderr
    start_daemon(site_path)
    scada.first_plan()
    (neighbour := site_path.with_name("south.toml")).write_text(site_path.read_text())
    assert "belongs to the site 'village'" in run_command("outage", neighbour, "B").stderr
    assert run_command("outage", site_path, "A", "--duration", "4h").returncode == 0
    refused = run_command("outage", site_path, "A", "--end", "2020-01-01")
    assert (refused.returncode, "in the future" in refused.stderr) == (2, True)
    shown = run_command("status", site_path).stdout
    assert "Tank Tower: 3.00 m" in shown
    assert re.search(r"out from \w{3} \d\d \w{3} [\d:]{5} until \w{3} ", shown)
    assert "is in force" in run_command("replan", site_path).stdout
    assert "Valid: every limit" in run_command("status", site_path, "--plan").stdout
    header, row = run_command("history", site_path).stdout.splitlines()
    assert (header, row.split(",")[1]) == ("time,level:Tower [m]", "3.0")


def test_plain_numbers_for_a_plc(live_site, scada, start_daemon):
    start_daemon(live_site("[tanks.Tower]\nmin_level = 1"))
    scada.first_plan(0.5)
    assert scada.wait("plc/A/expires_at") > 1.7e9
    assert (scada.wait("plc/A/run"), scada.wait("plc/A/sequence")) == (1, 1)


@pytest.mark.long
def test_sighup_takes_a_good_file_and_survives_a_bad_one(live_site, scada, start_daemon):
    daemon = start_daemon(live_site())
    scada.first_plan()
    live_site("[tanks.Tower]\nmin_levl = 1")
    daemon.process.send_signal(signal.SIGHUP)
    assert "Did you mean 'min_level'" in scada.wait("events")["message"]
    scada.send("cmd/plan", {"id": 1})
    assert scada.wait("reply")["ok"]
    live_site(
        "shadow = true\n[tanks.Tower]\nmin_level = 2\n[[sensors]]\nlevel = 'Tower'\ntopic = 'gw'"
    )
    daemon.process.send_signal(signal.SIGHUP)
    scada.wait("plan", lambda plan: plan["tanks"]["Tower"]["min_level_m"] == 2)
    scada.wait_latest("pump/A", lambda advice: advice["state"] is None)
    scada.send_raw("gw", "4.5")
    scada.wait("plan", lambda plan: "drifting" in plan["reason"])
    assert "offline" not in [status["state"] for status in scada.all("status")]


def test_sparkplug_in_and_out(live_site, scada, start_daemon):
    def heard(topic):
        return [decode(m.payload) for m in list(scada.heard) if m.topic == f"spBv1.0/G/{topic}"]

    def tags():
        messages = [m for m in list(scada.heard) if m.topic.endswith(("NBIRTH/out", "NDATA/out"))]
        return {metric.name: metric.value for m in messages for metric in decode(m.payload).metrics}

    daemon = start_daemon(live_site(f"{SPARKPLUG}[sparkplug]\ngroup = 'G'\nnode = 'out'"))
    (request,) = eventually(lambda: heard("NCMD/plc"), "a rebirth request")
    scada.send_raw(
        "spBv1.0/G/NBIRTH/plc", encode(Payload(1, 0, (Metric("bdSeq", 0, DataType.INT64),)))
    )
    scada.send_raw(
        "spBv1.0/G/DBIRTH/plc/tank",
        encode(Payload(1, 1, (Metric("Level", 50, DataType.INT32, 1),))),
    )
    assert scada.wait("plan")["tanks"]["Tower"]["level_m"][0] == 3
    eventually(lambda: "Pumps/A/Run" in tags(), "the advice as tags")
    scada.wait_latest("pump/A", lambda advice: advice["state"] == tags()["Pumps/A/Run"])
    births = len(heard("NBIRTH/out"))
    scada.send_raw("spBv1.0/G/NCMD/out", encode(request))
    eventually(lambda: len(heard("NBIRTH/out")) > births, "a rebirth")
    scada.send_raw("spBv1.0/G/DDEATH/plc/tank", encode(Payload(1, 2, ())))
    assert "offline" in scada.wait("status", lambda s: s["state"] == "degraded")["reasons"][0]
    daemon.kill()
    (death,) = eventually(lambda: heard("NDEATH/out"), "the will")
    assert death.metrics[0].value == tags()["bdSeq"]


def test_listen_shows_how_messages_map(live_site, scada):
    site_path = live_site(
        "[[sensors]]\nlevel = 'Tower'\ntopic = 'gw'\nformat = 'kepware'\ntag = 'L'\nunit = 'cm'"
    )
    command = [*COMMAND, "listen", site_path, "--topic", "other/#"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline().startswith("Listening")
        scada.send_raw("gw", {"values": [{"id": "L", "v": 250}, {"id": "X", "v": 1}]})
        scada.send_raw("other/t", "\x1b[2J")
        lines = [process.stdout.readline().strip() for _ in range(5)]
        process.terminate()
        assert "Every sensor was heard" in process.stdout.read()
    assert lines[1:3] == ["level Tower = 2.50 m", "not mapped: tag 'X' = 1"]
    assert "\x1b" not in lines[4]


def test_systemd_hears_of_readiness_and_gets_its_watchdog(
    live_site, start_daemon, cleanup, tmp_path
):
    channel = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    channel.bind(str(tmp_path / "n"))
    channel.settimeout(60)
    start_daemon(live_site(), env={"NOTIFY_SOCKET": str(tmp_path / "n")})
    assert [channel.recv(200).split()[0] for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]


@pytest.mark.parametrize(
    "settings", ["password = 'hunter2'", "username = 'u'\npassword_env = 'hunter2'"]
)
def test_a_secret_put_in_the_site_file_is_refused_without_being_shown(tmp_path, settings):
    done = run_command("run", write_site(tmp_path, f"[mqtt]\n{settings}"))
    assert (done.returncode, "password" in done.stderr, "hunter2" in done.stderr) == (
        2,
        True,
        False,
    )


@pytest.mark.long
def test_overruling_by_http_mqtt_and_command_line_is_logged(
    live_site, scada, start_daemon, tmp_path
):
    site_path = live_site("[service.tokens]\n'Day desk' = {env = 'DESK'}")
    token = "the-day-desks-own-token"
    daemon = start_daemon(site_path, env={"DESK": token})
    scada.first_plan()
    url, body = (
        contact(tmp_path)["url"],
        b'{"pump": "B", "state": "on", "duration": "1h", "reason": "a <test>"}',
    )
    assert http(f"{url}/api/override", body)[0] == 401
    assert http(f"{url}/api/override", body, Authorization=f"Bearer {token}")[0] == 200
    scada.wait("pump/B", lambda advice: advice["state"] == 1)
    scada.send("cmd/override", {"id": 7, "suspend": "site", "duration": "1h", "by": "PLC"})
    assert scada.wait("reply", lambda reply: reply["id"] == 7)["ok"]
    scada.wait("pump/A", lambda advice: advice["state"] is None)
    listed = run_command("override", site_path, "--resume", "site").stdout
    assert listed.startswith("Override 1: Pump B is forced on") and "suspended" not in listed
    tried = run_command(
        "what-if", site_path, "--outage", "A", "--duration", "3h", "--demand", "1.1"
    )
    assert "As things stand the plan costs" in tried.stdout, tried.stderr
    assert json.loads(http(f"{url}/api/status")[1])["pumps"]["A"]["outages"] == []
    forced, suspended, resumed = run_command("log", site_path).stdout.splitlines()
    assert "Day desk: Pump B is forced on" in forced and forced.endswith("Reason: a <test>")
    assert "PLC (MQTT): The advice for the whole site" in suspended
    assert "(the site's token): Cancelled" in resumed
    assert token not in daemon.log
