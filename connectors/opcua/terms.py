"""What is said to an OPC UA server and heard from it, in types that need no OPC UA library."""

import base64
import re
import uuid
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal
from urllib.parse import unquote

Security = Literal["encrypt", "sign", "none"]
Value = bool | int | float | datetime

_NODE = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?([isgb])=([^\x00-\x1f]+)")


@dataclass(frozen=True)
class NodeName:
    namespace: int | str  # an index, or a URI whose index the server gives
    identifier: int | str | uuid.UUID | bytes

    def __str__(self) -> str:
        if isinstance(self.namespace, str):
            space = f"nsu={self.namespace.replace('%', '%25').replace(';', '%3B')};"
        else:
            space = f"ns={self.namespace};" if self.namespace else ""
        if isinstance(self.identifier, bytes):
            return f"{space}b={base64.b64encode(self.identifier).decode()}"
        letter = "i" if isinstance(self.identifier, int) else "s"
        return (
            f"{space}{'g' if isinstance(self.identifier, uuid.UUID) else letter}={self.identifier}"
        )


def parse_node(text: object) -> NodeName:
    """The notation of OPC UA Part 6. Raises ValueError."""
    problem = ValueError(
        'should be a node id, like "ns=2;s=Tower.Level" or "nsu=urn:plant;i=1001". '
        "`listen --browse` lists them"
    )
    if not isinstance(text, str) or not (found := _NODE.fullmatch(text)):
        raise problem
    index, uri, letter, given = found.groups()
    identifier: int | str | uuid.UUID | bytes = given
    try:
        if letter == "i":
            identifier = int(given)
        elif letter == "g":
            identifier = uuid.UUID(given)
        elif letter == "b":
            identifier = base64.b64decode(given, validate=True)
    except ValueError:
        raise problem from None
    if int(index or 0) >= 2**16 or (isinstance(identifier, int) and not 0 <= identifier < 2**32):
        raise problem
    return NodeName(unquote(uri) if uri else int(index or 0), identifier)


@dataclass(frozen=True)
class Identity:
    """Both ends of a secure session. All three are in DER."""

    server_certificate: bytes
    certificate: bytes
    key: bytes = field(repr=False)
    application_uri: str


@dataclass(frozen=True)
class Server:
    url: str
    security: Security = "none"
    identity: Identity | None = None  # unless security is "none"
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"the OPC UA server at {self.url}"


@dataclass(frozen=True)
class Change:
    """A node's new value or status."""

    node: NodeName
    value: object
    time: datetime | None  # the source's, or else the server's
    bad_status: str | None = None  # the name of a status that is bad or uncertain


@dataclass(frozen=True)
class Order:
    """Values that count only while a flag is set. With no values, the flag is cleared."""

    flag: NodeName
    values: tuple[tuple[NodeName, Value], ...] = ()  # in the order in which they are written


class Refused(Exception):
    """Its text follows "the OPC UA server at URL"."""
