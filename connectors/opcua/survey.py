"""Look at a server once, and change nothing on it. Both functions raise Refused."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from asyncua import ua

from connectors.opcua.session import Session, bad_status, explain, open_session, value_of
from connectors.opcua.subscription import Subscription, change_of
from connectors.opcua.terms import Change, NodeName, Refused, Server, Value
from connectors.opcua.writer import Writer

T = TypeVar("T")

OBJECTS = NodeName(0, ua.ObjectIds.ObjectsFolder)
_OWN_DIAGNOSTICS = NodeName(0, ua.ObjectIds.Server)


@dataclass(frozen=True)
class Trial:
    values: list[Change]
    unreadable: dict[NodeName, str]  # each with its reason
    unwritable: dict[NodeName, str]


@dataclass(frozen=True)
class Entry:
    depth: int
    label: str
    node: NodeName
    present: Change | None = None  # None for a folder or an object
    data_type: str = ""
    is_writable: bool = False


def try_out(
    server: Server, inputs: Sequence[NodeName], outputs: Sequence[tuple[NodeName, Value]]
) -> Trial:
    """Subscribe to the inputs, and see whether the outputs would take such values."""

    async def work(session: Session) -> Trial:
        subscription, writer = Subscription(session, inputs, 1.0, lambda _: None), Writer(session)
        await subscription.add_nodes()
        await writer.rehearse(outputs)
        nodes = [node for node in inputs if node not in subscription.refused]
        values = await session.read([session.node_id(node) for node in nodes])
        return Trial(list(map(change_of, nodes, values)), subscription.refused, writer.failures)

    return _once(server, work)


def browse(server: Server, start: NodeName, most: int) -> list[Entry]:
    """The tree from `start` down, as far as its first `most` nodes. The nearest levels come first."""

    async def work(session: Session) -> list[Entry]:
        try:
            root = session.node_id(start)
        except ValueError as error:
            raise Refused(f"has no node {start} ({error})") from None
        (name,) = await session.read([root], ua.AttributeIds.BrowseName)
        if status := bad_status(name.StatusCode):
            raise Refused(f"has no node {start} ({status})")
        found: list[tuple[tuple[int, ...], str, ua.NodeId]] = [((), value_of(name).Name, root)]
        seen = {session.name_of(root), _OWN_DIAGNOSTICS}
        for place, _, parent in found:
            if len(found) >= most:
                break
            try:
                children = await session.client.get_node(parent).get_children_descriptions()
            except ua.UaStatusCodeError:  # a branch that this user may not see
                continue
            for number, child in enumerate(children):
                if (node := session.name_of(child.NodeId)) not in seen:
                    seen.add(node)
                    found.append(((*place, number), child.BrowseName.Name, session.node_id(node)))
        return await _entries(session, sorted(found[:most], key=lambda each: each[0]))

    return _once(server, work)


async def _entries(
    session: Session, found: Sequence[tuple[tuple[int, ...], str, ua.NodeId]]
) -> list[Entry]:
    ids, entries = [node for *_, node in found], []
    values = await session.read(ids)
    types = await session.read(ids, ua.AttributeIds.DataType)
    levels = await session.read(ids, ua.AttributeIds.UserAccessLevel)
    for (place, label, node), value, kind, level in zip(found, values, types, levels, strict=True):
        name, declared = session.name_of(node), value_of(kind)
        if bad_status(kind.StatusCode) or declared is None:
            entries.append(Entry(len(place), label, name))
            continue
        standard = (
            ua.ObjectIdNames.get(declared.Identifier) if not declared.NamespaceIndex else None
        )
        data_type = standard or (value.Value.VariantType.name if value.Value else "")
        is_writable = bool((value_of(level) or 0) & ua.AccessLevel.CurrentWrite.mask)
        entries.append(
            Entry(len(place), label, name, change_of(name, value), data_type, is_writable)
        )
    return entries


def _once(server: Server, work: Callable[[Session], Awaitable[T]]) -> T:
    async def run() -> T:
        async with open_session(server) as session:
            return await work(session)

    try:
        return asyncio.run(run())
    except Exception as error:  # asyncua and cryptography raise many kinds
        raise Refused(explain(error)) from None
