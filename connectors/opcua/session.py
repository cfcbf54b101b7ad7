"""Open one session with a server, and say plainly why that fails."""

import logging
import os
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies

from connectors.errors import list_some
from connectors.opcua.certificates import fingerprint, first_of_chain
from connectors.opcua.terms import NodeName, Refused, Server

# It logs a traceback for each lost connection, and at lower levels whole requests, logins included.
logging.getLogger("asyncua").setLevel(logging.CRITICAL)

T = TypeVar("T")

ANSWER_WITHIN_S = 5.0
_SESSION_TIMEOUT_MS = 30_000  # a PLC has few sessions, so one that is lost must soon be freed
_NODES_PER_REQUEST = 50  # small, as an embedded server may limit them
_MODES = {
    "encrypt": ua.MessageSecurityMode.SignAndEncrypt,
    "sign": ua.MessageSecurityMode.Sign,
    "none": ua.MessageSecurityMode.None_,
}
# The strongest first. Basic128Rsa15 and Basic256 rest on SHA-1, and the standard has withdrawn them.
_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_LOGIN_STATUSES = ("BadUserAccessDenied", "BadIdentityToken")
_TRUST_STATUSES = ("BadCertificate", "BadSecurityChecksFailed")


class Session:
    def __init__(self, client: Client) -> None:
        self.client, self.services = client, client.uaclient
        self._namespaces: list[str] = []

    async def read_namespaces(self) -> None:
        """A server may number them differently after each start."""
        self._namespaces = await self.client.get_namespace_array()

    async def require_running(self) -> None:
        if (state := await self.client.nodes.server_state.read_value()) != ua.ServerState.Running:
            raise Refused(f"is not running: its state is {ua.ServerState(state).name}")

    def node_id(self, name: NodeName) -> ua.NodeId:
        """Raises ValueError for a namespace that the server lacks."""
        index: Any = name.namespace
        if isinstance(index, str):
            if index not in self._namespaces:
                raise ValueError(f"no such namespace; there are {list_some(self._namespaces[1:])}")
            index = self._namespaces.index(index)
        identifier: Any = name.identifier
        return ua.NodeId(identifier, index)

    def name_of(self, node: ua.NodeId) -> NodeName:
        index = node.NamespaceIndex
        has_uri = 0 < index < len(self._namespaces) and self._namespaces[index]
        return NodeName(self._namespaces[index] if has_uri else index, node.Identifier)

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
    ) -> list[ua.DataValue]:
        values: list[ua.DataValue] = []
        for batch in batches(nodes):
            values += await self.services.read_attributes(batch, attribute)
        return values


def batches(items: Sequence[T]) -> Iterator[list[T]]:
    for start in range(0, len(items), _NODES_PER_REQUEST):
        yield list(items[start : start + _NODES_PER_REQUEST])


def bad_status(status: ua.StatusCode | None) -> str | None:
    """The name of a status that is bad or uncertain, which its top two bits show."""
    if status is None or not status.value >> 30:
        return None
    return ua.StatusCode(ua.UInt32(status.value & 0xFFFF0000)).name  # less its flags


def value_of(data: ua.DataValue) -> Any:
    return None if data.Value is None else data.Value.Value


@asynccontextmanager
async def open_session(server: Server) -> AsyncIterator[Session]:
    client = _client(server)
    try:
        await _secure(client, server)
        if server.username is not None:
            client.set_user(server.username)
        if server.password is not None:
            client.set_password(server.password)
        await client.connect()
        session = Session(client)
        await session.require_running()
        await session.read_namespaces()
        yield session
    finally:
        try:
            await client.disconnect()
        finally:
            client.disconnect_socket()


def explain(error: Exception) -> str:
    """Words that follow "the OPC UA server at URL"."""
    if isinstance(error, Refused):
        return str(error)
    if isinstance(error, ua.UaStatusCodeError):
        status = ua.StatusCode(error.code).name
        if status.startswith(_LOGIN_STATUSES):
            return f"refuses the login ({status}); check the user, and that it trusts cert_file"
        if status.startswith(_TRUST_STATUSES):
            return f"refuses this client's certificate ({status}); have it trust cert_file"
        return f"answers {status}"
    if isinstance(error, TimeoutError):
        return "does not answer"
    if isinstance(error, OSError) and error.errno:
        reason = os.strerror(error.errno) if error.errno > 0 else error.strerror
        return f"cannot be reached ({reason})"
    if isinstance(error, ConnectionError):
        return "has closed the connection"
    return f"cannot be used ({type(error).__name__}: {str(error)[:200]})"


def _client(server: Server) -> Client:
    client = Client(server.url, ANSWER_WITHIN_S, watchdog_intervall=ANSWER_WITHIN_S)
    client.name = client.description = "pump-scheduler"
    client.product_uri = client.application_uri = "urn:pump-scheduler"
    client.session_timeout = _SESSION_TIMEOUT_MS
    if server.identity is not None:
        client.application_uri = server.identity.application_uri
    return client


async def _secure(client: Client, server: Server) -> None:
    """The list of endpoints is not signed, so it only picks a policy and explains a refusal.

    The session itself is encrypted for the trusted certificate, and no other server can take it up.
    """
    endpoints = await _client(server).connect_and_get_server_endpoints()
    mode, identity = _MODES[server.security], server.identity
    offered = {e.SecurityPolicyUri: e for e in endpoints if e.SecurityMode == mode}
    if not offered:
        modes = {endpoint.SecurityMode for endpoint in endpoints}
        others = " or ".join(f'"{name}"' for name, each in _MODES.items() if each in modes)
        raise Refused(f'does not offer security = "{server.security}", only {others or "nothing"}')
    if server.security == "none":
        return
    if identity is None:
        raise Refused("needs certificates for a secure session")
    if (policy := next((each for each in _POLICIES if each.URI in offered), None)) is None:
        raise Refused("offers only withdrawn security policies; enable Basic256Sha256 on it")
    shown = first_of_chain(offered[policy.URI].ServerCertificate or b"")
    if shown != identity.server_certificate:
        raise Refused(
            "shows a certificate that is not the one in server_cert_file "
            f"(its SHA-256 is {fingerprint(shown)})"
        )
    await client.set_security(
        policy, identity.certificate, identity.key, None, identity.server_certificate, mode
    )
