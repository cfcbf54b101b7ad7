"""Count what arrives, and log what is malformed without flooding the log."""

import logging
from datetime import datetime, timedelta

from connectors.payloads import brief

log = logging.getLogger(__name__)

_LOGGED_PER_MINUTE = 30


class MessageCounts:
    def __init__(self, now: datetime) -> None:
        self.readings = self.malformed = 0
        self._minute_began, self._this_minute = now, 0

    def note_malformed(self, topic: str, problem: str, now: datetime) -> None:
        self.malformed += 1
        if abs(now - self._minute_began) > timedelta(minutes=1):
            self._minute_began, self._this_minute = now, 0
        self._this_minute += 1
        if self._this_minute <= _LOGGED_PER_MINUTE:
            log.warning("Ignored a malformed message on %s: %s", brief(topic, 200), problem)
