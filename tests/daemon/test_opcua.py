"""Readings and advice through a real OPC UA server."""

import json
import logging
import re
import signal
import sys
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua
from typer.testing import CliRunner

from connectors.errors import InputError
from connectors.opcua import link as link_module
from connectors.opcua import subscription
from scheduler_service.cli.main import app
from scheduler_service.daemon.control.reporting.advice import Advice, ValveAdvice, no_advice
from scheduler_service.daemon.ingest.inputs import Reading, StillTrue
from scheduler_service.daemon.opcua import OpcUaConnection, open_opcua
from scheduler_service.site.load import load_site
from tests.support.opcua import LONG_AGO, PASSWORD, USER, Plc, Type, make_certificate, node
from tests.support.servers import eventually, http
from tests.support.sites import ROOT, write_site

OPEN = "security = 'none'"
SECURE = """server_cert_file = 'KEYS/server.pem'
cert_file = 'KEYS/client.pem'
key_file = 'KEYS/client.key'
username_env = 'OPCUA_USER'
password_env = 'OPCUA_PASSWORD'"""
NODES = f"""sample_every = '0.1s'
heartbeat_every = '0.2s'
heartbeat = '{node("Heartbeat")}'
[opcua.pumps.A]
run = '{node("A.Run")}'
speed = '{node("A.Speed")}'
speed_scale = 100
valid = '{node("A.Valid")}'
expires_at = '{node("A.ExpiresAt")}'
[opcua.pumps.B]
run = '{node("B.Run")}'
valid = '{node("B.Valid")}'
expires_at = '{node("B.ExpiresAt")}'
[[sensors]]
level = 'Tower'
node = '{node("Tower.Level")}'
[[sensors]]
pump = 'A'
node = '{node("A.Running")}'
"""
VALVE = f"""[valves.V]
states = ['closed', 30.5]
[opcua.valves.V]
state = '{node("V.State")}'
setting = '{node("V.Setting")}'
valid = '{node("V.Valid")}'
"""


def now():
    return datetime.now(UTC)


def advice(running, speed=0.85, lasts_s=600):
    expires_at = now().replace(microsecond=0) + timedelta(seconds=lasts_s)
    return Advice(running, speed if running else 0.0, None, 1, expires_at, has_range=True)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "client", "stranger"):
        make_certificate(folder, name)
    return folder


@pytest.fixture(scope="module")
def open_server():
    yield (server := Plc().start())
    server.close()


@pytest.fixture(scope="module")
def secure_server(keys):
    yield (server := Plc(keys).start())
    server.close()


@pytest.fixture
def plc(open_server):
    open_server.reset()
    return open_server


@pytest.fixture
def site_for(tmp_path, monkeypatch):
    monkeypatch.setenv("OPCUA_USER", USER)
    monkeypatch.setenv("OPCUA_PASSWORD", PASSWORD)

    def write(plc, rest=NODES, session=None):
        session = (session or (SECURE if plc.keys else OPEN)).replace("KEYS", str(plc.keys))
        valves = {"VALVES": "V Town Farm 200 PRV 30 0"} if "valves.V" in rest else {}
        return write_site(tmp_path, f"[opcua]\nurl = '{plc.url}'\n{session}\n{rest}", **valves)

    return write


class Loop:
    """The daemon's loop, with the test in the controller's place."""

    def __init__(self, path):
        self.opcua, self.inputs = OpcUaConnection(load_site(path)), []
        self.advise = self.opcua.publisher.advice
        self.opcua.start()

    def until(self, check, what):
        def step():
            self.inputs += [i for _, decoded in self.opcua.receive(now()) for i in decoded.inputs]
            self.opcua.speak(now())
            return check()

        return eventually(step, what, 40)

    def beat(self, plc, count=2):
        wanted = plc.beats() + count
        self.until(lambda: plc.beats() >= wanted, "the heartbeat")

    def idle(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end, "time pass")

    def next_level(self, kind=Reading):
        self.inputs.clear()
        return self.until(
            lambda: [i for i in self.inputs if isinstance(i, kind) and i.kind == "level"], "a level"
        )[0]


@pytest.fixture
def loop_for(cleanup):
    def start(path):
        cleanup.callback((loop := Loop(path)).opcua.close)
        return loop

    return start


def command(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert done.exception is None or isinstance(done.exception, InputError), done.exception
    return done.output + (f"error: {done.exception}" if done.exception else "")


def test_an_old_value_stands_and_a_change_has_its_source_time(plc, site_for, loop_for):
    began, loop = now(), loop_for(site_for(plc))
    first = loop.next_level()
    assert (first.value, first.fault, first.time >= began) == (3.0, None, True)
    loop.until(lambda: loop.next_level(StillTrue).time > first.time, "the value standing")
    plc.set("Tower.Level", 3.5, time=(measured := now() - timedelta(seconds=0.3)))
    assert loop.next_level() == Reading("level", "Tower", 3.5, measured)


@pytest.mark.parametrize("status", ["BadSensorFailure", "UncertainLastUsableValue"])
def test_a_status_that_is_not_good_is_no_reading(plc, site_for, loop_for, status):
    loop = loop_for(site_for(plc))
    loop.next_level()
    plc.set("Tower.Level", 3.0, status)
    bad = loop.next_level()
    assert (bad.value, bad.fault) == (None, f"has bad quality ({status})")
    loop.inputs.clear()
    loop.until(lambda: loop.inputs, "the pump's state standing")
    assert {each.kind for each in loop.inputs} == {"pump"}
    plc.set("Tower.Level", 3.0, "GoodLocalOverride")
    assert loop.next_level().fault is None


def test_advice_is_written_in_each_type_and_in_a_safe_order(plc, site_for, loop_for):
    loop = loop_for(site_for(plc, NODES + VALVE))
    loop.beat(plc)
    assert {name for name, _ in plc.writes} == {"A.Valid", "B.Valid", "V.Valid", "Heartbeat"}
    loop.advise("A", start := advice(True))
    loop.advise("B", start)
    loop.opcua.publisher.valve_advice("V", ValveAdvice(30.5, None, 1, start.expires_at))
    loop.until(lambda: plc["A.Valid"] and plc["V.Valid"], "valid advice")
    of_a = [write for write in plc.writes if write[0][0] == "A" and write[1]]
    expiry_s = start.expires_at.timestamp()
    assert of_a[:4] == [("A.Speed", 85), ("A.Run", True), ("A.ExpiresAt", expiry_s), ("A.Valid", 1)]
    assert [plc[name] for name in ("B.Run", "B.ExpiresAt")] == [1, start.expires_at]
    assert (plc["V.State"], plc["V.Setting"]) == (2, 30.5)
    plc.writes.clear()
    loop.advise("A", advice(False))
    loop.beat(plc, 3)
    assert plc.writes.index(("A.Run", False)) < plc.writes.index(("A.Speed", 0))
    assert ("A.Valid", False) not in plc.writes
    loop.advise("A", no_advice(2, now()))
    loop.until(lambda: not plc["A.Valid"], "the advice withdrawn")
    assert (plc["B.Valid"], loop.opcua.trouble) == (1, None)
    loop.opcua.close()
    assert (plc["B.Valid"], plc["V.Valid"]) == (0, False)


def test_lapsed_advice_is_not_valid(plc, site_for, loop_for):
    plc.set("A.Valid", True)
    loop = loop_for(site_for(plc))
    loop.advise("A", advice(True, lasts_s=-1))
    loop.beat(plc, 1)
    assert plc.writes.index(("A.Valid", False)) < [n for n, _ in plc.writes].index("Heartbeat")
    assert not plc["A.Run"]


def test_a_failed_write_takes_back_that_advice_alone(plc, site_for, loop_for):
    loop = loop_for(site_for(plc))
    for pump in "AB":
        loop.advise(pump, advice(True))
    loop.until(lambda: plc["A.Valid"], "valid advice")
    plc.allow_writing("A.Run", False)
    loop.advise("A", advice(False))
    assert "A.Run (Bad" in loop.until(lambda: loop.opcua.trouble, "an alarm")
    loop.beat(plc)
    assert (plc["A.Run"], plc["A.Valid"], plc["B.Valid"]) == (True, False, 1)
    plc.allow_writing("A.Run", True)
    loop.until(lambda: plc["A.Valid"] and not loop.opcua.trouble, "the recovery")
    assert not plc["A.Run"]


def test_the_heartbeat_is_held_while_old_advice_cannot_be_taken_back(plc, site_for, loop_for):
    loop = loop_for(site_for(plc))
    loop.advise("A", advice(True))
    loop.until(lambda: plc["A.Valid"], "valid advice")
    plc.allow_writing("A.Valid", False)
    loop.advise("A", no_advice(2, now()))
    loop.until(lambda: "heartbeat is held" in (loop.opcua.trouble or ""), "an alarm")
    beats = plc.beats()
    loop.idle(0.6)
    assert plc.beats() == beats
    plc.allow_writing("A.Valid", True)
    loop.beat(plc, 1)
    assert not plc["A.Valid"]


def test_the_heartbeat_stops_with_the_loop(plc, site_for, loop_for, monkeypatch):
    loop = loop_for(site_for(plc))
    loop.advise("A", advice(True))
    loop.beat(plc)
    monkeypatch.setattr(link_module, "_OFFER_LASTS_S", 1.0)
    beats = plc.beats()
    eventually(lambda: not plc["A.Valid"], "the advice withdrawn", 20)
    assert plc.beats() <= beats + 1  # the last tick's
    loop.until(lambda: plc["A.Valid"], "the advice again")


def test_a_plc_that_forgets_its_advice_gets_it_again(plc, site_for, loop_for):
    loop = loop_for(site_for(plc))
    loop.advise("A", advice(True))
    loop.until(lambda: plc["A.Valid"], "valid advice")
    plc.reset()
    loop.beat(plc)
    assert (plc["A.Run"], plc["A.Speed"], plc["A.Valid"]) == (True, 85, True)


def test_shadow_mode_writes_only_to_take_advice_back(plc, site_for, loop_for):
    loop = loop_for(site_for(plc, f"{NODES}[service]\nshadow = true"))
    loop.next_level()
    loop.idle(0.5)
    assert plc.writes == []
    loop.advise("A", no_advice(2, now()))
    loop.idle(0.5)
    assert set(loop.until(lambda: plc.writes, "a write")) == {("A.Valid", False)}


def test_a_reload_keeps_the_session_and_judges_the_values_anew(plc, site_for, loop_for):
    loop = loop_for(site_for(plc))
    loop.next_level()
    site = load_site(
        site_for(plc, NODES.replace("level = 'Tower'", "level = 'Tower'\nunit = 'ft'"))
    )
    assert open_opcua(site, loop.opcua) is loop.opcua
    loop.opcua.begin_again(site)
    assert loop.next_level().value == pytest.approx(0.9144)
    other = load_site(site_for(plc, NODES.replace("B.Run", "V.State")))
    assert open_opcua(other, loop.opcua) is not loop.opcua


@pytest.mark.long
def test_a_node_that_appears_late_is_taken_up(plc, site_for, loop_for):
    loop = loop_for(site_for(plc, NODES.replace("Tower.Level", "Late")))
    assert "BadNodeIdUnknown" in loop.next_level().fault
    assert "Late (BadNodeIdUnknown) cannot be read" in loop.until(lambda: loop.opcua.trouble, "it")
    plc.add("Late", 2.0, Type.Double)
    assert loop.next_level().value == 2.0
    loop.until(lambda: not loop.opcua.trouble, "the alarm clear")


@pytest.mark.long
def test_a_subscription_that_falls_silent_is_made_anew(plc, site_for, loop_for, monkeypatch):
    monkeypatch.setattr(subscription, "_KEEP_ALIVE_S", 0.2)
    monkeypatch.setattr(subscription, "ANSWER_WITHIN_S", 2.0)
    loop = loop_for(site_for(plc))
    loop.next_level()
    loop.idle(4)
    assert loop.opcua.trouble is None  # keep-alives alone keep it
    service = plc.server.iserver.subscription_service
    plc.run(service.delete_subscriptions(list(service.subscriptions)))
    plc.set("Tower.Level", 4.0)
    assert "subscription" in loop.until(lambda: loop.opcua.trouble, "an alarm")
    assert loop.next_level().value == 4.0


def test_check_names_each_node_that_will_not_do(plc, site_for):
    assert "2 nodes to read and 8 to write" in command("check", site_for(plc), "--connect")
    plc.allow_writing("B.Run", False)
    plc.set("Tower.Level", 3.0, "BadSensorFailure")
    rest = NODES.replace("speed_scale = 100\n", "").replace("A.ExpiresAt", "V.Setting")
    rest = rest.replace(node("A.Running"), "nsu=urn:typo;s=A.Running")
    said = command("check", site_for(plc, f"{rest}[pumps.A]\nmin_speed = 0.7"), "--connect")
    for words in (
        "A.Speed (its type UInt16 cannot hold a fraction",
        "V.Setting (a Float is too coarse",
        "B.Run (this user may not write it)",
        "A.Running (no such namespace; there are ",
        "level Tower has bad quality (BadSensorFailure)",
    ):
        assert words in said
    assert ("error:" in said, "roker at" in said, plc.writes) == (True, False, [])


def test_listen_shows_and_browses_and_writes_nothing(plc, site_for):
    path = site_for(plc, NODES.replace(node("Tower.Level"), f"ns={plc.index};s=Tower.Level"))
    heard = command("listen", path, "--seconds", 2)
    assert f"Tower.Level = 3, since {LONG_AGO:%Y-%m-%d}" in heard
    assert "level Tower = 3.00 m" in heard
    assert "Every sensor was heard." in heard
    assert f'    A.Run  "{node("A.Run")}"  Boolean, writable = False' in command(
        "listen", path, "--browse"
    )
    branch = command("listen", path, "--node", node("Tower.Level"))
    assert branch == f'Tower.Level  "{node("Tower.Level")}"  Float = 3\n'
    assert "has no node" in command("listen", path, "--node", node("Nothing"))
    assert plc.writes == []


@pytest.mark.parametrize(
    ("session", "words"),
    [
        (SECURE, "accepts a signed and encrypted session"),
        (f"{SECURE}\nsecurity = 'sign'\nallow_clear_password = true", "accepts a signed session"),
        (SECURE.replace("server.pem", "stranger.pem"), "not the one in server_cert_file"),
        (SECURE.replace("'OPCUA_PASSWORD", "'OPCUA_USER"), "refuses the login"),
        (SECURE.replace("'OPCUA_PASSWORD", "'UNSET"), "password_env names a variable that is not"),
        (SECURE.replace("client.key", "stranger.key"), "key_file: should hold the RSA key"),
        (SECURE.replace("client.pem", "client.key"), "cert_file: should hold a certificate"),
        (OPEN, 'does not offer security = "none", only "encrypt" or "sign"'),
    ],
    ids=lambda value: value[-24:],
)
def test_secure_sessions(secure_server, site_for, caplog, session, words):
    caplog.set_level(logging.DEBUG)
    said = command("check", site_for(secure_server, session=session), "--connect")
    assert words in said
    assert ("error:" in said) != words.startswith("accepts")
    assert PASSWORD not in said + caplog.text


def test_a_secure_site_never_falls_back_to_an_open_server(plc, keys, site_for):
    path = site_for(plc, session=SECURE.replace("KEYS", str(keys)))
    assert 'does not offer security = "encrypt"' in command("check", path, "--connect")


def test_the_manuals_example_loads(tmp_path):
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs/opcua.md").read_text(), re.S)[1]
    said = command("check", write_site(tmp_path, example))
    assert "No broker" in said
    assert "The advice for B reaches no PLC" in said


def test_without_asyncua_the_cure_is_named(plc, site_for, monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncua", None)
    assert "is in order" in command("check", site_for(plc))
    for arguments in (("check", "--connect"), ("listen",), ("listen", "--browse")):
        assert "pump-scheduler[opcua]" in command(*arguments, site_for(plc))
    with pytest.raises(InputError, match="asyncua"):
        open_opcua(load_site(site_for(plc)))


@pytest.mark.long
def test_a_server_that_is_not_running_is_a_lost_session(plc, site_for, loop_for, cleanup):
    def set_state(state):
        variable = plc.server.get_node(ua.ObjectIds.Server_ServerStatus_State)
        plc.run(variable.write_value(ua.Variant(state, Type.Int32)))

    loop = loop_for(site_for(plc))
    loop.next_level()
    cleanup.callback(set_state, ua.ServerState.Running)
    set_state(ua.ServerState.CommunicationFault)
    assert "CommunicationFault" in loop.until(lambda: loop.opcua.trouble, "an alarm")
    loop.idle(0.1)
    loop.inputs.clear()
    loop.idle(1)
    assert loop.inputs == []


@pytest.mark.long
def test_the_daemon_without_a_broker(tmp_path, keys, site_for, cleanup, start_daemon):
    cleanup.callback((plc := Plc(keys).start()).close)
    service = "[service]\nhttp = '127.0.0.1:0'\n"
    daemon = start_daemon(site_for(plc, NODES + service))
    eventually(lambda: plc["A.Valid"] and plc["B.Valid"], "valid advice", 200)
    url = json.loads((tmp_path / "state/contact.json").read_text())["url"]

    def status():
        return json.loads(http(f"{url}/api/status")[1])

    def alarm():
        return "".join(a["message"] for a in status()["alarms"] if a["name"] == "opcua_failed")

    eventually(lambda: http(f"{url}/healthz")[0] == 200, "health")
    assert (status()["state"], status()["tanks"]["Tower"]["level_m"]) == ("ok", 3.0)
    assert plc["A.ExpiresAt"] > time.time()
    assert plc["A.Run"] == bool(status()["pumps"]["A"]["advised"])

    plc.stop()
    eventually(alarm, "the lost session")
    assert http(f"{url}/healthz")[0] == 503
    plc.writes.clear()
    plc.start(certificate="stranger")
    eventually(lambda: "not the one in server_cert_file" in alarm(), "the stranger refused")
    assert plc.writes == []
    plc.stop()
    plc.start(namespaces_before=2)
    eventually(plc.beats, "the heartbeat again")
    assert plc.writes.index(("A.Valid", True)) < [n for n, _ in plc.writes].index("Heartbeat")
    plc.set("Tower.Level", 3.125)
    eventually(lambda: status()["tanks"]["Tower"]["level_m"] == 3.125 and not alarm(), "the level")

    site_for(plc, f"{NODES}{service}shadow = true")
    daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: not plc["A.Valid"] and not plc["B.Valid"], "shadow mode")
    site_for(plc, NODES.replace("B.Run", "V.State") + service)
    daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: plc["B.Valid"] and "V.State" in dict(plc.writes), "the new node")
    assert daemon.stop() == 0
    assert not plc["A.Valid"]
    assert not any(word in daemon.log for word in (PASSWORD, "Traceback", "broker"))
