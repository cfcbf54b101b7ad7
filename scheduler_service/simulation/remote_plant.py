"""A simulated plant behind MQTT, as a SCADA gateway would put it there."""

import json
from datetime import datetime
from typing import Any
from urllib.parse import unquote

from connectors.mqtt import Broker, Message, MqttLink
from connectors.times import format_utc
from connectors.topics import topic_level
from scheduler_service.simulation.instruments import Instruments
from scheduler_service.simulation.plant import Plant


class RemotePlant:
    def __init__(self, plant: Plant, instruments: Instruments, broker: Broker, prefix: str) -> None:
        self.plant, self._instruments, self._prefix = plant, instruments, prefix
        self.advice: dict[str, dict[str, Any]] = {}
        self.link = MqttLink(broker, f"{prefix}-plant", [f"{prefix}/pump/+"], self._hear)
        self.link.start()

    def publish_telemetry(self) -> int:
        """Returns the number of readings sent."""
        time = format_utc(self.plant.now)
        readings = [
            (r.kind, r.element, round((r.value or 0) * (1000 if r.kind == "flow" else 1), 3))
            for r in self._instruments.read(self.plant)
        ]
        for kind, name, value in readings:
            payload = json.dumps({"value": value, "time": time, "quality": "good"})
            self.link.publish(f"{self._prefix}/in/{kind}/{topic_level(name)}", payload)
        return len(readings)

    def obey(self) -> bool:
        """Follow the advice, with its next switch. Without valid advice, own controls decide.

        True if a pump switches."""
        now, running = self.plant.now, {}
        for pump, advice in dict(self.advice).items():
            if advice["state"] is not None and now < datetime.fromisoformat(advice["expires_at"]):
                switch = advice["next_switch"]
                has_switched = switch is not None and now >= datetime.fromisoformat(switch)
                running[pump] = bool(advice["state"]) != has_switched
        return self.plant.obey(running)

    def _hear(self, message: Message) -> None:
        if message.topic.startswith(f"{self._prefix}/pump/") and message.payload:
            self.advice[unquote(message.topic.rpartition("/")[2])] = json.loads(message.payload)
