"""Read a daemon's state from another thread or process, whether or not it is running."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal

from connectors.errors import InputError
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.storage.state_file import STATE_FILE, Book, ReadingsTable, to_ms
from scheduler_service.site.sensors import Kind


def stored_readings(
    folder: Path, start: datetime, end: datetime, kind: Kind, table: ReadingsTable = "readings"
) -> Iterator[Reading]:
    with _opened(folder) as db:
        yield from select_readings(db, start, end, kind, table)


def stored_documents(folder: Path, table: Literal["plans", "events"], most: int) -> list[str]:
    """The latest first."""
    with _opened(folder) as db:
        query = f"SELECT json FROM {table} ORDER BY rowid DESC LIMIT ?"
        return [text for (text,) in db.execute(query, (most,))]


def stored_entries(folder: Path, book: Book, most: int = -1) -> list[dict[str, Any]]:
    """The latest first."""
    with _opened(folder) as db:
        query = "SELECT json FROM journal WHERE book = ? ORDER BY rowid DESC LIMIT ?"
        return [json.loads(text) for (text,) in db.execute(query, (book, most))]


def stored_means(
    folder: Path, kind: Kind, start: datetime, end: datetime, every: timedelta
) -> list[tuple[str, float, float]]:
    """Element, seconds since 1970 and value, in order of time."""
    query = (
        "SELECT element, avg(time_ms) / 1000, avg(value) FROM readings "
        "WHERE time_ms BETWEEN ? AND ? AND kind = ? AND fault IS NULL "
        "GROUP BY element, time_ms / ? ORDER BY 2"
    )
    with _opened(folder) as db:
        return db.execute(query, (to_ms(start), to_ms(end), kind, 1000 * every.seconds)).fetchall()


@contextmanager
def _opened(folder: Path) -> Iterator[sqlite3.Connection]:
    path = (folder / STATE_FILE).resolve()
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
            yield db
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read ({error}). Has the daemon run yet?") from None


def select_readings(
    db: sqlite3.Connection, start: datetime, end: datetime, kind: Kind, table: ReadingsTable
) -> Iterator[Reading]:
    query = f"SELECT * FROM {table} WHERE time_ms BETWEEN ? AND ? AND kind = ? ORDER BY time_ms"
    for time_ms, _, element, value, fault in db.execute(query, (to_ms(start), to_ms(end), kind)):
        yield Reading(kind, element, value, datetime.fromtimestamp(time_ms / 1000, UTC), fault)
