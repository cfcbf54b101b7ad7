"""Watch nodes for changes, and notice when one may have been missed."""

import time
from collections.abc import Callable, Sequence

from asyncua import ua

from connectors.opcua.session import ANSWER_WITHIN_S, Session, bad_status, batches, value_of
from connectors.opcua.terms import Change, NodeName, Refused

_KEEP_ALIVE_S = 2.0
_KEEP_ALIVES_MISSED = 2
_LIFETIME_KEEP_ALIVES = 15  # the standard asks for 3 or more


def change_of(node: NodeName, data: ua.DataValue) -> Change:
    moment = data.SourceTimestamp or data.ServerTimestamp
    is_set = moment is not None and moment.year > 1601  # OPC UA's zero
    return Change(node, value_of(data), moment if is_set else None, bad_status(data.StatusCode))


class Subscription:
    def __init__(
        self,
        session: Session,
        nodes: Sequence[NodeName],
        every_s: float,
        on_change: Callable[[Change], None],
    ) -> None:
        self._session, self._nodes = session, nodes
        self._every_s, self._on_change = every_s, on_change
        self.refused: dict[NodeName, str] = {}  # with the reason
        self._waiting = dict(enumerate(nodes))  # by handle
        self._id: int | None = None
        self._heard_at, self._patience_s = time.monotonic(), 0.0
        self._sequence = 0
        self._fault: str | None = None

    async def add_nodes(self) -> None:
        """Those that are not watched yet. A server that has just started may lack some."""
        if self._waiting and self._id is None:
            await self._create()
        requests = []
        for handle, node in self._waiting.items():
            try:
                requests.append(self._request(handle, self._session.node_id(node)))
            except ValueError as error:
                self._refuse(node, str(error))
        for batch in batches(requests):
            asked = ua.CreateMonitoredItemsParameters()
            asked.SubscriptionId, asked.ItemsToCreate = ua.IntegerId(self._id or 0), batch
            asked.TimestampsToReturn = ua.TimestampsToReturn.Both
            results = await self._session.services.create_monitored_items(asked)
            for request, result in zip(batch, results, strict=True):
                handle = request.RequestedParameters.ClientHandle
                if status := bad_status(result.StatusCode):
                    self._refuse(self._waiting[handle], status)
                else:
                    self.refused.pop(self._waiting.pop(handle), None)

    def require_alive(self) -> None:
        """Raises Refused once silence no longer means that nothing has changed."""
        if self._fault is not None:
            raise Refused(self._fault)
        if self._id is not None and time.monotonic() - self._heard_at > self._patience_s:
            raise Refused("has stopped serving the subscription")

    async def _create(self) -> None:
        asked, count = ua.CreateSubscriptionParameters(), round(_KEEP_ALIVE_S / self._every_s) or 1
        asked.RequestedPublishingInterval = ua.Duration(1000 * self._every_s)
        asked.RequestedMaxKeepAliveCount = ua.Counter(count)
        asked.RequestedLifetimeCount = ua.Counter(count * _LIFETIME_KEEP_ALIVES)
        asked.PublishingEnabled = True
        given = await self._session.services.create_subscription(asked, self._receive)
        keep_alive_s = given.RevisedPublishingInterval / 1000 * (given.RevisedMaxKeepAliveCount + 1)
        self._patience_s = _KEEP_ALIVES_MISSED * keep_alive_s + ANSWER_WITHIN_S
        self._id, self._heard_at = given.SubscriptionId, time.monotonic()

    def _request(self, handle: int, node: ua.NodeId) -> ua.MonitoredItemCreateRequest:
        request = ua.MonitoredItemCreateRequest()
        request.ItemToMonitor.NodeId = node
        request.ItemToMonitor.AttributeId = ua.IntegerId(ua.AttributeIds.Value)
        request.MonitoringMode = ua.MonitoringMode.Reporting
        asked = request.RequestedParameters
        asked.ClientHandle = ua.IntegerId(handle)
        asked.SamplingInterval = ua.Duration(1000 * self._every_s)
        asked.QueueSize, asked.DiscardOldest = ua.Counter(1), True
        return request

    def _refuse(self, node: NodeName, reason: str) -> None:
        if self.refused.get(node) != reason:
            self.refused[node] = reason
            self._on_change(Change(node, None, None, reason))

    def _receive(self, result: ua.PublishResult) -> None:
        message, self._heard_at = result.NotificationMessage, time.monotonic()
        # A keep-alive bears the number of the next message, and does not use it up.
        if message.SequenceNumber > self._sequence + 1:
            self._fault = "has lost an update"
        for notice in message.NotificationData or ():
            self._sequence = message.SequenceNumber
            if isinstance(notice, ua.StatusChangeNotification):
                self._fault = f"has ended the subscription ({notice.Status.name})"
            elif isinstance(notice, ua.DataChangeNotification):
                for item in notice.MonitoredItems:
                    self._on_change(change_of(self._nodes[item.ClientHandle], item.Value))
