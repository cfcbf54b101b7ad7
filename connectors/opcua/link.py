"""A session with an OPC UA server that mends itself, on a thread of its own."""

import asyncio
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from connectors.opcua.session import ANSWER_WITHIN_S, Session, explain, open_session
from connectors.opcua.subscription import Subscription
from connectors.opcua.terms import Change, NodeName, Order, Server
from connectors.opcua.writer import Writer

log = logging.getLogger(__name__)

_POLL_S = 0.05
_RETRY_S = (0.25, 5.0)
_PROBE_EVERY_S = 2.0
_OFFER_LASTS_S = 30.0  # longer than a reload of a large model keeps its owner busy
_MOST_WAITING = 200_000


@dataclass(frozen=True)
class _Offer:
    orders: tuple[Order, ...]
    heartbeat: NodeName | None
    made_at: float


class OpcUaLink:
    """Each connection gets a new session and subscription, which begins with every present value."""

    def __init__(
        self,
        server: Server,
        nodes: Sequence[NodeName],
        sample_every_s: float,
        write_every_s: float,
    ) -> None:
        self._server, self._nodes = server, list(dict.fromkeys(nodes))
        self._sample_every_s, self._write_every_s = sample_every_s, write_every_s
        self.connected = False
        self.problem: str | None = None  # follows "the OPC UA server at URL"
        self.unreadable: dict[NodeName, str] = {}  # each with its reason
        self.unwritable: dict[NodeName, str] = {}
        self.is_heartbeat_held = False  # because a flag could not be cleared
        self._changes: deque[Change | None] = deque()
        self._has_overflowed = False
        self._offer: _Offer | None = None
        self._beats = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._supervise()), name="opcua", daemon=True
        )

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        """Clears the flags first, if the server can be reached."""
        was_open = not self._closing.is_set()
        self._closing.set()
        if was_open and self._thread.is_alive():
            self._thread.join(ANSWER_WITHIN_S)

    def take_changes(self) -> list[Change | None]:
        """None marks the end of a session, after which no earlier value is known to stand."""
        return [self._changes.popleft() for _ in range(len(self._changes))]

    def offer(self, orders: Sequence[Order], heartbeat: NodeName | None) -> None:
        """Say what the nodes should hold now. The heartbeat goes on only while this is called."""
        self._offer = _Offer(tuple(orders), heartbeat, time.monotonic())

    async def _supervise(self) -> None:
        wait_s = _RETRY_S[0]
        while not self._closing.is_set():
            began = time.monotonic()
            try:
                async with open_session(self._server) as session:
                    try:
                        await self._serve(session)
                    except Exception as error:  # told at once, as closing a dead session is slow
                        self._note_failure(error)
            except Exception as error:  # whatever a server does, the link must try again
                self._note_failure(error)
            if time.monotonic() - began > _RETRY_S[1]:
                wait_s = _RETRY_S[0]
            await asyncio.to_thread(self._closing.wait, wait_s)
            wait_s = min(2 * wait_s, _RETRY_S[1])

    def _note_failure(self, error: Exception) -> None:
        if (problem := explain(error)) != self.problem:
            log.warning("OPC UA: the server at %s %s.", self._server.url, problem)
        if self.connected or self._changes:
            self._changes.append(None)
        self.connected, self.problem = False, problem

    async def _serve(self, session: Session) -> None:
        self._has_overflowed, is_over = False, False

        def receive(change: Change) -> None:
            self._has_overflowed |= len(self._changes) >= _MOST_WAITING
            if not (self._has_overflowed or is_over):
                self._changes.append(change)

        subscription = Subscription(session, self._nodes, self._sample_every_s, receive)
        try:
            await subscription.add_nodes()
            self.unreadable = dict(subscription.refused)
            self.connected, self.problem = True, None
            log.info("OPC UA: connected to %s.", self._server.url)
            await self._keep_up(session, subscription)
        finally:
            is_over = True

    async def _keep_up(self, session: Session, subscription: Subscription) -> None:
        writer = Writer(session)
        # An offer from before this session may be out of date, so a new one is awaited.
        probed_at = offered_at = time.monotonic()
        written_at = -math.inf
        written: tuple[Order, ...] = ()
        while not self._closing.is_set():
            subscription.require_alive()
            if self._has_overflowed:
                raise OverflowError("its values arrive faster than they are used")
            offer, now = self._offer, time.monotonic()
            if now - probed_at > _PROBE_EVERY_S:
                probed_at = now
                await self._probe(session, subscription)
            elif offer is not None and offer.made_at > offered_at:
                offered_at = offer.made_at
                # All is written again with each beat, for a PLC that restarted behind its server.
                if offer.orders != written or now - written_at >= self._write_every_s:
                    written, written_at = offer.orders, now
                    await self._write(writer, written, offer.heartbeat)
            elif offer and now - offer.made_at > _OFFER_LASTS_S and written != _withdrawn(offer):
                written = _withdrawn(offer)
                await self._write(writer, written, None)
            await asyncio.sleep(_POLL_S)
        if self._offer is not None:
            await writer.carry_out(_withdrawn(self._offer))
        self.connected = False

    async def _probe(self, session: Session, subscription: Subscription) -> None:
        await session.require_running()
        if self.unreadable or self.unwritable:
            await session.read_namespaces()
            await subscription.add_nodes()
            self.unreadable = dict(subscription.refused)

    async def _write(
        self, writer: Writer, orders: Sequence[Order], heartbeat: NodeName | None
    ) -> None:
        is_truthful = await writer.carry_out(orders)
        if heartbeat is not None and is_truthful:
            self._beats += 1
            await writer.beat(heartbeat, self._beats)
        self.is_heartbeat_held = heartbeat is not None and not is_truthful
        self.unwritable = dict(writer.failures)


def _withdrawn(offer: _Offer) -> tuple[Order, ...]:
    return tuple(Order(order.flag) for order in offer.orders)
