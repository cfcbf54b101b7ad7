"""Why a new plan is wanted. Triggers are gathered, so that one search answers them all."""

from dataclasses import dataclass, field
from enum import Enum

from scheduler_service.daemon.ingest.inputs import CommandId
from scheduler_service.daemon.storage.writer import Fact, Writer


class Cause(Enum):
    """Each value is the wording in a plan's `reason`, with {} for the assets concerned."""

    START = "the daemon started"
    DAILY = "the daily plan"
    INTERVAL = "the regular replan"
    REQUEST = "a request"
    FORECAST = "a new forecast"
    PRICES = "new prices"
    OUTAGE = "an outage"
    OVERRIDE = "an override"
    SITE = "a change of site"
    CALIBRATION = "a calibration"
    ROLLBACK = "a rollback"
    CLOCK_JUMP = "a clock jump"
    EXPIRY = "the plan ran out"
    DRIFT = "{} drifting from the plan"
    PUMP_FAULT = "pump {} not following the plan"
    PUMP_BACK = "pump {} running again"
    VALVE_FAULT = "valve {} not following the plan"
    VALVE_BACK = "valve {} moving again"
    SOURCE_LEVEL = "a change in the level of {}"
    GUARD = "{} outside its band"
    LEVELS = "a change in which levels are known"
    STORED = "{}"  # one of those with assets, as it comes back after a restart


@dataclass(frozen=True)
class Trigger:
    cause: Cause
    assets: str = ""

    def __str__(self) -> str:
        return self.cause.value.format(self.assets)


@dataclass
class Batch:
    """What one search answers."""

    triggers: list[Trigger] = field(default_factory=list)
    commands: list[CommandId] = field(default_factory=list)  # plan requests that await a reply

    def __str__(self) -> str:
        return " and ".join(dict.fromkeys(map(str, self.triggers)))

    @property
    def causes(self) -> set[Cause]:
        return {trigger.cause for trigger in self.triggers}


class Triggers:
    """A trigger that no search has answered yet outlives a restart."""

    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[list[str]] = Fact(writer, "unanswered", list[str], [])
        causes = {cause.value: Trigger(cause) for cause in Cause}
        restored = (causes.get(text, Trigger(Cause.STORED, text)) for text in self._stored.value)
        self.waiting = Batch(list(dict.fromkeys(restored)))
        self.running: Batch | None = None

    def add(self, cause: Cause, assets: str = "") -> None:
        if (trigger := Trigger(cause, assets)) not in self.waiting.triggers:
            self.waiting.triggers.append(trigger)
            self._save()

    def begin(self) -> Batch:
        self.running, self.waiting = self.waiting, Batch()
        return self.running

    def finish(self) -> None:
        self.running = None
        self._save()

    def put_back(self) -> None:
        """The running search was cancelled, so the next one answers its triggers too."""
        if (batch := self.running) is not None:
            self.running = None
            self.waiting.commands += batch.commands
            for trigger in batch.triggers:
                self.add(trigger.cause, trigger.assets)

    def _save(self) -> None:
        running = self.running.triggers if self.running else []
        self._stored.set([str(trigger) for trigger in (*running, *self.waiting.triggers)])
