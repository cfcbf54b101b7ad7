"""Faults at start-up, commands beside a faulty tariff, and the last readings before a stop."""

import socket
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from connectors.mqtt import Message
from scheduler_service.cli.time_flags import outage_times, start_to_cancel
from scheduler_service.daemon.service import Service
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import WorkerChoice
from scheduler_service.site.load import load_site
from tests.support.servers import run_command
from tests.support.sites import write_site

NO_DATA = (
    '<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:'
    'acknowledgementdocument:7:0"><Reason><code>999</code><text>No matching data found</text>'
    "</Reason></Acknowledgement_MarketDocument>"
)
TARIFF = "[[bands]]\nname = 'all'\nprice_per_kwh = 0.15\n"


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ("tariff = 'prices.xml'", 1),
        ("[pumps.A]\ntariff = 'not-fetched.xml'", 1),
        ("[service]\nhttp = '127.0.0.1:BUSY'", 1),
        ("tariff = 'typo.toml'", 2),
        ("tariff = 'prices.xml'\n[pumps.Z]", 2),
    ],
)
def test_only_a_fault_that_needs_an_edit_stops_restarts(tmp_path, mosquitto, settings, status):
    (tmp_path / "prices.xml").write_text(NO_DATA)
    (tmp_path / "typo.toml").write_text(TARIFF.replace(".", ","))
    with socket.create_server(("127.0.0.1", 0)) as busy:
        settings = settings.replace("BUSY", str(busy.getsockname()[1]))
        site_path = write_site(tmp_path, f"{settings}\n[mqtt]\nport = {mosquitto.port}")
        done = run_command("run", site_path)
    assert (done.returncode, done.stderr[:6]) == (status, "error:")


@pytest.mark.long
def test_commands_reach_the_daemon_while_its_tariff_is_faulty(
    tmp_path, mosquitto, scada, start_daemon
):
    (tariff := tmp_path / "tariff.toml").write_text(TARIFF)
    links = f"[mqtt]\nport = {mosquitto.port}\n[service]\nhttp = '127.0.0.1:0'"
    start_daemon(site_path := write_site(tmp_path, f"tariff = 'tariff.toml'\n{links}"))
    scada.wait("status")
    tariff.write_text(TARIFF.replace(".", ","))
    entered = run_command("outage", site_path, "A", "--start", "14:00", "--duration", "2h")
    assert (entered.returncode, "tariff.toml" in entered.stderr) == (0, True)
    assert " 14:00 until " in run_command("status", site_path).stdout
    assert " 16:00." in entered.stdout


@pytest.mark.parametrize(
    ("start", "end", "duration", "expected"),
    [
        ("16:00", None, None, ["24 16:00", None]),
        ("14:00", None, None, ["24 14:00", None]),
        ("14:00", "18:00", None, ["24 14:00", "24 18:00"]),
        ("9:00", "11:00", None, ["25 09:00", "25 11:00"]),
        ("09:00", None, "2h", ["25 09:00", None]),
        ("22:00", "06:00", None, ["24 22:00", "25 06:00"]),
        (None, "06:00", None, [None, "25 06:00"]),
        ("now", "2026-10-27T08:00", None, ["24 15:00", "27 08:00"]),
    ],
)
def test_an_outage_takes_clock_times(start, end, duration, expected):
    zone, now = ZoneInfo("Europe/Berlin"), datetime(2026, 10, 24, 13, tzinfo=UTC)
    times = outage_times(start, end, duration, zone, now)  # the clocks go back that night
    assert [time and f"{time.astimezone(zone):%d %H:%M}" for time in times] == expected


@pytest.mark.long
def test_readings_that_wait_at_a_stop_are_stored(live_site):
    site = load_site(live_site())
    with closing(Service(site, SearchOptions(), WorkerChoice(1, None))) as service:
        service.broker.inbox.put(Message(f"{site.topic_prefix}/in/pressure/Town", b"30"))
    with closing(sqlite3.connect(site.state_dir / "state.sqlite")) as db:
        assert db.execute("SELECT value FROM readings").fetchall() == [(30,)]


@pytest.mark.parametrize("day", [1, 2, 3])
def test_a_clock_time_cancels_the_outage_that_was_booked_with_it(day):
    zone = ZoneInfo("Europe/Rome")
    booked = [datetime(2026, 6, 2, 9, tzinfo=zone), datetime(2026, 6, day, 8, tzinfo=zone)]
    now = datetime(2026, 6, 2, 20, tzinfo=zone)
    assert start_to_cancel("08:00", booked, zone, now) == booked[1]
