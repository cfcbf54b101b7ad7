"""Publish on the daemon's own topics."""

import json
from collections import deque
from datetime import datetime

from connectors.mqtt import Message, MqttLink
from connectors.topics import topic_level
from scheduler_service.daemon.control.reporting.advice import Advice, ValveAdvice
from scheduler_service.daemon.control.reporting.publisher import Json, Publisher
from scheduler_service.planning.plan import Plan

_MOST_WAITING = 100


def last_will(prefix: str) -> Message:
    status = {"state": "offline", "reasons": ["the daemon has stopped or lost its connection"]}
    return Message(f"{prefix}/status", json.dumps(status).encode(), retained=True)


class MqttPublisher(Publisher):
    """Only the newest value of a retained topic is kept, so an old one cannot arrive late."""

    def __init__(self, link: MqttLink, prefix: str) -> None:
        self._link, self._prefix = link, prefix
        self._feasible_until: datetime | None = None
        self._retained: dict[str, str] = {}
        self._waiting: deque[tuple[str, str]] = deque(maxlen=_MOST_WAITING)

    def plan(self, plan: Plan | None) -> None:
        """`plan` carries only feasible plans, each until it expires or another replaces it."""
        if plan is not None and plan.feasible:
            self._feasible_until = plan.expires_at
            self._retain("plan", plan.to_json())
        elif plan is None or (self._feasible_until or plan.issued_at) <= plan.issued_at:
            self._retain("plan", "")

    def advice(self, pump: str, advice: Advice) -> None:
        self._advise("pump", pump, advice)

    def valve_advice(self, valve: str, advice: ValveAdvice) -> None:
        self._advise("valve", valve, advice)

    def status(self, status: Json) -> None:
        self._retain("status", json.dumps(status))

    def calibration(self, document: Json) -> None:
        self._retain("calibration", json.dumps(document))

    def event(self, event: Json) -> None:
        self._send("events", json.dumps(event))

    def reply(self, reply: Json) -> None:
        self._send("reply", json.dumps(reply))

    def republish(self) -> None:
        """After a reconnect: the broker may have lost everything, and has sent the last will."""
        for route, payload in self._retained.items():
            self._link.publish(f"{self._prefix}/{route}", payload, retain=True)
        for _ in range(len(self._waiting)):
            self._send(*self._waiting.popleft())

    def _advise(self, noun: str, link: str, advice: Advice | ValveAdvice) -> None:
        self._retain(f"{noun}/{topic_level(link)}", json.dumps(advice.to_json()))
        # Plain numbers for a PLC. The expiry goes last, so that it vouches for the rest.
        for name, value in advice.to_numbers().items():
            self._retain(f"plc/{topic_level(link)}/{name}", str(value))

    def _retain(self, route: str, payload: str) -> None:
        if self._retained.get(route) != payload:
            self._retained[route] = payload
            self._link.publish(f"{self._prefix}/{route}", payload, retain=True)

    def _send(self, route: str, payload: str) -> None:
        if not self._link.publish(f"{self._prefix}/{route}", payload):
            self._waiting.append((route, payload))
