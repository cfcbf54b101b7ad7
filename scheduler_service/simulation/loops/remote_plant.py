"""A simulated plant behind MQTT, as a SCADA gateway would put it there."""

import json
from datetime import datetime
from typing import Any
from urllib.parse import unquote

from connectors.mqtt import Broker, Message, MqttLink
from connectors.times import format_utc
from connectors.topics import topic_level
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.hydraulics.solving.simulation import valve_state_of
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.site.sensors import public_kind


class RemotePlant:
    def __init__(self, plant: Plant, instruments: Instruments, broker: Broker, prefix: str) -> None:
        self.plant, self._instruments, self._prefix = plant, instruments, prefix
        self.advice: dict[str, dict[str, Any]] = {}
        self.valve_advice: dict[str, dict[str, Any]] = {}
        topics = [f"{prefix}/pump/+", f"{prefix}/valve/+"]
        self.link = MqttLink(broker, f"{prefix}-plant", topics, self._hear)
        self.link.start()

    def publish_telemetry(self) -> int:
        """Returns the number of readings sent."""
        time = format_utc(self.plant.now)
        readings = [
            (public_kind(r.kind), r.element, _as_sent(r))
            for r in self._instruments.read(self.plant)
        ]
        for kind, name, value in readings:
            payload = json.dumps({"value": value, "time": time, "quality": "good"})
            self.link.publish(f"{self._prefix}/in/{kind}/{topic_level(name)}", payload)
        return len(readings)

    def obey(self) -> bool:
        """Follow the advice, with its next switch. Without valid advice, own controls decide.

        True if anything moves."""
        now, running, speeds, valves = self.plant.now, {}, {}, {}
        for pump, advice in dict(self.advice).items():
            if _holds(advice, now):
                running[pump] = bool(advice["state"]) != _has_switched(advice, now)
                speeds[pump] = advice["speed"]
        for valve, advice in dict(self.valve_advice).items():
            if _holds(advice, now):
                valves[valve] = advice["next_state" if _has_switched(advice, now) else "state"]
        return self.plant.obey(running, speeds, valves)

    def _hear(self, message: Message) -> None:
        *_, kind, name = message.topic.split("/")
        heard = self.advice if kind == "pump" else self.valve_advice
        if message.payload:
            heard[unquote(name)] = json.loads(message.payload)
        else:
            heard.pop(unquote(name), None)


def _holds(advice: dict[str, Any], now: datetime) -> bool:
    return advice["state"] is not None and now < datetime.fromisoformat(advice["expires_at"])


def _has_switched(advice: dict[str, Any], now: datetime) -> bool:
    switch = advice["next_switch"]
    return switch is not None and now >= datetime.fromisoformat(switch)


def _as_sent(reading: Reading) -> float | str:
    value = reading.value or 0
    if reading.kind == "valve":
        return valve_state_of(value)
    return round(value * (1000 if reading.kind == "flow" else 1), 3)
