"""What `check --connect` and `listen --browse` say about an OPC UA server."""

from collections.abc import Iterator
from datetime import UTC, datetime

from connectors.errors import InputError, counted
from connectors.opcua.terms import Change, Refused, Server, parse_node
from connectors.payloads import brief
from connectors.settings import toml_string
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.ingest.nodes import NodeDecoder
from scheduler_service.daemon.opcua import node_faults
from scheduler_service.daemon.publish.opcua import trial_values
from scheduler_service.site.access import opcua_server_of
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import public_kind

_MOST_BROWSED = 500
_MOST_FAULTS = 30
_SESSIONS = {"encrypt": "a signed and encrypted", "sign": "a signed", "none": "an unprotected"}


def try_server(site: Site) -> tuple[list[str], list[str]]:
    """Lines to show, and problems. Nothing is written to the server."""
    server, now = opcua_server_of(site), datetime.now(UTC)
    from connectors.opcua.survey import try_out

    assert site.opcua is not None
    outputs = list(trial_values(site, site.opcua, now))
    try:
        trial = try_out(server, site.sensor_nodes, outputs)
    except Refused as refusal:
        return [], [_refusal(site, server, refusal)]
    written = {node for node, _ in outputs} - trial.unwritable.keys()
    lines = [
        f"OPC UA: {server.url} accepts {_SESSIONS[server.security]} session, with "
        f"{counted(len(trial.values), 'node')} to read and {len(written)} to write."
    ]
    decoder = NodeDecoder(site)
    for change in trial.values:
        decoded = decoder.receive(change, datetime.now(UTC))
        lines += [f"Warning: {change.node}: {problem}." for problem in decoded.problems]
        lines += [
            f"Warning: {change.node}: {public_kind(r.kind)} {r.element} {r.fault}."
            for r in decoded.inputs
            if isinstance(r, Reading) and r.fault and not decoded.problems
        ]
    if site.service.shadow:  # it writes nothing, so a login that may only read will do
        lines += [f"Warning: {fault}." for fault in node_faults({}, trial.unwritable, _MOST_FAULTS)]
    faults = node_faults(
        trial.unreadable, {} if site.service.shadow else trial.unwritable, _MOST_FAULTS
    )
    return lines, [f"{site.path}: on {server}, {fault}. Check those nodes." for fault in faults]


def require_session(site: Site) -> Server:
    """Raises InputError unless the server accepts one."""
    server = opcua_server_of(site)
    from connectors.opcua.survey import try_out

    try:
        try_out(server, (), ())
    except Refused as refusal:
        raise InputError(_refusal(site, server, refusal)) from None
    return server


def browse_lines(site: Site, start: str | None) -> Iterator[str]:
    """Each node with its id as a site file spells it. Raises InputError."""
    server = opcua_server_of(site)
    from connectors.opcua.survey import OBJECTS, browse

    try:
        entries = browse(server, OBJECTS if start is None else parse_node(start), _MOST_BROWSED)
    except ValueError as error:
        raise InputError(f"--node: {error}.") from None
    except Refused as refusal:
        raise InputError(_refusal(site, server, refusal)) from None
    for entry in entries:
        line = f"{'  ' * entry.depth}{entry.label}  {toml_string(str(entry.node))}"
        if entry.present is not None:
            access = ", writable" if entry.is_writable else ""
            line += f"  {entry.data_type}{access} = {value_text(entry.present)}"
        yield line
    if len(entries) == _MOST_BROWSED:
        yield f"These are the first {_MOST_BROWSED} nodes. Add --node ID to see one branch."


def value_text(change: Change) -> str:
    if change.bad_status is not None:
        return change.bad_status
    if isinstance(change.value, float):
        return f"{change.value:.7g}"
    return change.value.isoformat() if isinstance(change.value, datetime) else brief(change.value)


def _refusal(site: Site, server: Server, refusal: Refused) -> str:
    return f"{site.path}: {server} {refusal}. Check [opcua]."
