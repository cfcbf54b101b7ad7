"""The daemon's state, in one versioned SQLite file."""

import fcntl
import json
import logging
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal

from connectors.errors import InputError
from scheduler_service.daemon.inputs import Reading
from scheduler_service.planning.plan import Plan
from scheduler_service.site.sensors import Kind

log = logging.getLogger(__name__)

STATE_FILE = "state.sqlite"
MAX_READINGS = 10_000_000
MAX_MODELS = 50
HOURS_KEPT = timedelta(days=400)
_BATCH_POINTS = 1000

# Entry n takes a file from format n to n + 1. Released entries never change.
_MIGRATIONS = (
    """
    CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE readings (
        time_ms INTEGER, kind TEXT, element TEXT, value REAL, fault TEXT,
        PRIMARY KEY (time_ms, kind, element)
    ) WITHOUT ROWID;
    CREATE TABLE plans (sequence INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, json TEXT NOT NULL);
    CREATE TABLE models (version INTEGER PRIMARY KEY, source TEXT NOT NULL, json TEXT NOT NULL);
    CREATE TABLE events (time_ms INTEGER NOT NULL, json TEXT NOT NULL);
    CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, points INTEGER, lines TEXT NOT NULL);
    """,
    """
    CREATE TABLE hours (
        time_ms INTEGER, kind TEXT, element TEXT, value REAL, fault TEXT,
        PRIMARY KEY (time_ms, kind, element)
    ) WITHOUT ROWID;
    """,
)

Table = Literal["readings", "hours"]


class StoreError(Exception):
    """The state could not be written. Nothing of the attempt is kept."""


class Store:
    """Facts are small JSON values by name: outages, forecasts, prices, switching history."""

    def __init__(self, folder: Path, is_durable: bool = True) -> None:
        self._is_durable = is_durable
        self.path = folder / STATE_FILE
        self.set_aside: Path | None = None  # where a damaged file was moved
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("a")
        except OSError as error:
            raise InputError(
                f"{folder}: cannot hold the state ({error.strerror}). Choose another state_dir."
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._db = self._open_or_replace()
        except BlockingIOError:
            self._lock.close()
            raise InputError(
                f"{folder}: another daemon is already using this state. Stop it, or give this "
                "site its own state_dir."
            ) from None
        except InputError:
            self._lock.close()
            raise
        self.outbox_points = int(self._db.execute("SELECT total(points) FROM outbox").fetchone()[0])

    def close(self) -> None:
        self._db.close()
        self._lock.close()

    def fact(self, name: str, default: Any = None) -> Any:
        row = self._db.execute("SELECT json FROM facts WHERE name = ?", (name,)).fetchone()
        return default if row is None else json.loads(row[0])

    def set_facts(self, **facts: Any) -> None:
        with self.writing() as db:
            rows = [(name, json.dumps(value)) for name, value in facts.items()]
            db.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", rows)

    def add_readings(self, readings: Iterable[Reading], table: Table = "readings") -> None:
        rows = ((_ms(r.time), r.kind, r.element, r.value, r.fault) for r in readings)
        with self.writing() as db:
            db.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?, ?, ?)", rows)

    def readings(self, start: datetime, end: datetime, kind: Kind) -> Iterator[Reading]:
        return _select_readings(self._db, start, end, kind, "readings")

    def add_plan(self, plan: Plan) -> None:
        with self.writing() as db:
            row = (plan.sequence, _ms(plan.issued_at), plan.to_json())
            db.execute("INSERT INTO plans VALUES (?, ?, ?)", row)

    def latest_plan(self) -> Plan | None:
        row = self._db.execute("SELECT json FROM plans ORDER BY sequence DESC LIMIT 1").fetchone()
        return None if row is None else Plan.model_validate_json(row[0])

    def add_model(self, version: int, source: str, document: str) -> None:
        """`source` is a digest of the user's file."""
        with self.writing() as db:
            db.execute("INSERT INTO models VALUES (?, ?, ?)", (version, source, document))
            stale = (version - MAX_MODELS, self.fact("model_version", 0))
            db.execute("DELETE FROM models WHERE version <= ? AND version != ?", stale)

    def model(self, version: int) -> str:
        return self._db.execute("SELECT json FROM models WHERE version = ?", (version,)).fetchone()[
            0
        ]

    def model_numbers(self, source: str) -> list[int]:
        query = "SELECT version FROM models WHERE source = ? ORDER BY version"
        return [version for (version,) in self._db.execute(query, (source,))]

    def last_model_number(self) -> int:
        return self._db.execute("SELECT max(version) FROM models").fetchone()[0] or 0

    def add_event(self, time: datetime, event: dict[str, Any]) -> None:
        with self.writing() as db:
            db.execute("INSERT INTO events VALUES (?, ?)", (_ms(time), json.dumps(event)))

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
                db.execute(f"DELETE FROM {table} WHERE time_ms < ?", (_ms(before),))
            db.execute("DELETE FROM hours WHERE time_ms < ?", (_ms(min(before, now - HOURS_KEPT)),))
            latest = "(SELECT max(sequence) FROM plans)"
            db.execute(
                f"DELETE FROM plans WHERE time_ms < ? AND sequence < {latest}", (_ms(before),)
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

    def _open_or_replace(self) -> sqlite3.Connection:
        try:
            return self._open()
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise InputError(
                    f"{self.path}: cannot be opened ({error}). Check the disk."
                ) from None
            self.set_aside = self.path.with_name(
                f"{STATE_FILE}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S%f}"
            )
            log.error("%s is damaged (%s) and is kept as %s", self.path, error, self.set_aside)
        for suffix in ("", "-wal", "-shm"):
            if (part := Path(f"{self.path}{suffix}")).exists():
                part.rename(f"{self.set_aside}{suffix}")
        return self._open()

    def _open(self) -> sqlite3.Connection:
        db = sqlite3.connect(self.path, check_same_thread=False)
        try:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > len(_MIGRATIONS):
                raise InputError(
                    f"{self.path}: was written by a newer release (format {version}). "
                    "Upgrade pump-scheduler, or choose another state_dir."
                )
            if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
            db.execute("PRAGMA journal_mode = WAL")
            # A published plan must survive a power cut; a simulated one need not.
            db.execute(f"PRAGMA synchronous = {'FULL' if self._is_durable else 'OFF'}")
            for number, script in enumerate(_MIGRATIONS[version:], start=version + 1):
                db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
            _check_documents(db)
        except BaseException:
            db.close()
            raise
        return db


def stored_readings(
    folder: Path, start: datetime, end: datetime, kind: Kind, table: Table = "readings"
) -> Iterator[Reading]:
    with _from_outside(folder) as db:
        yield from _select_readings(db, start, end, kind, table)


def stored_documents(folder: Path, table: Literal["plans", "events"], most: int) -> list[str]:
    """The latest first."""
    with _from_outside(folder) as db:
        query = f"SELECT json FROM {table} ORDER BY rowid DESC LIMIT ?"
        return [text for (text,) in db.execute(query, (most,))]


def stored_level_means(
    folder: Path, start: datetime, end: datetime, every: timedelta
) -> list[tuple[str, float, float]]:
    """Tank, seconds since 1970 and metres, in order of time."""
    query = (
        "SELECT element, avg(time_ms) / 1000, avg(value) FROM readings "
        "WHERE time_ms BETWEEN ? AND ? AND kind = 'level' AND fault IS NULL "
        "GROUP BY element, time_ms / ? ORDER BY 2"
    )
    with _from_outside(folder) as db:
        return db.execute(query, (_ms(start), _ms(end), 1000 * every.seconds)).fetchall()


@contextmanager
def _from_outside(folder: Path) -> Iterator[sqlite3.Connection]:
    """Read a daemon's state from another thread or process, whether or not it is running."""
    path = (folder / STATE_FILE).resolve()
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
            yield db
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read ({error}). Has the daemon run yet?") from None


def _select_readings(
    db: sqlite3.Connection, start: datetime, end: datetime, kind: Kind, table: Table
) -> Iterator[Reading]:
    query = f"SELECT * FROM {table} WHERE time_ms BETWEEN ? AND ? AND kind = ? ORDER BY time_ms"
    for time_ms, _, element, value, fault in db.execute(query, (_ms(start), _ms(end), kind)):
        yield Reading(kind, element, value, datetime.fromtimestamp(time_ms / 1000, UTC), fault)


def _check_documents(db: sqlite3.Connection) -> None:
    """SQLite's own check does not see damage inside a value."""
    try:
        for (text,) in db.execute("SELECT json FROM facts UNION ALL SELECT json FROM models"):
            json.loads(text)
        for (text,) in db.execute(
            "SELECT json FROM plans ORDER BY sequence DESC LIMIT 1"
        ).fetchall():
            Plan.model_validate_json(text)
    except ValueError:
        raise sqlite3.DatabaseError("a stored document is unreadable") from None


def _ms(time: datetime) -> int:
    return round(time.timestamp() * 1000)
