"""Write to the state file in batches. While the disk refuses, the data waits in memory."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter, ValidationError

from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.storage.state_file import Book
from scheduler_service.daemon.storage.store import Store, StoreError
from scheduler_service.planning.plan import Plan

log = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_UNSAVED_READINGS = 200_000
_FLUSH_EVERY = timedelta(seconds=1)
_PRUNE_EVERY = timedelta(minutes=10)


class Writer:
    def __init__(self, store: Store, now: datetime) -> None:
        self.store = store
        self.problem: str | None = None  # why the last write failed
        self.unreadable_facts: list[str] = []
        self.unsaved_readings: deque[Reading] = deque(maxlen=_MOST_UNSAVED_READINGS)
        self._unsaved_hours: deque[Reading] = deque(maxlen=_MOST_UNSAVED_READINGS)
        self._unsaved_entries: deque[tuple[Book, datetime, dict[str, Any]]] = deque(
            maxlen=_MOST_UNSAVED_READINGS
        )
        self._unsaved_facts: dict[str, Fact[Any]] = {}
        self._flushed_at = self._pruned_at = now

    def add_reading(self, reading: Reading) -> None:
        self.unsaved_readings.append(reading)

    def add_hours(self, hours: Iterable[Reading]) -> None:
        self._unsaved_hours += hours

    def add_entry(self, book: Book, time: datetime, entry: dict[str, Any]) -> None:
        self._unsaved_entries.append((book, time, entry))

    def add_fact(self, fact: "Fact[Any]") -> None:
        self._unsaved_facts[fact.name] = fact

    def write_plan(self, plan: Plan) -> bool:
        """At once. False if it failed, in which case the plan must not be published."""
        with self._noting_failure():
            self.store.add_plan(plan)
        return self.problem is None

    def write_event(self, time: datetime, event: dict[str, Any]) -> None:
        with self._noting_failure():
            self.store.add_event(time, event)

    def flush(self) -> None:
        if (
            self._unsaved_facts
            or self.unsaved_readings
            or self._unsaved_hours
            or self._unsaved_entries
        ):
            with self._noting_failure():
                self.store.set_facts({n: fact.to_json() for n, fact in self._unsaved_facts.items()})
                self._unsaved_facts.clear()
                self.store.add_entries(self._unsaved_entries)
                self._unsaved_entries.clear()
                self.store.add_readings(self.unsaved_readings)
                self.unsaved_readings.clear()
                self.store.add_readings(self._unsaved_hours, "hours")
                self._unsaved_hours.clear()

    def tick(self, now: datetime, keep_history_s: float) -> None:
        """Write changed facts at once and readings once a second, and drop old history."""
        if self._unsaved_facts or abs(now - self._flushed_at) >= _FLUSH_EVERY:
            self._flushed_at = now
            self.flush()
        if abs(now - self._pruned_at) >= _PRUNE_EVERY:
            self._pruned_at = now
            with self._noting_failure():
                self.store.prune(now - timedelta(seconds=keep_history_s), now)

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self.problem = str(error)
        else:
            self.problem = None


class Fact(Generic[T]):
    """A typed value that outlives a restart. Its type may gain fields, but never change one."""

    def __init__(self, writer: Writer, name: str, type_: Any, default: T) -> None:
        self.name, self.value = name, default
        self._writer, self._adapter = writer, TypeAdapter[T](type_)
        if (stored := writer.store.fact(name)) is not None:
            try:
                self.value = self._adapter.validate_python(stored)
            except ValidationError as error:
                log.error("The stored %s cannot be read: %s", name, error)
                writer.unreadable_facts.append(name)

    def set(self, value: T) -> None:
        if value != self.value:
            self.value = value
            self.save()

    def save(self) -> None:
        """Call this after changing the value in place."""
        self._writer.add_fact(self)

    def to_json(self) -> Any:
        return self._adapter.dump_python(self.value, mode="json", by_alias=True)
