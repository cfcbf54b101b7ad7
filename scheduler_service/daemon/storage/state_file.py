"""The format of the state file, and opening one: upgraded, refused, or set aside if damaged."""

import json
import logging
import sqlite3
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from connectors.errors import InputError
from scheduler_service.daemon.storage.passing_fault import PassingFault
from scheduler_service.planning.plan import Plan

log = logging.getLogger(__name__)

STATE_FILE = "state.sqlite"
ReadingsTable = Literal["readings", "hours"]
Book = Literal["log", "alarms", "savings"]  # of the journal, which outlasts the other history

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
    """
    INSERT OR REPLACE INTO facts
        SELECT key, value FROM json_each((SELECT json FROM facts WHERE name = 'outlook'))
        WHERE type IN ('object', 'array');
    DELETE FROM facts WHERE name = 'outlook';
    """,
    """
    CREATE TABLE journal (book TEXT NOT NULL, time_ms INTEGER NOT NULL, json TEXT NOT NULL);
    CREATE INDEX journal_by_book ON journal (book);
    """,
)


def to_ms(time: datetime) -> int:
    return round(time.timestamp() * 1000)


def open_state(path: Path, is_durable: bool) -> tuple[sqlite3.Connection, Path | None]:
    """Also returns where the file was moved, if it was damaged."""
    try:
        return _open(path, is_durable), None
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            raise PassingFault(f"{path}: cannot be opened ({error}). Check the disk.") from None
        set_aside = path.with_name(f"{STATE_FILE}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S%f}")
        log.error("%s is damaged (%s) and is kept as %s", path, error, set_aside)
    for suffix in ("", "-wal", "-shm"):
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{set_aside}{suffix}")
    return _open(path, is_durable), set_aside


def _open(path: Path, is_durable: bool) -> sqlite3.Connection:
    db = sqlite3.connect(path, check_same_thread=False)
    try:
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > len(_MIGRATIONS):
            raise InputError(
                f"{path}: was written by a newer release (format {version}). "
                "Upgrade pump-scheduler, or choose another state_dir."
            )
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
        db.execute("PRAGMA journal_mode = WAL")
        # A published plan must survive a power cut; a simulated one need not.
        db.execute(f"PRAGMA synchronous = {'FULL' if is_durable else 'OFF'}")
        for number, script in enumerate(_MIGRATIONS[version:], start=version + 1):
            db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
        _check_documents(db)
    except BaseException:
        db.close()
        raise
    return db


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
