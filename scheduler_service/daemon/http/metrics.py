"""The daemon's state for Prometheus."""

from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry

from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.hydraulics.solving.simulation import valve_number

_PREFIX = "pump_scheduler_"
_COUNTERS = {
    "readings": "Readings received",
    "malformed_messages": "Messages ignored as malformed",
    "dropped_messages": "Messages lost because the daemon could not keep up",
    "influxdb_dropped_points": "Points lost because the outbox was full",
}
_BY_ELEMENT = (
    ("tank", "level_m", "level_meters", "Measured or estimated level"),
    ("tank", "age_s", "level_age_seconds", "Time since the level was last known for sure"),
    ("pump", "advised", "advised", "1 if the pump should run"),
    ("pump", "measured", "running", "1 if the pump is reported running"),
    ("pump", "starts_in_24h", "starts_in_24h", "Starts in the last 24 hours"),
    ("pump", "advised_speed", "advised_speed", "Relative speed at which it should run"),
    ("pump", "measured_speed", "speed", "Relative speed that is reported"),
    ("valve", "advised", "advised", "-2 for closed, -1 for open, or else the setting"),
    ("valve", "measured", "state", "Likewise, as reported"),
    ("valve", "switches_in_24h", "switches_in_24h", "Switches in the last 24 hours"),
    ("source", "today_m3", "today_cubic_meters", "Drawn today"),
    ("source", "this_year_m3", "this_year_cubic_meters", "Drawn in this licence year"),
    ("source", "left_today_m3", "left_today_cubic_meters", "Left of the daily licence"),
    ("source", "left_this_year_m3", "left_this_year_cubic_meters", "Left of the yearly licence"),
)


def render_metrics(snapshot: Snapshot) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(snapshot))
    return generate_latest(registry)


class _Collector(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        status, plan = self._snapshot.status, self._snapshot.plan
        alarms = status.get("alarms", [])
        for name, text, value in (
            ("healthy", "1 if /healthz passes", not self._snapshot.health.failures),
            ("degraded", "1 if the state is degraded", status.get("state") == "degraded"),
            ("alarms", "Alarms listed", len(alarms)),
            (
                "critical_alarms",
                "Those that are critical",
                sum(a["severity"] == "critical" for a in alarms),
            ),
            ("broker_connected", "1 while connected to the broker", status.get("broker_connected")),
            (
                "plan_sequence",
                "Sequence number of the plan in force",
                plan.sequence if plan else None,
            ),
            ("plan_cost", "Cost of the plan in force", plan.cost.total if plan else None),
            ("plan_age_seconds", "Time since that plan was issued", status.get("plan_age_s")),
            ("influxdb_outbox_points", "Points waiting", status.get("influxdb_outbox_points")),
        ):
            if value is not None:
                yield GaugeMetricFamily(_PREFIX + name, text, float(value))
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(_PREFIX + name, text, status.get(name, 0))
        for kind, key, name, text in _BY_ELEMENT:
            family = GaugeMetricFamily(f"{_PREFIX}{kind}_{name}", text, labels=[kind])
            for element, facts in status.get(f"{kind}s", {}).items():
                if (fact := facts.get(key)) is not None:
                    family.add_metric([element], float(valve_number(fact)))
            yield family
