"""Everything that the controller tells the outside world."""

from collections.abc import Sequence
from typing import Any

from scheduler_service.daemon.control.advice import Advice
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.planning.plan import Plan

Json = dict[str, Any]


class Publisher:
    """A listener overrides what it cares about. No method may block or raise."""

    def plan(self, plan: Plan | None) -> None:
        """The plan in force; None once it has expired."""

    def advice(self, pump: str, advice: Advice) -> None:
        pass

    def status(self, status: Json) -> None:
        pass

    def calibration(self, document: Json) -> None:
        """The last calibration, rollback or change of model file."""

    def event(self, event: Json) -> None:
        pass

    def reply(self, reply: Json) -> None:
        pass

    def step(self) -> None:
        """Called after each tick, for work of the publisher's own."""

    def readings(self, readings: Sequence[Reading], plan: Plan | None) -> None:
        pass
