"""Real servers and the real daemon, started on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from urllib.parse import urlencode

import pytest
from paho.mqtt import client as paho

from connectors.embedded_broker import free_port

_INSTALLED = os.environ.get("TESTED_COMMAND")  # `make test-wheel` sets it
COMMAND = [_INSTALLED] if _INSTALLED else [sys.executable, "-m", "scheduler_service"]
INFLUX_PASSWORD = "influx-s3cret"
INFLUX_BODY_BYTES = 50_000


def require_binary(name):
    path = shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    if path is None and os.environ.get("CI"):
        pytest.fail(f"{name} must be installed under CI")
    return path or pytest.skip(f"{name} is not installed")


def eventually(check, what, timeout_s=90):
    """The first truthy result of `check`. The time-out only guards against a hang."""
    deadline = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline, f"never saw {what}"
        time.sleep(0.02)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run_command(*arguments, cwd=None):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        cwd=cwd,
        check=False,
    )


class Process:
    def __init__(self, command, log_path, env=None):
        self.command, self.log_path, self.env, self.process = command, log_path, env, None

    def start(self):
        with self.log_path.open("a") as log:
            env = os.environ | (self.env or {})
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, env=env)
        return self

    def stop(self):
        """SIGTERM; returns the exit status."""
        if self.process is None:
            return None
        self.process.terminate()
        try:
            return self.process.wait(20)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self.log_path.read_text()


class Mosquitto(Process):
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        config = folder / f"mosquitto-{self.port}.conf"
        as_root = "user root\n" if os.geteuid() == 0 else ""
        config.write_text(f"{as_root}listener {self.port} 127.0.0.1\n{settings}\n")
        super().__init__([require_binary("mosquitto"), "-c", config], config.with_suffix(".log"))

    def start(self):
        super().start()
        eventually(lambda: is_listening(self.port), "Mosquitto listening", 20)
        return self


class Scada:
    """A plain paho client that plays the other side, and records what it hears."""

    def __init__(self, port, prefix, login=None, listen=("#",)):
        self.prefix, self.heard = prefix, []
        subscribed = []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if login:
            self.client.username_pw_set(*login)
        self.client.reconnect_delay_set(1, 1)
        self.client.on_connect = lambda c, *_: c.subscribe([(topic, 1) for topic in listen])
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.on_message = lambda _, __, message: self.heard.append(message)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        eventually(lambda: subscribed, "the subscription", 20)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, route, payload, retain=False):
        self.send_raw(f"{self.prefix}/{route}", payload, retain)

    def send_raw(self, topic, payload, retain=False):
        if not isinstance(payload, bytes | str):
            payload = json.dumps(payload)
        self.client.publish(topic, payload, 1, retain).wait_for_publish(10)

    def all(self, route):
        topic = f"{self.prefix}/{route}"
        return [json.loads(m.payload) for m in list(self.heard) if m.topic == topic and m.payload]

    def wait(self, route, fits=lambda _: True):
        """The first message on the route that fits, however long ago it came."""
        found = eventually(lambda: [m for m in self.all(route) if fits(m)], f"a fitting {route}")
        return found[0]

    def first_plan(self, level=3):
        """Send a level once the daemon is up, and wait for what it makes of it."""
        self.wait_latest("status", lambda status: status["state"] != "offline")
        self.send("in/level/Tower", level)
        return self.wait("plan")

    def wait_latest(self, route, fits):
        return eventually(lambda: [m for m in self.all(route)[-1:] if fits(m)], f"a new {route}")[0]


class InfluxDb(Process):
    def __init__(self, folder):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        config = folder / "influxdb.conf"
        config.write_text(
            f"reporting-enabled = false\nreporting-disabled = true\n"
            f'bind-address = "127.0.0.1:{free_port()}"\n'
            f'[meta]\ndir = "{folder}/meta"\n[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\n'
            f"[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "127.0.0.1:{self.port}"\nauth-enabled = true\n'
            f"max-body-size = {INFLUX_BODY_BYTES}\n"
        )
        super().__init__([require_binary("influxd"), "-config", config], folder / "influxdb.log")

    def start(self):
        super().start()
        eventually(lambda: is_listening(self.port), "InfluxDB listening", 30)
        return self

    def query(self, text):
        """The rows, by way of plain HTTP rather than the product's adapter."""
        body = urlencode(
            {"u": "admin", "p": INFLUX_PASSWORD, "db": "pumps", "q": text, "epoch": "ms"}
        )
        status, answer = http(f"{self.url}/query?{body}", b"")
        (result,) = json.loads(answer)["results"]
        assert (status, result.get("error")) == (200, None)
        return [row for series in result.get("series", []) for row in series.get("values", [])]


def http(url, body=None, **headers):
    """The status and the text of the answer."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, body, headers), timeout=60) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read().decode()
