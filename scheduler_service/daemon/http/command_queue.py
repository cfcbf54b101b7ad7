"""Commands from other threads wait here for the loop, and their senders for the replies."""

import queue
import secrets
from collections.abc import Iterator
from concurrent.futures import Future

from scheduler_service.daemon.control.reporting.publisher import Json, Publisher


class CommandQueue(Publisher):
    def __init__(self) -> None:
        self._waiting: queue.SimpleQueue[tuple[str, Json, str]] = queue.SimpleQueue()
        self._replies: dict[object, Future[Json]] = {}

    def submit(self, name: str, document: Json, sender: str) -> Future[Json]:
        command_id = f"http-{secrets.token_hex(6)}"
        reply: Future[Json] = Future()
        self._replies[command_id] = reply
        reply.set_running_or_notify_cancel()  # a sender that gives up cannot take the command back
        self._waiting.put((name, {**document, "id": command_id}, sender))
        return reply

    def take_all(self) -> Iterator[tuple[str, Json, str]]:
        while not self._waiting.empty():
            yield self._waiting.get()

    def reply(self, reply: Json) -> None:
        if (future := self._replies.pop(reply["id"], None)) is not None:
            future.set_result(reply)
