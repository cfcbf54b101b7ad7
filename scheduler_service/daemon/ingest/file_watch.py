"""Notice when files have changed, and their writer has finished."""

import time
from collections.abc import Iterable
from pathlib import Path

_LOOK_EVERY_S = 1.0


class FileWatch:
    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = tuple(paths)
        self._reported = self._seen = self._stamps()
        self._looked_at = time.monotonic()

    def has_changed(self) -> bool:
        """True once for each change, when two looks in a row find the files alike."""
        if time.monotonic() - self._looked_at < _LOOK_EVERY_S:
            return False
        before, self._seen, self._looked_at = self._seen, self._stamps(), time.monotonic()
        if self._seen != before or self._seen == self._reported:
            return False
        self._reported = self._seen
        return True

    def _stamps(self) -> list[tuple[int, int, int] | None]:
        stamps: list[tuple[int, int, int] | None] = []
        for path in self._paths:
            try:
                found = path.stat()
                stamps.append((found.st_ino, found.st_size, found.st_ctime_ns))
            except OSError:
                stamps.append(None)
        return stamps
