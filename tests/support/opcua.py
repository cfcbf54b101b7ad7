"""A real OPC UA server on loopback, with the nodes of the village's PLC."""

import asyncio
import re
import socket
import subprocess
import textwrap
import threading
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole

from tests.support.servers import require_binary
from tests.support.sites import ROOT

URI, USER, PASSWORD = "urn:plant", "scheduler", "opc-s3cret"
Type = ua.VariantType
LONG_AGO = datetime(2020, 1, 1, tzinfo=UTC)
SENSORS = {"Tower.Level": (3.0, Type.Float), "A.Running": (False, Type.Boolean)}
OUTPUTS = {
    "Heartbeat": (0, Type.Int16),
    "A.Run": (False, Type.Boolean),
    "A.Speed": (0, Type.UInt16),
    "A.Valid": (False, Type.Boolean),
    "A.ExpiresAt": (0, Type.UInt32),
    "B.Run": (0, Type.Int16),
    "B.Valid": (0, Type.Byte),
    "B.ExpiresAt": (LONG_AGO, Type.DateTime),
    "V.State": (0, Type.Int32),
    "V.Setting": (0.0, Type.Float),
    "V.Valid": (False, Type.Boolean),
}


def node(name):
    return f"nsu={URI};s={name}"


def make_certificate(folder, name):
    """With the manual's own command."""
    require_binary("openssl")
    manual = (ROOT / "docs/opcua.md").read_text()
    command = textwrap.dedent(re.search(r"```sh\n(.*?)```", manual, re.S)[1])
    command = command.replace("client.", f"{name}.").replace("HOST", name)
    subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True)


class _Users:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) == (USER, PASSWORD) else None


class Plc:
    """With `keys`, it takes only secure sessions and one user. `writes` are the clients', in order."""

    def __init__(self, keys=None):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.url = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
        self.keys, self.writes, self.server = keys, [], None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def start(self, namespaces_before=0, certificate="server"):
        self.run(self._start(namespaces_before, certificate))
        return self

    def stop(self):
        if self.server is not None:
            self.run(self.server.stop())
        self.server = None

    def close(self):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def reset(self):
        for name, (value, _) in (SENSORS | OUTPUTS).items():
            self.set(name, value, time=LONG_AGO)
            self.allow_writing(name, name in OUTPUTS)
        self.writes.clear()

    def add(self, name, value, kind):
        self.run(self._add(name, value, kind))

    def set(self, name, value, status="Good", time=None):
        data = ua.DataValue(
            ua.Variant(value, (SENSORS | OUTPUTS)[name][1]),
            ua.StatusCode(getattr(ua.StatusCodes, status)),
            time or datetime.now(UTC),
        )
        self.run(self.server.write_attribute_value(self._id(name), data))

    def __getitem__(self, name):
        return self.server.read_attribute_value(self._id(name)).Value.Value

    def allow_writing(self, name, allowed):
        self.run(self.server.get_node(self._id(name)).set_writable(allowed))

    def beats(self):
        return sum(name == "Heartbeat" for name, _ in list(self.writes))

    def _id(self, name):
        return ua.NodeId(name, self.index)

    async def _add(self, name, value, kind):
        added = await self._folder.add_variable(self._id(name), f"{self.index}:{name}", value, kind)
        await added.set_writable(name in OUTPUTS)

    async def _start(self, namespaces_before, certificate):
        server = Server(user_manager=_Users() if self.keys else None)
        await server.init()
        server.set_endpoint(self.url)
        policies = ua.SecurityPolicyType
        if self.keys:
            await server.load_certificate(self.keys / f"{certificate}.pem")
            await server.load_private_key(self.keys / f"{certificate}.key", format="pem")
            server.set_security_policy(
                [policies.Basic256Sha256_SignAndEncrypt, policies.Aes256Sha256RsaPss_Sign]
            )
        else:
            server.set_security_policy([policies.NoSecurity])
        for number in range(namespaces_before):
            await server.register_namespace(f"urn:other:{number}")
        self.index = await server.register_namespace(URI)
        self._folder = await server.nodes.objects.add_folder(self._id("Plant"), "Plant")
        for name, (value, kind) in (SENSORS | OUTPUTS).items():
            await self._add(name, value, kind)
        server.subscribe_server_callback(CallbackType.PostWrite, self._note_writes)
        await server.start()
        self.server = server

    def _note_writes(self, event, _):
        for write, status in zip(
            event.request_params.NodesToWrite, event.response_params, strict=True
        ):
            if event.is_external and status.is_good():
                self.writes.append((write.NodeId.Identifier, write.Value.Value.Value))
