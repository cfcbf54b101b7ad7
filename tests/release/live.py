"""What one run of the daemon takes and gives over MQTT, Sparkplug and HTTP."""

import json
import re
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from itertools import count

from prometheus_client.parser import text_string_to_metric_families

from connectors.sparkplug.payload import DataType, decode
from tests.release.commands import TARIFF, gauges
from tests.release.keys import document_keys, schema_keys
from tests.support.servers import COMMAND, Mosquitto, Process, Scada, eventually, http, run_command
from tests.support.sites import write_site

_SITE = """tariff = 'tariff.toml'
[mqtt]
port = {port}
[service]
http = '127.0.0.1:0'
[zones.town]
junctions = ['Town']
[sparkplug]
group = 'GROUP'
node = 'NODE'
"""
# Whether these lists have entries depends on the time of day. The OpenAPI schemas hold their keys.
_BY_CHANCE = re.compile(r"(violations|findings|runs)\[\]|demand_margin\.|baseline\.")


def _steady_keys(document):
    return {key for key in document_keys(document) if not _BY_CHANCE.search(key)}


class _Visit:
    def __init__(self, scada, url):
        self.scada, self.url = scada, url
        self.now, self._numbers = datetime.now(UTC), count(1)

    def at(self, **offset):
        return (self.now + timedelta(**offset)).isoformat()

    def get(self, route):
        return json.loads(http(self.url + route)[1])

    def latest(self, kind, element):
        inputs = self.get("/api/inputs")
        return next((i for i in inputs if (i["kind"], i["element"]) == (kind, element)), {})

    def malformed(self):
        """The count, once all that was sent has been read: a marker is sent behind it."""
        self.scada.send("in/flow/Rise", marker := next(self._numbers))
        eventually(
            lambda: round(self.latest("flow", "Rise").get("value") or 0) == marker, "the marker", 20
        )
        return self.get("/api/status")["malformed_messages"]

    def messages_taken(self):
        forecast = {"start": self.at(), "step_s": 3600}
        price = {"start": self.at(), "end": self.at(hours=1), "price_per_kwh": 0.2}
        taken, before = set(), self.malformed()
        for route, payload in (
            ("in/level/Tower", {"value": 3}),
            ("in/pressure/Town", 37),
            ("in/flow/Feed", 30),
            ("in/pump/A", 1),
            ("in/power/site", 30),
            ("in/forecast", forecast | {"demand_lps": [30]}),
            ("in/forecast/town", forecast | {"multiplier": [1]}),
            ("in/prices", {"prices": [price]}),
            ("in/no-such-topic", 1),
        ):
            self.scada.send(route, payload)
            if (after := self.malformed()) == before:
                taken |= {route, *(f"{route}: {key}" for key in document_keys(payload))}
            before = after
        assert "in/no-such-topic" not in taken, "a refusal can no longer be told from the count"
        # A reading's unknown keys are passed over, so these two must show an effect.
        self.scada.send("in/pressure/Farm", {"value": 35, "time": self.at(minutes=-5)})
        self.scada.send("in/flow/Lane", {"value": 10, "quality": "bad"})
        self.malformed()
        if (self.latest("pressure", "Farm").get("age_s") or 0) > 290:
            taken.add("in/pressure/Farm: time")
        if "quality" in self.latest("flow", "Lane").get("quality", ""):
            taken.add("in/flow/Lane: quality")
        return taken

    def readings(self, hours_ago):
        time = self.now.replace(minute=0, second=0) - timedelta(hours=hours_ago)
        pressures, flow_lps = gauges(time.hour)
        return {
            "time": time.isoformat(),
            "pressures": pressures,
            "flows": {"Feed": flow_lps},
            "levels": {"Tower": 3},
            "pumps": {"A": 0, "B": 0},
        }

    def commands_taken(self):
        taken, outage = set(), {"pump": "B", "start": self.at(hours=2), "reason": "a new seal"}
        earlier = [self.readings(hours_ago) for hours_ago in range(2, 49)]
        for name, payload in (
            ("calibrate", self.readings(1) | {"readings": earlier}),
            ("rollback", {"version": 0}),
            ("outage", outage | {"end": self.at(hours=3)}),
            ("outage", {"pump": "B", "clear": True}),
            ("outage", outage | {"duration": "1h"}),
            ("outage", {"pump": "no-such-pump"}),
            ("plan", {}),
        ):
            payload["id"] = number = next(self._numbers)
            self.scada.send(f"cmd/{name}", payload)
            if self.scada.wait("reply", lambda reply, n=number: reply.get("id") == n)["ok"]:
                taken |= {f"cmd/{name}", *(f"cmd/{name}: {key}" for key in document_keys(payload))}
        return taken

    def http_surface(self):
        described = self.get("/openapi.json")
        components = described["components"]["schemas"]
        routes, shapes, answers = set(), set(), set()
        for path, methods in described["paths"].items():
            for method, operation in methods.items():
                routes.add(route := f"{method.upper()} {path}")
                routes |= {f"{route}?{each['name']}" for each in operation.get("parameters", ())}
                for part, label in (
                    (operation.get("requestBody", {}), "takes"),
                    (operation["responses"].get("200", {}), "gives"),
                ):
                    schema = part.get("content", {}).get("application/json", {}).get("schema", {})
                    shapes |= {f"{route} {label} {key}" for key in schema_keys(schema, components)}
        routes |= {
            f"GET {path}" for path in ("/", "/openapi.json") if http(self.url + path)[0] == 200
        }
        for path in ("/healthz", "/api/status", "/api/inputs", "/api/plan", "/api/calibration"):
            answers |= {f"{path}: {key}" for key in _steady_keys(self.get(path))}
        metrics = {
            f"{sample.name}{{{','.join(sorted(sample.labels))}}} {family.type}"
            for family in text_string_to_metric_families(http(f"{self.url}/metrics")[1])
            for sample in family.samples
        }
        return {
            "HTTP routes": routes,
            "HTTP schemas": shapes,
            "HTTP answers": answers,
            "Prometheus metrics": metrics,
        }

    def published(self):
        topics, tags = set(), set()
        for message in list(self.scada.heard):
            route = message.topic.removeprefix(f"{self.scada.prefix}/")
            if route.startswith("spBv1.0/"):
                tags.add(route)
                metrics = decode(message.payload).metrics
                tags |= {f"{m.name} {DataType(m.datatype).name}" for m in metrics if m.datatype}
            elif message.payload and not route.startswith(("in/", "cmd/")):
                document = json.loads(message.payload)
                keys = _steady_keys(document)
                if route == "events" and document.get("event") != "outage":
                    keys &= {"time", "event", "message"}  # which others arise is a matter of chance
                topics |= {route, *(f"{route}: {key}" for key in keys)}
        return {"MQTT out": topics, "Sparkplug": tags}


def daemon(folder):
    with ExitStack() as stack:
        broker = Mosquitto(folder)
        stack.callback(broker.stop)
        scada = Scada(broker.start().port, "pump-scheduler/village")
        stack.callback(scada.close)
        (folder / "tariff.toml").write_text(TARIFF)
        site = write_site(folder, _SITE.format(port=broker.port))
        flags = ("--workers", "1", "--max-evaluations", "60")
        process = Process([*COMMAND, "run", site, *flags], folder / "daemon.log")
        stack.callback(process.stop)
        process.start()
        scada.first_plan()
        visit = _Visit(scada, json.loads((folder / "state/contact.json").read_text())["url"])
        statuses = {f"calibrate that is refused: {run_command('calibrate', site).returncode}"}
        found = {"MQTT in": visit.messages_taken() | visit.commands_taken()}
        eventually(lambda: visit.get("/api/status").get("plan_sequence"), "a plan in force", 20)
        found |= visit.http_surface()
        statuses.add(f"run after SIGTERM: {process.stop()}")
        scada.wait_latest("status", lambda status: status["state"] == "offline")
        scada.send("in/end", 1)  # the broker passes this on behind the daemon's last words
        scada.wait("in/end")
        return found | visit.published() | {"exit statuses": statuses}
