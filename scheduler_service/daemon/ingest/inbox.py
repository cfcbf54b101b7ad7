"""A bounded queue from the network thread to the daemon's loop."""

import threading

from connectors.mqtt import Message
from connectors.payloads import MAX_PAYLOAD_BYTES

_MOST_BYTES = 64 * 2**20
_OVERHEAD_BYTES = 500
_PATIENCE_S = 10.0


class Inbox:
    def __init__(self) -> None:
        self._messages: list[Message | None] = []
        self._bytes = 0
        self._has_room = threading.Condition()
        self.dropped = 0

    def put(self, message: Message | None) -> None:
        """None marks a new connection. When full this waits, which leaves the backlog with the broker."""
        if message is not None and len(message.payload) > MAX_PAYLOAD_BYTES:
            # Just enough to be refused as too large.
            message = Message(
                message.topic, message.payload[: MAX_PAYLOAD_BYTES + 1], message.retained
            )
        with self._has_room:
            if message is None or self._has_room.wait_for(
                lambda: self._bytes < _MOST_BYTES, _PATIENCE_S
            ):
                self._messages.append(message)
                self._bytes += _OVERHEAD_BYTES + (len(message.payload) if message else 0)
            else:
                self.dropped += 1

    def take_all(self) -> list[Message | None]:
        with self._has_room:
            messages, self._messages, self._bytes = self._messages, [], 0
            self._has_room.notify_all()
        return messages
