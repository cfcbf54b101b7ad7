"""Keep a second daemon out of a state folder. The system frees the lock if its holder is killed."""

import sqlite3
from collections.abc import Callable
from pathlib import Path


def lock_folder(folder: Path) -> Callable[[], None]:
    """Returns what frees it. Raises BlockingIOError if it is taken, or another OSError."""
    path = folder / "lock"
    file = path.open("a")
    try:
        import fcntl
    except ImportError:
        file.close()
        return _lock_with_sqlite(path)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        file.close()
        raise
    return file.close


def _lock_with_sqlite(path: Path) -> Callable[[], None]:
    """For Windows. SQLite knows each system's locks, and an open transaction holds one."""
    db = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
    try:
        db.execute("PRAGMA journal_mode = OFF")
        db.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        db.close()
        is_taken = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
        raise (BlockingIOError if is_taken else OSError)(None, str(error)) from None
    return db.close
