"""The real daemon, through Mosquitto."""

import json
from datetime import UTC, datetime

import pytest

from scheduler_service.daemon.http.client import call
from scheduler_service.daemon.http.metrics import render_metrics
from scheduler_service.daemon.http.schemas import Status
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.site.load import load_site


def forecast(lps):
    return {"start": datetime.now(UTC).isoformat(), "step_s": 3600, "demand_lps": [lps] * 26}


@pytest.fixture
def site_path(live_site):
    return live_site()


def test_levels_and_a_forecast_become_a_published_plan(site_path, scada, start_daemon):
    daemon = start_daemon(site_path)
    assert "Tower" in scada.wait("status", lambda s: s["state"] == "waiting")["reasons"][0]
    scada.send("in/forecast", forecast(20))
    scada.send("in/level/Tower", "2.25")
    first = scada.wait("plan")
    assert (first["feasible"], first["sequence"]) == (True, 1)
    assert first["tanks"]["Tower"]["level_m"][0] == 2.25
    advice = scada.wait("pump/A")
    runs = first["pumps"]["A"]["runs"]
    assert advice["state"] == int(bool(runs) and runs[0]["start"] == first["start"])
    scada.wait("status", lambda status: status["state"] == "ok")

    scada.send("in/forecast", forecast(45))
    second = scada.wait("plan", lambda plan: plan["reason"].startswith("a new forecast"))
    pumped_m3 = [
        sum(pump["volume_m3"] for pump in plan["pumps"].values()) for plan in (first, second)
    ]
    assert pumped_m3 == pytest.approx([20 * 86.4, 45 * 86.4], abs=300)

    scada.send("cmd/plan", {"id": "now please"})
    reply = scada.wait("reply")
    assert (reply["id"], reply["ok"]) == ("now please", True)
    assert reply["result"]["sequence"] > second["sequence"]
    assert daemon.stop() == 0
    scada.wait_latest("status", lambda status: status["state"] == "offline")
    assert "Traceback" not in daemon.log


def test_malformed_messages_are_counted_and_change_nothing(site_path, scada, start_daemon):
    daemon = start_daemon(site_path)
    scada.wait("status")
    junk = [
        ("in/level/Tower", "NaN"),
        ("in/level/Tower", b"\xff\xfe"),
        ("in/level/Tower", '{"value": [1]}'),
        ("in/level/Nowhere", "1"),
        ("in/pump/A", "7"),
        ("in/forecast", {"start": "soon", "step_s": 3600, "demand_lps": [1]}),
        ("in/forecast", forecast(-5)),
        ("in/forecast/nowhere", forecast(5)),
        ("in/prices", {"prices": [{}]}),
        ("cmd/plan", "[" * 5000),
    ]
    for route, payload in junk:
        scada.send(route, payload)
    status = scada.wait("status", lambda status: status.get("malformed_messages") == len(junk))
    assert (status["state"], scada.all("plan")) == ("waiting", [])
    assert daemon.log.count("Ignored a malformed message") == len(junk)
    scada.send("in/level/Tower", {"value": 3.5, "quality": "good"})
    assert "no demand forecast" in scada.wait("plan")["warnings"][0]


def test_a_restart_resumes_the_plan_and_ignores_a_retained_command(site_path, scada, start_daemon):
    daemon = start_daemon(site_path)
    scada.wait("status")
    scada.send("in/level/Tower", "3")
    first = scada.wait("plan")
    daemon.stop()
    scada.send("cmd/plan", {"id": "old"}, retain=True)
    scada.heard.clear()
    daemon.start()
    assert scada.wait("plan") == first
    scada.send("cmd/plan", {"id": "new"})
    assert scada.wait("reply")["result"]["sequence"] > first["sequence"]
    assert [reply["id"] for reply in scada.all("reply")] == ["new"]


@pytest.mark.long
def test_prices_come_from_a_rewritten_file_and_from_a_markets_own_message(
    site_path, scada, start_daemon
):
    hour_s = int(datetime.now(UTC).timestamp()) // 3600 * 3600

    def market(hours, price):
        starts_ms = [1000 * (hour_s + 3600 * n) for n in hours]
        rows = [{"start_timestamp": t, "end_timestamp": t + 3_600_000} for t in starts_ms]
        return json.dumps(
            {"data": [row | {"marketprice": price, "unit": "Eur/MWh"} for row in rows]}
        )

    def planned_with(first, last):
        def fits(plan):
            prices = plan["pumps"]["A"]["price_per_kwh"]
            return (prices[0], prices[-1]) == (first, last)

        return scada.wait("plan", fits)

    (file := site_path.with_name("spot.json")).write_text(market(range(30), 100))
    site_path.write_text(f"tariff = 'spot.json'\n{site_path.read_text()}")
    start_daemon(site_path)
    scada.first_plan()
    file.write_text("{")
    scada.wait("events", lambda event: event["event"] == "prices_failed")
    file.write_text(market(range(12, 40), 200))
    assert "held before" in " ".join(planned_with(0.1, 0.2)["warnings"])
    scada.send("in/prices", market(range(3), -50))
    planned_with(-0.05, 0.2)
    scada.wait_latest("status", lambda status: status["state"] == "ok")


@pytest.mark.long
def test_speeds_valves_and_sources_go_through_the_broker(live_site, scada, start_daemon):
    site_path = live_site("[pumps.A]\nmin_speed = 0.85\n[valves.Rise]\n[sources.Well]")
    daemon = start_daemon(site_path)
    scada.wait("status")
    for route, payload in (("level/Well", "4.5"), ("speed/A", "0.9"), ("valve/Rise", "open")):
        scada.send(f"in/{route}", payload)
    scada.send("in/level/Tower", "0.1")
    advice = scada.wait("pump/A")
    assert (advice["state"], advice["speed"]) == (1, 1.0)  # the guard's, for a tank so low
    assert scada.wait("plc/A/speed") == 1000
    assert scada.wait("valve/Rise")["state"] == "open"

    scada.send("cmd/outage", {"valve": "Rise", "state": 40})
    assert "has no setting" in scada.wait("reply")["error"]
    scada.send("cmd/outage", {"valve": "Rise", "state": "closed", "duration": "1h"})
    scada.wait("plc/Rise/state", lambda state: state == 0)
    status = call(load_site(site_path), "/api/status", None, 15)
    Status.model_validate(status)
    assert status["valves"]["Rise"]["measured"] == "open"
    assert status["pumps"]["A"]["measured_speed"] == 0.9
    assert (status["sources"]["Well"]["level_m"], status["malformed_messages"]) == (4.5, 1)
    assert b'valve_state{valve="Rise"} -1.0' in render_metrics(Snapshot(status))
    assert daemon.stop() == 0
    assert "Traceback" not in daemon.log
