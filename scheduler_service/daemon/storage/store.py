"""The daemon's state, in one versioned SQLite file."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from connectors.errors import InputError
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.storage.folder_lock import lock_folder
from scheduler_service.daemon.storage.passing_fault import error_for
from scheduler_service.daemon.storage.reader import select_readings
from scheduler_service.daemon.storage.state_file import (
    STATE_FILE,
    Book,
    ReadingsTable,
    open_state,
    to_ms,
)
from scheduler_service.planning.plan import Plan
from scheduler_service.site.sensors import Kind

MAX_READINGS = 10_000_000
MAX_MODELS = 50
HOURS_KEPT = timedelta(days=400)
_BATCH_POINTS = 1000


class StoreError(Exception):
    """The state could not be written. Nothing of the attempt is kept."""


class Store:
    """Facts are small JSON values by name. Read and set them through `writer.Fact`."""

    def __init__(self, folder: Path, is_durable: bool = True) -> None:
        self.path = folder / STATE_FILE
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._unlock = lock_folder(folder)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another daemon is already using this state. Stop it, or give this "
                "site its own state_dir."
            ) from None
        except OSError as error:
            raise error_for(error)(
                f"{folder}: cannot hold the state ({error.strerror}). Choose another state_dir."
            ) from None
        try:
            self._db, self.set_aside = open_state(self.path, is_durable)
        except BaseException:
            self._unlock()
            raise
        self.outbox_points = int(self._db.execute("SELECT total(points) FROM outbox").fetchone()[0])

    def close(self) -> None:
        self._db.close()
        self._unlock()

    def fact(self, name: str, default: Any = None) -> Any:
        row = self._db.execute("SELECT json FROM facts WHERE name = ?", (name,)).fetchone()
        return default if row is None else json.loads(row[0])

    def set_facts(self, facts: Mapping[str, Any]) -> None:
        with self.writing() as db:
            rows = [(name, json.dumps(value)) for name, value in facts.items()]
            db.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", rows)

    def add_readings(self, readings: Iterable[Reading], table: ReadingsTable = "readings") -> None:
        rows = ((to_ms(r.time), r.kind, r.element, r.value, r.fault) for r in readings)
        with self.writing() as db:
            db.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?, ?, ?)", rows)

    def readings(
        self, start: datetime, end: datetime, kind: Kind, table: ReadingsTable = "readings"
    ) -> Iterator[Reading]:
        return select_readings(self._db, start, end, kind, table)

    def add_plan(self, plan: Plan) -> None:
        with self.writing() as db:
            row = (plan.sequence, to_ms(plan.issued_at), plan.to_json())
            db.execute("INSERT INTO plans VALUES (?, ?, ?)", row)

    def latest_plan(self) -> Plan | None:
        row = self._db.execute("SELECT json FROM plans ORDER BY sequence DESC LIMIT 1").fetchone()
        return None if row is None else Plan.model_validate_json(row[0])

    def add_model(self, version: int, source: str, document: str, in_use: int) -> None:
        """`source` is a digest of the user's file. Old versions go, except the one in use."""
        with self.writing() as db:
            db.execute("INSERT INTO models VALUES (?, ?, ?)", (version, source, document))
            stale = (version - MAX_MODELS, in_use)
            db.execute("DELETE FROM models WHERE version <= ? AND version != ?", stale)

    def model(self, version: int) -> str:
        query = "SELECT json FROM models WHERE version = ?"
        return self._db.execute(query, (version,)).fetchone()[0]

    def model_numbers(self, source: str) -> list[int]:
        query = "SELECT version FROM models WHERE source = ? ORDER BY version"
        return [version for (version,) in self._db.execute(query, (source,))]

    def last_model_number(self) -> int:
        return self._db.execute("SELECT max(version) FROM models").fetchone()[0] or 0

    def add_event(self, time: datetime, event: dict[str, Any]) -> None:
        with self.writing() as db:
            db.execute("INSERT INTO events VALUES (?, ?)", (to_ms(time), json.dumps(event)))

    def add_entries(self, entries: Iterable[tuple[Book, datetime, dict[str, Any]]]) -> None:
        rows = ((book, to_ms(time), json.dumps(entry)) for book, time, entry in entries)
        with self.writing() as db:
            db.executemany("INSERT INTO journal VALUES (?, ?, ?)", rows)

    def add_to_outbox(self, lines: list[str], most_points: int) -> int:
        """Returns how many of the oldest points had to go to make room."""
        dropped = 0
        with self.writing() as db:
            for first in range(0, len(lines), _BATCH_POINTS):
                batch = lines[first : first + _BATCH_POINTS]
                db.execute("INSERT INTO outbox VALUES (NULL, ?, ?)", (len(batch), "\n".join(batch)))
            while self.outbox_points + len(lines) - dropped > most_points:
                oldest, points = db.execute(
                    "SELECT id, points FROM outbox ORDER BY id LIMIT 1"
                ).fetchone()
                db.execute("DELETE FROM outbox WHERE id = ?", (oldest,))
                dropped += points
        self.outbox_points += len(lines) - dropped
        return dropped

    def peek_outbox(self) -> tuple[int, str]:
        """The oldest points, and the id of the last batch among them."""
        last, total, batches = 0, 0, []
        for batch, points, lines in self._db.execute("SELECT * FROM outbox ORDER BY id LIMIT 500"):
            if (total := total + points) > 5 * _BATCH_POINTS:
                break
            last = batch
            batches.append(lines)
        return last, "\n".join(batches)

    def clear_outbox(self, up_to: int) -> None:
        with self.writing() as db:
            (points,) = db.execute(
                "SELECT total(points) FROM outbox WHERE id <= ?", (up_to,)
            ).fetchone()
            db.execute("DELETE FROM outbox WHERE id <= ?", (up_to,))
        self.outbox_points -= int(points)

    def prune(self, before: datetime, now: datetime) -> None:
        """Forget old history. The latest plan stays, because it carries the sequence number."""
        with self.writing() as db:
            for table in ("readings", "events"):
                db.execute(f"DELETE FROM {table} WHERE time_ms < ?", (to_ms(before),))
            db.execute(
                "DELETE FROM hours WHERE time_ms < ?", (to_ms(min(before, now - HOURS_KEPT)),)
            )
            db.execute(
                "DELETE FROM journal WHERE book = 'alarms' AND time_ms < ?",
                (to_ms(min(before, now - HOURS_KEPT)),),
            )
            latest = "(SELECT max(sequence) FROM plans)"
            db.execute(
                f"DELETE FROM plans WHERE time_ms < ? AND sequence < {latest}", (to_ms(before),)
            )
            cut = "(SELECT time_ms FROM readings ORDER BY time_ms DESC LIMIT 1 OFFSET ?)"
            db.execute(f"DELETE FROM readings WHERE time_ms <= {cut}", (MAX_READINGS,))

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction."""
        try:
            with self._db:
                yield self._db
        except sqlite3.Error as error:
            raise StoreError(f"{self.path} cannot be written ({error})") from None
