"""Everything that the controller tells the outside world. `daemon.publish` carries it out."""

from collections.abc import Sequence
from typing import Any

from scheduler_service.daemon.control.reporting.advice import Advice, ValveAdvice
from scheduler_service.daemon.ingest.inputs import CommandId, Reading
from scheduler_service.planning.plan import Plan

Json = dict[str, Any]


class Publisher:
    """A subclass overrides what it cares about. No method may block or raise."""

    def plan(self, plan: Plan | None) -> None:
        """The plan in force, feasible or not; None once it has expired."""

    def advice(self, pump: str, advice: Advice) -> None:
        pass

    def valve_advice(self, valve: str, advice: ValveAdvice) -> None:
        pass

    def source_use(self, source: str, counts: Json) -> None:
        """What a source has given, every few minutes."""

    def status(self, status: Json) -> None:
        pass

    def calibration(self, document: Json) -> None:
        """The last calibration, rollback or change of model file."""

    def event(self, event: Json) -> None:
        pass

    def alarm(self, change: Json) -> None:
        """An alarm was raised, acknowledged or cleared."""

    def reply(self, reply: Json) -> None:
        pass

    def readings(self, readings: Sequence[Reading], plan: Plan | None) -> None:
        pass

    def step(self) -> None:
        """Called after each tick, for work of the publisher's own."""


class Broadcast(Publisher):
    """Passes everything on to each of its members, which a reload may replace."""

    def __init__(self, members: Sequence[Publisher] = ()) -> None:
        self.members = members

    def answer(self, command: str, command_id: CommandId, result: Json) -> None:
        self.reply({"id": command_id, "command": command, "ok": True, "result": result})

    def refuse(self, command: str, command_id: CommandId, error: str) -> None:
        self.reply({"id": command_id, "command": command, "ok": False, "error": error})

    def plan(self, plan: Plan | None) -> None:
        for member in self.members:
            member.plan(plan)

    def advice(self, pump: str, advice: Advice) -> None:
        for member in self.members:
            member.advice(pump, advice)

    def valve_advice(self, valve: str, advice: ValveAdvice) -> None:
        for member in self.members:
            member.valve_advice(valve, advice)

    def source_use(self, source: str, counts: Json) -> None:
        for member in self.members:
            member.source_use(source, counts)

    def status(self, status: Json) -> None:
        for member in self.members:
            member.status(status)

    def calibration(self, document: Json) -> None:
        for member in self.members:
            member.calibration(document)

    def event(self, event: Json) -> None:
        for member in self.members:
            member.event(event)

    def alarm(self, change: Json) -> None:
        for member in self.members:
            member.alarm(change)

    def reply(self, reply: Json) -> None:
        for member in self.members:
            member.reply(reply)

    def readings(self, readings: Sequence[Reading], plan: Plan | None) -> None:
        for member in self.members:
            member.readings(readings, plan)

    def step(self) -> None:
        for member in self.members:
            member.step()
