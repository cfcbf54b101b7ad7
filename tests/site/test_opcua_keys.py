"""The `[opcua]` table, and sensors that name a node."""

import subprocess
import sys

import pytest

from connectors.errors import InputError
from tests.support.sites import make_site, write_site

SERVER = "[opcua]\nurl = 'opc.tcp://127.0.0.1:4840'\n"
OPEN = f"{SERVER}security = 'none'\n"
SIGNED = f"{SERVER}security = 'sign'\nserver_cert_file = 's'\ncert_file = 'c'\nkey_file = 'k'\n"
LOGIN = "username = 'u'\npassword_env = 'P'\n"
BEATING = f"{OPEN}heartbeat = 'ns=2;i=1'\n"
PUMP = "[opcua.pumps.A]\nrun = 'ns=2;i=2'\nvalid = 'ns=2;i=3'\n"
VALVE = "[opcua.valves.V]\nstate = 'ns=2;i=4'\nvalid = 'ns=2;i=5'\n"
SENSOR = "[[sensors]]\nlevel = 'Tower'\nnode = 'ns=2;i=9'\n"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (SERVER, "opcua.server_cert_file: is required for a secure session"),
        (f"{OPEN}server_cert_file = 's'", "does nothing with security"),
        (OPEN.replace("//", "//user:hunter2@"), "opcua.url: should be like"),
        (OPEN + LOGIN, "could send the password in clear"),
        (SIGNED + LOGIN, "could send the password in clear"),
        (f"{OPEN}password = 'hunter2'", "opcua.password: is not a known key"),
        (f"{SIGNED}password_env = 'P'", "username: is required with a password"),
        (OPEN + PUMP, "heartbeat: is required with advice"),
        (BEATING + PUMP.replace(".A", ".Z"), "the site has no pump 'Z'"),
        (BEATING + PUMP.replace("i=3", "i=2"), "is also the node of opcua.pumps.A.run"),
        (BEATING + PUMP + SENSOR.replace("i=9", "i=2"), "is also the node of a sensor"),
        (f"{BEATING}{PUMP}[pumps.A]\nmin_speed = 0.7", "A.speed: is required"),
        (f"{BEATING}{PUMP}speed_scale = 100", "does nothing without speed"),
        (BEATING + VALVE, "the site has no valve 'V'"),
        (f"{BEATING}{VALVE}[valves.V]\nstates = ['open', 30]", "V.setting: is required"),
        (SENSOR, "node: needs a server"),
        (OPEN + SENSOR.replace("ns=2;i=9", "Tower.Level"), "node: should be a node id"),
        (f"{OPEN}{SENSOR}topic = 'a'", "topic: applies to MQTT"),
        (f"{OPEN}{SENSOR}max_silence = '1h'", "max_silence: applies to MQTT"),
        (f"{OPEN}[[sensors]]\nlevel = 'Tower'\ntopic = 'a'", "the site has no broker"),
        (f"{OPEN}[sparkplug]\ngroup = 'g'\nnode = 'n'", "needs a broker"),
        (f"{OPEN}[service]\nstale_after = '10s'", "values would go stale"),
    ],
    ids=lambda value: value[-20:],
)
def test_mistakes_are_named(tmp_path, settings, words):
    with pytest.raises(InputError, match=words) as refusal:
        make_site(tmp_path, settings, VALVES="V Town Farm 200 PRV 30 0")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(("settings", "has"), [("", True), (OPEN, False), (f"{OPEN}[mqtt]", True)])
def test_only_opcua_without_mqtt_means_no_broker(tmp_path, settings, has):
    assert make_site(tmp_path, settings).has_broker == has


def test_a_node_is_read_in_the_models_unit(tmp_path):
    (sensor,) = make_site(tmp_path, OPEN + SENSOR, OPTIONS="Units GPM").sensors
    assert sensor.gain == pytest.approx(0.3048)


@pytest.mark.long
def test_asyncua_is_not_imported_until_a_session_is_wanted(tmp_path):
    code = (
        "import sys, scheduler_service.daemon.service, scheduler_service.cli.opcua\n"
        "from scheduler_service.site.load import load_site\n"
        "print(bool(load_site(sys.argv[1]).opcua), 'asyncua' in sys.modules)"
    )
    command = [sys.executable, "-c", code, write_site(tmp_path, OPEN + SENSOR)]
    assert subprocess.check_output(command, text=True) == "True False\n"
