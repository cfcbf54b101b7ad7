"""The controller's voice and memory: whatever it says or stores passes through here."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

from connectors.payloads import brief
from connectors.times import format_utc
from scheduler_service.daemon.control.advice import Advice
from scheduler_service.daemon.control.publisher import Json, Publisher
from scheduler_service.daemon.ingest.inputs import CommandId, Reading
from scheduler_service.daemon.storage.store import Store, StoreError
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

log = logging.getLogger(__name__)

_MOST_UNSAVED_READINGS = 200_000
_FLUSH_EVERY = timedelta(seconds=1)
_PRUNE_EVERY = timedelta(minutes=10)
_MALFORMED_LOGGED_PER_MINUTE = 30


class Journal:
    def __init__(
        self, store: Store, publishers: Sequence[Publisher], clock: Callable[[], datetime]
    ) -> None:
        self._store, self._publishers, self._clock = store, publishers, clock
        self.status: Json = {}
        self.advised_pumps: list[str] = store.fact("advised_pumps", [])
        self.reading_count = self.malformed_count = 0
        self._troubles: dict[str, str] = {}
        self._new_readings: list[Reading] = []
        self._unsaved_readings: deque[Reading] = deque(maxlen=_MOST_UNSAVED_READINGS)
        self._unsaved_hours: deque[Reading] = deque(maxlen=_MOST_UNSAVED_READINGS)
        self._unsaved_facts: dict[str, Any] = {}
        self._flushed_at = self._pruned_at = self._reported_at = self._minute_began = clock()
        self._malformed_this_minute = 0
        if store.set_aside is not None:
            # Plans come slower than one a second, so this passes every number that was lost.
            self.remember(sequence_floor=int(clock().timestamp()))
            self.event(
                "state_damaged",
                f"The state file was damaged and is kept as {store.set_aside.name}. "
                "Outages and start counts are lost; enter outages again.",
            )

    def reading(self, reading: Reading) -> None:
        self.reading_count += 1
        self._new_readings.append(reading)

    def hours(self, summaries: Iterable[Reading]) -> None:
        self._unsaved_hours += summaries

    def malformed(self, topic: str, problem: str) -> None:
        self.malformed_count += 1
        if abs((now := self._clock()) - self._minute_began) > timedelta(minutes=1):
            self._minute_began, self._malformed_this_minute = now, 0
        self._malformed_this_minute += 1
        if self._malformed_this_minute <= _MALFORMED_LOGGED_PER_MINUTE:
            log.warning("Ignored a malformed message on %s: %s", brief(topic, 200), problem)

    def remember(self, **facts: Any) -> None:
        self._unsaved_facts |= facts

    def flush(self, plan: Plan | None, keep_s: float, at_once: bool = False) -> None:
        """Write what is waiting. While the disk refuses, it waits on in memory."""
        now = self._clock()
        if not (at_once or self._unsaved_facts or abs(now - self._flushed_at) >= _FLUSH_EVERY):
            return
        self._flushed_at, fresh, self._new_readings = now, self._new_readings, []
        self._unsaved_readings += fresh
        for publisher in self._publishers if fresh else ():
            publisher.readings(fresh, plan)
        if self._unsaved_facts or self._unsaved_readings or self._unsaved_hours:
            with self._writing():
                self._store.set_facts(**self._unsaved_facts)
                self._unsaved_facts.clear()
                self._store.add_readings(self._unsaved_readings)
                self._unsaved_readings.clear()
                self._store.add_readings(self._unsaved_hours, "hours")
                self._unsaved_hours.clear()
        if abs(now - self._pruned_at) >= _PRUNE_EVERY:
            self._pruned_at = now
            with self._writing():
                self._store.prune(now - timedelta(seconds=keep_s), now)

    def next_sequence(self, latest: Plan | None) -> int:
        floor = self._unsaved_facts.get("sequence_floor", self._store.fact("sequence_floor", 0))
        return max(int(floor), latest.sequence if latest else 0) + 1

    def store_plan(self, plan: Plan) -> str | None:
        """Returns why it could not be stored, in which case it must not be published."""
        with self._writing():
            self._store.add_plan(plan)
        return self._troubles.get("store")

    def announce(self, plan: Plan | None) -> None:
        for publisher in self._publishers:
            publisher.plan(plan)

    def announce_calibration(self, document: Json) -> None:
        for publisher in self._publishers:
            publisher.calibration(document)

    def advise(self, pump: str, advice: Advice) -> None:
        if pump not in self.advised_pumps:
            if advice.running is None:
                return
            self.advised_pumps.append(pump)
            self.remember(advised_pumps=self.advised_pumps)
        for publisher in self._publishers:
            publisher.advice(pump, advice)

    def event(self, name: str, message: str, **details: Any) -> None:
        now = self._clock()
        log.warning("%s", message)
        event = {"time": format_utc(now), "event": name, "message": message, **details}
        for publisher in self._publishers:
            publisher.event(event)
        if name != "store_failed":
            with self._writing():
                self._store.add_event(now, event)

    def answer(self, command: str, command_id: CommandId, result: Json) -> None:
        for publisher in self._publishers:
            publisher.reply({"id": command_id, "command": command, "ok": True, "result": result})

    def refuse(self, command: str, command_id: CommandId, error: str) -> None:
        for publisher in self._publishers:
            publisher.reply({"id": command_id, "command": command, "ok": False, "error": error})

    def trouble(self, source: str, reason: str | None) -> None:
        """Set or clear a reason for which the service is degraded."""
        if reason is None:
            self._troubles.pop(source, None)
        else:
            self._troubles[source] = reason

    def report(self, site: Site, plan: Plan | None, is_waiting: bool, reasons: list[str]) -> None:
        now, reasons = self._clock(), [*reasons, *self._troubles.values()]
        status = {
            "state": "waiting" if is_waiting else "degraded" if reasons else "ok",
            "reasons": reasons,
            "site": site.name,
            "shadow": site.service.shadow,
            "model_version": site.model_version,
            "plan_sequence": plan and plan.sequence,
            "plan_expires_at": plan and format_utc(plan.expires_at),
            "malformed_messages": self.malformed_count,
        }
        changed = [key for key in status if status[key] != self.status.get(key)]
        only_counting = changed == ["malformed_messages"]
        if not changed or (only_counting and abs(now - self._reported_at) < _FLUSH_EVERY):
            return
        if "state" in changed or "reasons" in changed:
            log.info("Status: %s", "; ".join([str(status["state"]), *reasons[:5]]))
        self.status, self._reported_at = status, now
        for publisher in self._publishers:
            publisher.status(status)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            if "store" not in self._troubles:
                self.event("store_failed", f"{error}. No new plan is published until it can be.")
            self.trouble("store", str(error))
        else:
            self.trouble("store", None)
