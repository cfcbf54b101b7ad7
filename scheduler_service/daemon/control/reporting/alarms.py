"""The alarms that are true now. Each sends an event when it is raised and when it clears."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from connectors.errors import sentence
from connectors.times import format_utc
from scheduler_service.daemon.control.reporting.annunciator import Annunciator, Key, Notice
from scheduler_service.daemon.control.reporting.annunciator import Severity as Severity
from scheduler_service.daemon.control.reporting.events import EventLog
from scheduler_service.daemon.control.reporting.publisher import Json, Publisher
from scheduler_service.daemon.storage.writer import Writer


@dataclass(frozen=True)
class Alarm:
    name: str
    severity: Severity
    message: str  # a clause; it holds no live figure, which would change the status at each reading
    asset: str | None = None
    details: Mapping[str, Any] = field(default_factory=dict)  # for its event
    has_own_event: bool = False  # whoever found the fault has already sent an event


class Alarms:
    def __init__(self, events: EventLog, writer: Writer, publisher: Publisher) -> None:
        self._events, self._annunciator = events, Annunciator(writer, publisher)
        self._active: dict[Key, tuple[Alarm, datetime, Severity]] = {}  # with the worst so far

    def __contains__(self, key: Key) -> bool:
        return key in self._active

    @property
    def active(self) -> list[Alarm]:
        """The gravest first, then the oldest."""
        alarms = (alarm for alarm, _, _ in self._active.values())
        return sorted(alarms, key=lambda alarm: alarm.severity != "critical")

    def update(self, true_now: Iterable[Alarm], now: datetime) -> None:
        """An alarm that turns critical is raised again, once."""
        found = {(alarm.name, alarm.asset): alarm for alarm in true_now}
        for key, alarm in found.items():
            _, since, worst = self._active.get(key, (None, now, None))
            is_news = worst is None or (alarm.severity, worst) == ("critical", "warning")
            self._active[key] = alarm, since, alarm.severity if is_news or not worst else worst
            if is_news and not alarm.has_own_event:
                details = {"severity": alarm.severity, "asset": alarm.asset, **alarm.details}
                self._events.add(alarm.name, sentence(alarm.message), **details)
        for key in [key for key in self._active if key not in found]:
            alarm, _, _ = self._active.pop(key)
            if not alarm.has_own_event:
                message = sentence(f"no longer so: {alarm.message}")
                self._events.add("alarm_cleared", message, alarm=alarm.name, asset=alarm.asset)
        notices = {
            key: Notice(each.severity, sentence(each.message)) for key, each in found.items()
        }
        self._annunciator.update(notices, now)

    def acknowledge(self, name: str | None, asset: str | None, who: str, now: datetime) -> int:
        """Returns how many. Without a name it is all of them. Raises ValueError."""
        return self._annunciator.acknowledge(name, asset, who, now)

    def listing(self) -> list[Json]:
        """With the state of their acknowledgement, and with cleared ones that still await it."""
        return self._annunciator.listing()

    def to_json(self) -> list[Json]:
        return [
            {
                "name": alarm.name,
                "severity": alarm.severity,
                "asset": alarm.asset,
                "message": sentence(alarm.message),
                "since": format_utc(self._active[alarm.name, alarm.asset][1]),
            }
            for alarm in self.active
        ]
