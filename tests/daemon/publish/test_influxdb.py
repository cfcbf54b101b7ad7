"""Against Debian's InfluxDB 1.6."""

import json
import re
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from connectors.influx import Influx, InfluxError, line
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.publish.influxdb import InfluxPublisher
from scheduler_service.daemon.storage.history import read_history
from scheduler_service.daemon.storage.store import Store
from tests.support.servers import INFLUX_BODY_BYTES, INFLUX_PASSWORD, eventually, run_command
from tests.support.sites import MONDAY, ROOT, make_site

DAY = timedelta(days=1)


@pytest.fixture
def settings(influxdb, tmp_path):
    (tmp_path / "secret").write_text(f"{INFLUX_PASSWORD}\n")
    return (
        f"[influxdb]\nurl = '{influxdb.url}'\ndatabase = 'pumps'\n"
        + "username = 'admin'\npassword_file = 'secret'\n"
    )


@pytest.fixture
def influx(influxdb):
    with closing(Influx(influxdb.url, "pumps", "admin", INFLUX_PASSWORD, None)) as adapter:
        yield adapter


def test_awkward_text_stays_text_and_numbers_stay_floats(influx):
    name = "T' OR '1'='1 ,=\"é"
    points = [(name, 3, MONDAY), (name, 3.5, MONDAY + 2 * DAY), ("other", 9, MONDAY)]
    influx.write(
        "\n".join(line('a "b"', {"id": tag}, {"v": value}, time) for tag, value, time in points)
    )
    assert list(influx.values('a "b"', "v", {"id": name}, MONDAY, MONDAY + 3 * DAY)) == [
        (MONDAY, 3),
        (MONDAY + 2 * DAY, 3.5),
    ]
    assert list(influx.values("absent", "v", {}, MONDAY, MONDAY + DAY)) == []
    assert line("m", {}, {"v": float("nan"), "w": None}, MONDAY) == ""


def test_tag_values_are_asked_for_over_the_whole_range_a_day_at_a_time(influx, monkeypatch):
    days = {"first": MONDAY, "last": MONDAY + 2 * DAY}
    influx.write("\n".join(line("m", {"id": tag}, {"v": 1}, time) for tag, time in days.items()))
    asked, query = [], influx.query
    monkeypatch.setattr(influx, "query", lambda text: asked.append(text) or query(text))
    assert influx.tag_values("m", "id", MONDAY, MONDAY + 3 * DAY) == ["first", "last"]
    starts = [re.search("WHERE time >= '(.{10})", text)[1] for text in asked]
    assert starts == ["2026-06-01", "2026-06-02", "2026-06-03"]


def test_only_refused_data_is_given_up(influxdb, influx):
    def failure(action):
        with pytest.raises(InfluxError) as raised:
            action()
        return raised.value

    influx.write("m v=1.0 1")
    assert failure(lambda: influx.write('m v="text" 2')).is_final
    elsewhere = Influx(influxdb.url, "absent", "admin", INFLUX_PASSWORD, None)
    assert "database not found" in str(failure(elsewhere.check))
    assert not failure(lambda: elsewhere.write("m v=1.0 1")).is_final
    assert "401" in str(failure(Influx(influxdb.url, "pumps", "admin", "wrong", None).check))
    influxdb.kill()
    assert not failure(lambda: influx.write("m v=1.0 1")).is_final


def test_a_batch_over_the_servers_size_limit_arrives_whole(influxdb, influx):
    count = INFLUX_BODY_BYTES // 4
    influx.write("\n".join(f"m v=1.0 {n}" for n in range(count)))
    assert influxdb.query('SELECT count("v") FROM "m"')[0][1] == count


def test_the_outbox_is_bounded_outlives_a_restart_and_arrives_later(influxdb, influx, tmp_path):
    influxdb.stop()
    with closing(Store(tmp_path)) as store:
        publisher = InfluxPublisher(influx, "s", store, 25, lambda: MONDAY)
        for batch in range(5):
            times = (MONDAY + timedelta(seconds=10 * batch + n) for n in range(10))
            publisher.readings([Reading("flow", "F", batch, time) for time in times], None)
            publisher.step()
        assert (store.outbox_points, publisher.dropped_points) == (20, 30)
        publisher.close()
    influxdb.start()
    with closing(Store(tmp_path)) as store:
        adapter = Influx(influxdb.url, "pumps", "admin", INFLUX_PASSWORD, None)
        publisher = InfluxPublisher(adapter, "s", store, 25, lambda: MONDAY)
        eventually(lambda: publisher.step() or not store.outbox_points, "the outbox emptying")
    assert [row[1] for row in influxdb.query('SELECT "value" FROM "reading"')] == [3] * 10 + [
        4
    ] * 10


def test_what_happens_in_one_instant_is_all_recorded_once_and_in_order(
    influxdb, influx, solve, tmp_path
):
    first = solve(make_site(tmp_path), evaluations=5).model_copy(update={"sequence": 1})
    second = first.model_copy(update={"sequence": 2})
    fit = {"time": MONDAY.isoformat(), "adopted": True, "reason": "asked", "result": None}
    with closing(Store(tmp_path / "state")) as store:
        publisher = InfluxPublisher(influx, "s", store, 10**5, lambda: MONDAY)
        for plan, version in ((first, 1), (second, 2), (second, 2)):  # a reload announces again
            publisher.plan(plan)
            publisher.calibration({**fit, "model_version": version})
        for text in "ab":
            publisher.event({"event": "outage", "message": text})
            publisher.status({"state": text, "reasons": []})
        eventually(lambda: publisher.step() or not store.outbox_points, "the outbox emptying")

    def column(field, measurement):
        return [row[1] for row in influxdb.query(f'SELECT "{field}" FROM "{measurement}"')]

    assert column("sequence", "plan") == column("model_version", "calibration") == [1, 2]
    assert column("message", "event") == column("state", "status") == ["a", "b"]
    assert len(column("cost", "pump_cost")) == 2 * len(first.pumps)


def test_history_comes_from_the_historian_where_a_sensor_names_one(influx, settings, tmp_path):
    sensor = "[[sensors]]\nlevel = 'Tower'\ntopic = 'gw'\nunit = '%'\n"
    sensor += "history = {measurement = 'scada', field = 'pv', tags = {point = 'LT1'}}"
    rows = [
        line("scada", {"point": "LT1"}, {"pv": pv}, MONDAY + n * DAY)
        for n, pv in enumerate((50, 999))
    ]
    rows.append(
        line(
            "reading",
            {"site": "village", "kind": "flow", "element": "Feed"},
            {"value": 0.02},
            MONDAY + DAY,
        )
    )
    influx.write("\n".join(rows))
    found = read_history(make_site(tmp_path, settings + sensor), MONDAY, MONDAY + 3 * DAY)
    assert [(reading.element, reading.value) for reading in found] == [("Tower", 3), ("Feed", 0.02)]


@pytest.mark.long
def test_the_daemon_plans_without_influxdb_and_then_fills_the_dashboard(
    influxdb, settings, live_site, scada, start_daemon
):
    site_path = live_site(settings)
    assert "the database answers" in run_command("check", site_path, "--connect").stdout
    influxdb.stop()
    assert "InfluxDB cannot be reached" in run_command("check", site_path, "--connect").stderr
    daemon = start_daemon(site_path)
    scada.first_plan()
    scada.wait("status", lambda status: status["state"] == "ok")
    influxdb.start()
    scada.send("in/level/Tower", 3.1)
    scada.send("cmd/outage", {"pump": "A", "clear": True})
    dashboard = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
    queries = [target["query"] for panel in dashboard["panels"] for target in panel["targets"]]
    now_ms = int(datetime.now(UTC).timestamp() * 1000)
    variables = {
        "site": "village",
        "__interval": "1m",
        "timeFilter": f"time >= {now_ms - 10**7}ms and time <= {now_ms + 10**7}ms",
    }
    for query in [*queries, dashboard["templating"]["list"][0]["query"]]:
        text = re.sub(r"\$(\w+)", lambda found: variables[found[1]], query)
        eventually(lambda: influxdb.query(text), text)  # noqa: B023
    assert (
        influxdb.query('SELECT "cost" FROM "plan"')[0][1] == scada.all("plan")[0]["cost"]["total"]
    )
    assert INFLUX_PASSWORD not in daemon.log
