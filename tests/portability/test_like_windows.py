"""The commands on a Python that lacks what Windows lacks. This is no run on Windows itself."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from scheduler_service.site.load import load_site
from tests.support.servers import COMMAND, eventually
from tests.support.sites import model_text
from tests.support.twins import record, with_roughness

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the imitation reads /proc")

LIKE_WINDOWS = {
    "PYTHONPATH": str(Path(__file__).parent / "like_windows"),
    # Neither files nor output are UTF-8 unless the program says so.
    "LC_ALL": "C",
    "PYTHONCOERCECLOCALE": "0",
    "PYTHONUTF8": "0",
    "PYTHONIOENCODING": "cp1252",
}
SPAWNING = ("--max-evaluations", "60", "--workers", "2")


def run(folder, *command):
    return subprocess.run(
        command, cwd=folder, env=os.environ | LIKE_WINDOWS, capture_output=True, encoding="cp1252"
    )


@pytest.fixture
def command(tmp_path):
    """A model whose tank has a name that cp1252 cannot spell, and a way to run commands on it."""
    text = model_text().replace("Tower", "Wieża").replace("\n", "\r\n")
    (tmp_path / "north.inp").write_bytes(text.encode())

    def command(*arguments):
        done = run(tmp_path, *COMMAND, *arguments)
        assert done.returncode == 0, (arguments, done.stdout, done.stderr)
        assert "in use:" not in done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout

    return command


@pytest.mark.parametrize(
    ("code", "error"),
    [
        ("import fcntl", "ModuleNotFoundError"),
        ("import signal; signal.pthread_sigmask", "AttributeError"),
        ("import os; os.fork()", "AttributeError"),
        ("import os; file = open('a', 'w'); os.remove('a')", "PermissionError"),
        ("open('a', 'w').write('\\u017c')", "UnicodeEncodeError"),
    ],
)
def test_the_imitation_bites(tmp_path, code, error):
    assert error in run(tmp_path, sys.executable, "-c", code).stderr


def test_a_plan_is_the_same_as_on_linux(tmp_path, command):
    command("init", "north.inp")
    assert "is in order" in command("check", "north.toml")
    plan = ("plan", "north.toml", *SPAWNING, "--start", "2026-06-01T00:00Z")
    command(*plan, "--json", "p.json", "--csv", "p.csv", "--inp", "p.inp", "--report", "p.html")
    here = subprocess.run([*COMMAND, *plan, "--json", "-"], cwd=tmp_path, capture_output=True)
    ours, theirs = json.loads(here.stdout), json.loads((tmp_path / "p.json").read_bytes())
    assert theirs["feasible"]
    assert theirs["tanks"]["Wieża"] == ours["tanks"]["Wieża"]
    for name in ("p.csv", "p.inp", "p.html"):
        assert "Wieża" in (tmp_path / name).read_text("utf-8")


@pytest.mark.long
def test_the_other_offline_commands(tmp_path, command):
    hours = [f"2026-06-{1 + n // 24:02}T{n % 24:02}:00Z" for n in range(24 * 21)]
    site = load_site(tmp_path / "north.inp")
    measured = record(site, with_roughness(site.network, lambda _: 0.8)).values["pressure", "Town"]
    tables = {
        "inflow.csv": ["time,Północ", *(f"{t},{9 + n % 24}" for n, t in enumerate(hours))],
        "readings.csv": ["time,pressure:Town [m]", *(f"{n}:00,{measured[n]}" for n in range(24))],
        "pipes.csv": ["diameter_mm,cost_per_m", "150,40", "300,90", "500,200"],
    }
    for name, lines in tables.items():
        (tmp_path / name).write_bytes("\r\n".join(lines).encode())
    command("init", "north.inp")
    command("tariff", "north.toml")
    for each in (
        ("backtest", "north.toml", "--days", "1", *SPAWNING),
        ("calibrate", "north.toml", "readings.csv", *SPAWNING),
        ("design", "north.inp", "--catalogue", "pipes.csv", "--min-pressure", "10", *SPAWNING),
    ):
        command(*each, "--json", "r.json", "--report", "r.html")
    assert "Północ".encode() in command("forecast", "inflow.csv").encode("cp1252")  # data is UTF-8


@pytest.mark.long
def test_the_demo(command):
    assert "With the plans:" in command("demo", "--hours", "1", *SPAWNING)


@pytest.mark.long
def test_the_daemon_plans_takes_orders_and_keeps_a_second_one_out(
    tmp_path, command, live_site, start_daemon, scada
):
    site = live_site()
    daemon = start_daemon(site, env=LIKE_WINDOWS)
    assert scada.first_plan()["feasible"]
    command("status", site)
    command("replan", site)
    eventually(lambda: len(scada.all("plan")) > 1, "a second plan")
    second = run(tmp_path, *COMMAND, "run", site)
    assert second.returncode != 0
    assert "already" in second.stderr
    assert daemon.stop() == 0
    assert "in use:" not in daemon.log
    assert "Traceback" not in daemon.log
