"""The daemon's session with the OPC UA server, and the watch kept on it."""

import time
from collections.abc import Mapping
from datetime import datetime

from connectors.errors import list_some
from connectors.opcua.terms import Change, NodeName
from scheduler_service.daemon.ingest.decoder import Decoded
from scheduler_service.daemon.ingest.nodes import NodeDecoder
from scheduler_service.daemon.publish.opcua import OpcUaPublisher
from scheduler_service.site.access import opcua_server_of
from scheduler_service.site.model import Site

_SILENCE_EVERY_S = 0.5


def open_opcua(site: Site, present: "OpcUaConnection | None" = None) -> "OpcUaConnection | None":
    """`present` itself, if it can serve this site too. Raises InputError."""
    if site.opcua is None:
        return None
    fresh = OpcUaConnection(site)
    return present if present is not None and present.terms == fresh.terms else fresh


class OpcUaConnection:
    def __init__(self, site: Site) -> None:
        """For a site with `[opcua]`. Nothing connects until `start`. Raises InputError."""
        assert site.opcua is not None
        self.server, self._given, self._site = opcua_server_of(site), site.opcua, site
        from connectors.opcua.link import OpcUaLink  # only now is asyncua known to be there

        given, nodes = site.opcua, site.sensor_nodes
        self.terms = self.server, given, set(nodes)
        self.link = OpcUaLink(self.server, nodes, given.sample_every_s, given.heartbeat_every_s)
        self.publisher, self._decoder = OpcUaPublisher(), NodeDecoder(site)
        self._again: list[Change] = []
        self._silence_at = 0.0

    def start(self) -> None:
        self.link.start()

    def close(self) -> None:
        self.link.close()

    def begin_again(self, site: Site) -> None:
        """After a reload or a jump of the clock, the present values are judged anew."""
        self._site = site
        self._again += self._decoder.begin_again(site)

    def receive(self, now: datetime) -> list[tuple[str, Decoded]]:
        """All that has arrived, by node."""
        all_decoded, changes, self._again = [], [*self._again, *self.link.take_changes()], []
        for change in changes:
            if change is None:
                self._decoder.lose_track()
            else:
                all_decoded.append((str(change.node), self._decoder.receive(change, now)))
        if self.link.connected and time.monotonic() - self._silence_at > _SILENCE_EVERY_S:
            self._silence_at = time.monotonic()
            all_decoded.append(("", self._decoder.silence(now)))
        return all_decoded

    def speak(self, now: datetime) -> None:
        """After each of the controller's ticks, so that the heartbeat stops when they do."""
        is_shadow = self._site.service.shadow
        orders = self.publisher.orders(self._given, is_shadow, now)
        self.link.offer(orders, None if is_shadow else self._given.heartbeat)

    @property
    def trouble(self) -> str | None:
        link = self.link
        if link.problem is not None:
            return f"{self.server} {link.problem}"
        faults = node_faults(link.unreadable, link.unwritable)
        if link.is_heartbeat_held:
            faults.append("the heartbeat is held, so that no PLC follows old advice")
        return f"on {self.server}, {'; '.join(faults)}" if faults else None


def node_faults(
    unreadable: Mapping[NodeName, str], unwritable: Mapping[NodeName, str], most: int = 3
) -> list[str]:
    return [
        f"{list_some((f'{node} ({why})' for node, why in nodes.items()), most)} cannot be {verb}"
        for verb, nodes in (("written", unwritable), ("read", unreadable))
        if nodes
    ]
