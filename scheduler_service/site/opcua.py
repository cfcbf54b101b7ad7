"""The `[opcua]` table: the server, and the nodes that take the advice."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainValidator

from connectors.errors import suggest
from connectors.opcua.terms import NodeName, Security, parse_node
from connectors.settings import KeyPath, SettingsFile, Table
from connectors.times import parse_duration_s

_CERTIFICATE_KEYS = ("server_cert_file", "cert_file", "key_file")


def _url(text: str) -> str:
    found = re.fullmatch(r"opc\.tcp://(?:\[[0-9a-fA-F:]+\]|[\w.-]+):(\d{1,5})(/[\w./:%-]*)?", text)
    if not found or not 0 < int(found[1]) < 2**16:
        raise ValueError('should be like "opc.tcp://scada:4840", with a port and no password')
    return text


def _interval_s(value: Any) -> float:
    if not 0.1 <= (seconds := parse_duration_s(value)) <= 60:
        raise ValueError("should lie between 0.1s and 1min")
    return seconds


Node = Annotated[NodeName, PlainValidator(parse_node)]
Interval = Annotated[float, PlainValidator(_interval_s)]


class PumpNodes(Table):
    run: Node
    speed: Node | None = None
    speed_scale: float = Field(1.0, gt=0, le=1e6)
    valid: Node
    expires_at: Node | None = None


class ValveNodes(Table):
    state: Node
    setting: Node | None = None
    setting_scale: float = Field(1.0, gt=0, le=1e6)
    valid: Node
    expires_at: Node | None = None


class OpcUa(Table):
    url: Annotated[str, AfterValidator(_url)]
    security: Security = "encrypt"
    server_cert_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    username: str | None = Field(None, min_length=1)
    username_env: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    allow_clear_password: bool = False
    sample_every_s: Interval = Field(5.0, alias="sample_every")
    heartbeat: Node | None = None
    heartbeat_every_s: Interval = Field(5.0, alias="heartbeat_every")
    pumps: dict[str, PumpNodes] = Field(default_factory=dict)
    valves: dict[str, ValveNodes] = Field(default_factory=dict)

    @property
    def transit_s(self) -> float:
        """How long a change may be on its way: a wait to be sampled, one to be sent, and a second."""
        return 2 * self.sample_every_s + 1

    def outputs(self) -> Iterator[tuple[KeyPath, NodeName]]:
        """Each node that is written, with its key."""
        if self.heartbeat is not None:
            yield ("opcua", "heartbeat"), self.heartbeat
        for table, entries in (("pumps", self.pumps), ("valves", self.valves)):
            for link, nodes in entries.items():
                for key, node in nodes:
                    if isinstance(node, NodeName):
                        yield ("opcua", table, link, key), node


def check_session(file: SettingsFile, given: OpcUa, stale_after_s: float) -> None:
    """Raises InputError."""
    for key in _CERTIFICATE_KEYS:
        if given.security != "none" and getattr(given, key) is None:
            problem = "is required for a secure session. docs/opcua.md shows how to get it"
            raise file.error(("opcua", key), problem)
        if given.security == "none" and getattr(given, key) is not None:
            raise file.error(("opcua", key), 'does nothing with security = "none". Remove one')
    if given.username and given.username_env:
        raise file.error(("opcua", "username_env"), "contradicts username. Keep one")
    has_password = given.password_env is not None or given.password_file is not None
    if has_password and not (given.username or given.username_env):
        raise file.error(("opcua", "username"), "is required with a password. Add it")
    if has_password and given.security != "encrypt" and not given.allow_clear_password:
        raise file.error(
            ("opcua", "security"),
            'could send the password in clear. Use "encrypt", or set allow_clear_password = true',
        )
    if 2 * given.transit_s > stale_after_s:
        problem = "is so long that values would go stale. Shorten it, or raise stale_after"
        raise file.error(("opcua", "sample_every"), problem)


def check_outputs(
    file: SettingsFile,
    given: OpcUa,
    pumps_have_range: Mapping[str, bool],
    valves_have_settings: Mapping[str, bool],
    inputs: Sequence[NodeName | None],
) -> None:
    """Raises InputError."""
    tables: tuple[tuple[str, Mapping[str, Table], Mapping[str, bool], str], ...] = (
        ("pump", given.pumps, pumps_have_range, "speed"),
        ("valve", given.valves, valves_have_settings, "setting"),
    )
    for noun, entries, known, key in tables:
        for link, nodes in entries.items():
            keys = ("opcua", f"{noun}s", link)
            if link not in known:
                raise file.error(keys, f"the site has no {noun} {link!r}. {suggest(link, known)}")
            if getattr(nodes, key) is None and known[link]:
                raise file.error((*keys, key), f"is required, as plans choose its {key}. Add it")
            if getattr(nodes, key) is None and f"{key}_scale" in nodes.model_fields_set:
                raise file.error((*keys, f"{key}_scale"), f"does nothing without {key}. Add that")
    if (given.pumps or given.valves) and given.heartbeat is None:
        problem = "is required with advice, so that a PLC can tell when the daemon stops. Add it"
        raise file.error(("opcua", "heartbeat"), problem)
    taken = dict.fromkeys(inputs, "a sensor")
    for place, node in given.outputs():
        if node in taken:
            raise file.error(place, f"is also the node of {taken[node]}. Give each its own")
        taken[node] = ".".join(map(str, place))
