"""Events: each is logged, published and stored."""

import logging
from collections.abc import Callable
from datetime import datetime
from typing import Any

from connectors.times import format_utc
from scheduler_service.daemon.control.reporting.publisher import Publisher
from scheduler_service.daemon.storage.writer import Writer

log = logging.getLogger(__name__)


class EventLog:
    def __init__(self, writer: Writer, publisher: Publisher, clock: Callable[[], datetime]) -> None:
        self._writer, self._publisher, self._clock = writer, publisher, clock

    def add(self, name: str, message: str, **details: Any) -> None:
        now = self._clock()
        log.warning("%s", message)
        event = {"time": format_utc(now), "event": name, "message": message, **details}
        self._publisher.event(event)
        self._writer.write_event(now, event)
