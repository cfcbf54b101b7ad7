"""Follow edge nodes through their births, data and deaths.

This host never publishes STATE: nodes that took it for their primary host would go offline with it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from connectors.mqtt import Message
from connectors.sparkplug.payload import (
    BIRTH_SEQUENCE,
    REBIRTH,
    DataType,
    Metric,
    Payload,
    decode,
    encode,
    signed,
)
from connectors.sparkplug.topics import NAMESPACE, Source

REORDER_WAIT_S = 2.0
REBIRTH_EVERY_S = 30.0  # every other host has to digest a rebirth too
_MOST_HELD = 100


@dataclass(frozen=True)
class Update:
    source: Source
    metric: Metric  # with its full name and its true value
    is_birth: bool


@dataclass(frozen=True)
class Death:
    source: Source
    metric: str | None = None  # one that a new birth no longer lists; None for the whole source


@dataclass
class _Node:
    born: set[Source] = field(default_factory=set)
    birth_number: int | None = None
    expected: int = 0
    names: dict[int, str] = field(default_factory=dict)
    datatypes: dict[tuple[Source, str], int | None] = field(default_factory=dict)
    held: dict[int, tuple[str, Source, Payload]] = field(default_factory=dict)
    held_since_s: float = 0.0
    needs_rebirth: bool = True  # births are not retained, so a new listener has to ask
    asked_at_s: float = -REBIRTH_EVERY_S


class Host:
    def __init__(self, sources: Iterable[Source]) -> None:
        self._nodes = {source[:2]: _Node() for source in sources}
        self._listed: dict[Source, set[str]] = {}  # by the latest birth, even across a break

    @property
    def topics(self) -> list[str]:
        """A node and all its devices share one counter, so all of them must be heard."""
        return [f"{NAMESPACE}/{group}/+/{node}/#" for group, node in self._nodes]

    def is_trusted(self, source: Source) -> bool:
        """Whether silence from the source means that nothing has changed."""
        node = self._nodes[source[:2]]
        return source in node.born and not node.needs_rebirth and not node.held

    def lose_track(self) -> None:
        """After a break in the connection anything may have been missed."""
        for key, node in self._nodes.items():
            self._nodes[key] = _Node(asked_at_s=node.asked_at_s)

    def receive(self, message: Message, now_s: float) -> list[Update | Death]:
        """Raises ValueError."""
        _, *parts = message.topic.split("/")
        kind, source = "".join(parts[1:2]), (*parts[:1], *parts[2:])
        node = self._nodes.get(source[:2])
        if node is None or kind[1:] not in ("BIRTH", "DATA", "DEATH") or message.retained:
            return []
        try:
            return list(self._receive(node, kind, source, decode(message.payload), now_s))
        except ValueError:
            node.needs_rebirth = True  # it may have held a change
            raise

    def release_held(self, now_s: float) -> list[Update | Death]:
        """Give up on messages that have not come in time, and use the ones that waited for them."""
        changes: list[Update | Death] = []
        for node in self._nodes.values():
            if node.held and (
                now_s - node.held_since_s > REORDER_WAIT_S or len(node.held) > _MOST_HELD
            ):
                node.needs_rebirth = True
                while node.held:
                    node.expected = min(node.held, key=lambda n: (n - node.expected) % 256)
                    changes += self._drain(node)
        return changes

    def rebirth_requests(self, now_s: float, time_ms: int) -> Iterator[Message]:
        """To be published with QoS 0."""
        request = Payload(time_ms, None, (Metric(REBIRTH, True, DataType.BOOLEAN),))
        for (group, name), node in self._nodes.items():
            if node.needs_rebirth and now_s - node.asked_at_s >= REBIRTH_EVERY_S:
                node.asked_at_s = now_s
                yield Message(f"{NAMESPACE}/{group}/NCMD/{name}", encode(request))

    def _receive(
        self, node: _Node, kind: str, source: Source, payload: Payload, now_s: float
    ) -> Iterator[Update | Death]:
        number = next((m.value for m in payload.metrics if m.name == BIRTH_SEQUENCE), None)
        if kind == "NDEATH":
            if node.birth_number in (None, number):  # otherwise the late will of an older session
                yield from map(Death, node.born)
                node.born, node.held = set(), {}
            return
        if payload.sequence is None or payload.sequence > 255:
            raise ValueError("the message has no sequence number from 0 to 255")
        if kind == "NBIRTH":
            self._nodes[source[:2]] = node = _Node(
                birth_number=number,
                expected=payload.sequence,
                needs_rebirth=False,
                asked_at_s=node.asked_at_s,
            )
        elif not node.born:
            node.needs_rebirth = True
            return
        if (payload.sequence - node.expected) % 256 > 256 - _MOST_HELD:
            # Far more often a repeat than a leap, but only a rebirth can tell.
            node.needs_rebirth |= (node.expected - payload.sequence) % 256 > 1
            return
        node.held_since_s = node.held_since_s if node.held else now_s
        node.held[payload.sequence] = kind, source, payload
        yield from self._drain(node)

    def _drain(self, node: _Node) -> Iterator[Update | Death]:
        while node.expected in node.held:
            kind, source, payload = node.held.pop(node.expected)
            node.expected = (node.expected + 1) % 256
            if kind == "DDEATH":
                node.born.discard(source)
                yield Death(source)
            elif (is_birth := kind.endswith("BIRTH")) or source in node.born:
                node.born.add(source)
                if is_birth:
                    node.datatypes = {k: v for k, v in node.datatypes.items() if k[0] != source}
                metrics = list(_named(node, source, payload.metrics, "", is_birth))
                for metric in metrics:
                    timed = replace(metric, time_ms=metric.time_ms or payload.time_ms)
                    yield Update(source, timed, is_birth)
                if is_birth:
                    listed = {metric.name for metric in metrics if metric.name}
                    dropped = self._listed.get(source, set()) - listed
                    self._listed[source] = listed
                    yield from (Death(source, name) for name in sorted(dropped))
            else:
                node.needs_rebirth = True


def _named(
    node: _Node, source: Source, metrics: Iterable[Metric], parent: str, is_birth: bool
) -> Iterator[Metric]:
    """Resolve aliases, and flatten templates into "instance/member"."""
    for metric in metrics:
        name = (
            f"{parent}{metric.name}"
            if metric.name
            else node.names.get(-1 if metric.alias is None else metric.alias)
        )
        if name is None or not (is_birth or (source, name) in node.datatypes):
            node.needs_rebirth = True
            continue
        if is_birth:
            node.datatypes[source, name] = metric.datatype
            if metric.alias is not None:
                node.names[metric.alias] = name
        if metric.members is None:
            yield replace(
                metric, name=name, value=signed(metric.value, node.datatypes[source, name])
            )
        for member in _named(node, source, metric.members or (), f"{name}/", is_birth):
            yield replace(
                member,
                time_ms=member.time_ms or metric.time_ms,
                quality=metric.quality if member.quality is None else member.quality,
                is_historical=member.is_historical or metric.is_historical,
            )
