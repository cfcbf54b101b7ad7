"""Write orders so that a flag is set only over values that have all arrived."""

from collections.abc import Collection, Mapping, Sequence

from asyncua import ua
from asyncua.common.ua_utils import data_type_to_variant_type

from connectors.opcua.data_types import to_variant
from connectors.opcua.session import Session, bad_status, batches, value_of
from connectors.opcua.terms import NodeName, Order, Value

_BEATS = 100  # the count begins again here, so that it fits any integer


class Writer:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._types: dict[NodeName, ua.VariantType] = {}
        self.failures: dict[NodeName, str] = {}  # of the last round, with the reason

    async def carry_out(self, orders: Sequence[Order]) -> bool:
        """Returns whether every flag is now known to tell the truth.

        A flag stays set while its values change, since a PLC would fall back to its own controls
        for that moment. A server may write the nodes of one request in any order, so each request
        has at most one value of an order.
        """
        self.failures = {}
        await self._write({order.flag: False for order in orders if not order.values})
        sound = [order for order in orders if order.values]
        for turn in range(max((len(order.values) for order in sound), default=0)):
            await self._write(dict(o.values[turn] for o in sound if turn < len(o.values)))
            broken = [o for o in sound if any(node in self.failures for node, _ in o.values)]
            await self._write({order.flag: False for order in broken})
            sound = [order for order in sound if order not in broken]
        is_truthful = not any(order.flag in self.failures for order in orders)
        await self._write({order.flag: True for order in sound})
        return is_truthful

    async def beat(self, node: NodeName, count: int) -> None:
        await self._learn_types([node])
        is_bit = self._types.get(node) == ua.VariantType.Boolean
        await self._write({node: count % (2 if is_bit else _BEATS)})

    async def rehearse(self, values: Sequence[tuple[NodeName, Value]]) -> None:
        """Fill `failures` with what would go wrong, and write nothing."""
        await self._learn_types([node for node, _ in values])
        nodes = [node for node, value in values if self._variant(node, value) is not None]
        ids = [self._session.node_id(node) for node in nodes]
        levels = await self._session.read(ids, ua.AttributeIds.UserAccessLevel)
        for node, level in zip(nodes, levels, strict=True):
            if not (value_of(level) or 0) & ua.AccessLevel.CurrentWrite.mask:
                self.failures[node] = "this user may not write it"

    async def _write(self, values: Mapping[NodeName, Value]) -> None:
        await self._learn_types(values)
        variants = ((node, self._variant(node, value)) for node, value in values.items())
        for batch in batches([(node, each) for node, each in variants if each is not None]):
            # Many PLCs refuse a write that brings a status or a time.
            statuses = await self._session.services.write_attributes(
                [self._session.node_id(node) for node, _ in batch],
                [ua.DataValue(variant, None) for _, variant in batch],
                ua.AttributeIds.Value,
            )
            for (node, _), status in zip(batch, statuses, strict=True):
                if reason := bad_status(status):
                    self.failures[node] = reason
                    del self._types[node]  # a new PLC program may have changed it

    def _variant(self, node: NodeName, value: Value) -> ua.Variant | None:
        if node not in self._types:
            return None
        try:
            return to_variant(value, self._types[node])
        except ValueError as error:
            self.failures[node] = str(error)
            del self._types[node]
            return None

    async def _learn_types(self, nodes: Collection[NodeName]) -> None:
        ids = {}
        for node in (each for each in nodes if each not in self._types):
            try:
                ids[node] = self._session.node_id(node)
            except ValueError as error:
                self.failures[node] = str(error)
        declared = await self._session.read(list(ids.values()), ua.AttributeIds.DataType)
        for (node, node_id), data in zip(ids.items(), declared, strict=True):
            if reason := bad_status(data.StatusCode):
                self.failures[node] = reason
            else:
                self._types[node] = await self._type_of(node_id, value_of(data))

    async def _type_of(self, node: ua.NodeId, declared: ua.NodeId) -> ua.VariantType:
        try:
            kind = await data_type_to_variant_type(self._session.client.get_node(declared))
        except (ua.UaError, ValueError):
            kind = ua.VariantType.Variant
        if kind != ua.VariantType.Variant:
            return kind
        # An abstract type, such as Number: keep to that of the present value.
        (present,) = await self._session.read([node])
        return ua.VariantType.Null if present.Value is None else present.Value.VariantType
