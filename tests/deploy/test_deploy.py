import re
import subprocess
import sys

import pytest

from tests.support.servers import Mosquitto, eventually, require_binary, run_command
from tests.support.sites import ROOT, write_site

PASSWORD = "broker-s3cret"
NORTH = "pump-scheduler/north"


@pytest.fixture
def guarded(tmp_path, cleanup):
    """Mosquitto with the ACL that is shipped."""
    (passwords := tmp_path / "passwords").write_text(
        "".join(f"{u}:{PASSWORD}\n" for u in ("scheduler", "scada", "operator"))
    )
    subprocess.run(
        [require_binary("mosquitto_passwd"), "-U", passwords], check=True, capture_output=True
    )
    broker = Mosquitto(
        tmp_path, f"password_file {passwords}\nacl_file {ROOT / 'deploy/mosquitto/acl'}"
    )
    cleanup.callback(broker.stop)
    return broker.start()


def north(tmp_path, broker, more="", user="scheduler"):
    login = f"port = {broker.port}\nusername = '{user}'\npassword_env = 'SECRET'"
    return write_site(
        tmp_path, f"name = 'north'\n[mqtt]\n{login}\n[service]\nhttp = '127.0.0.1:0'\n{more}"
    )


@pytest.mark.long
def test_the_acl_allows_the_main_job_and_no_more(tmp_path, guarded, connect, start_daemon):
    gateway, operator = (
        connect(guarded, NORTH, login=(user, PASSWORD)) for user in ("scada", "operator")
    )
    more = "[sparkplug]\ngroup = 'Water'\nnode = 'north-scheduler'\n[[sensors]]\npump = 'A'\n"
    more += "format = 'sparkplug'\ntopic = 'spBv1.0/Water/north-plc'\ntag = 'Run'"
    daemon = start_daemon(north(tmp_path, guarded, more), env={"SECRET": PASSWORD})
    gateway.first_plan()
    gateway.wait("plc/A/run")
    gateway.send("cmd/plan", {"id": "forbidden"})
    gateway.send("plan", {"forged": True})
    operator.send("cmd/plan", {"id": "allowed"})
    assert operator.wait("reply")["id"] == "allowed"
    assert {"forged": True} not in operator.all("plan")
    assert operator.all("status")[-1]["reasons"] == []
    assert ("denied" in daemon.log, PASSWORD in daemon.log) == (False, False)


def test_a_refused_login_and_a_denied_publish_are_reported(
    tmp_path, guarded, start_daemon, monkeypatch
):
    monkeypatch.setenv("SECRET", "wrong")
    refused = run_command("check", north(tmp_path, guarded), "--connect")
    assert (refused.returncode, "refused the login" in refused.stderr) == (2, True)
    site_path = north(tmp_path, guarded, user="scada")
    daemon = start_daemon(site_path, env={"SECRET": PASSWORD})
    eventually(lambda: f"denied a publish to '{NORTH}/status'" in daemon.log, "the complaint")
    eventually(lambda: "check its ACL" in run_command("status", site_path).stdout, "the reason")


def test_systemd_accepts_the_unit(tmp_path):
    unit = (ROOT / "deploy/systemd/pump-scheduler@.service").read_text()
    # The check wants the program to exist, so it is pointed at one that does.
    (path := tmp_path / "pump-scheduler@north.service").write_text(
        re.sub(r"ExecStart=\S+", f"ExecStart={sys.executable}", unit)
    )
    done = subprocess.run(
        [require_binary("systemd-analyze"), "verify", path],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert "pump-scheduler" not in done.stderr
