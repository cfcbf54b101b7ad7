"""`listen`: show what arrives from the SCADA and how it maps, for commissioning."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.errors import InputError, counted, list_some
from connectors.times import format_utc
from scheduler_service.cli import options
from scheduler_service.cli.terminal import printable, show
from scheduler_service.hydraulics.model.flow_labels import flow_label

if TYPE_CHECKING:
    from scheduler_service.daemon.ingest.decoder import Decoded
    from scheduler_service.daemon.ingest.inputs import Input
    from scheduler_service.site.model import Site

# A heading, what came of it, and the lines to show if that is nothing.
Heard = tuple[str | None, "Decoded", list[str]]
Source = Callable[[datetime], Iterator[Heard]]


def listen(
    site_path: options.SitePath,
    topics: Annotated[
        list[str] | None, typer.Option("--topic", metavar="FILTER", help="Also show these topics.")
    ] = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Default: until Ctrl-C.")] = None,
    rebirth: Annotated[bool, typer.Option(help="Ask Sparkplug nodes for their births.")] = True,
    browse: Annotated[
        bool, typer.Option("--browse", help="List the OPC UA server's nodes, and exit.")
    ] = False,
    node: Annotated[
        str | None, typer.Option(metavar="ID", help="Browse from this OPC UA node.")
    ] = None,
) -> None:
    """Show each message that arrives, and the reading it becomes. Nothing is planned or stored."""
    from scheduler_service.cli.opcua import browse_lines
    from scheduler_service.daemon.ingest.inputs import Reading
    from scheduler_service.site.load import load_site

    site = load_site(site_path)
    if browse or node is not None:
        if topics or seconds is not None:
            raise InputError("--topic and --seconds do not apply to browsing. Leave them out.")
        show(browse_lines(site, node))
        return
    if topics and not site.has_broker:
        raise InputError(f"--topic: {site.path} has no broker. Add [mqtt], or use --browse.")
    silent = dict.fromkeys(
        [*(("level", t) for t in site.tanks), *((s.kind, s.element) for s in site.sensors)]
    )
    with options.stop_on_signals() as stop, ExitStack() as links:
        sources = [_broker_source(site, topics or [], rebirth, links)] if site.has_broker else []
        sources += [_opcua_source(site, links)] if site.opcua else []
        began = time.monotonic()
        while not stop.wait(0.1) and (seconds is None or time.monotonic() - began < seconds):
            now = datetime.now(UTC)
            for heading, decoded, otherwise in (each for source in sources for each in source(now)):
                if heading is not None:
                    print(printable(f"{now.astimezone(site.zone):%H:%M:%S} {heading}"), flush=True)
                for line in _describe(site, decoded, now) or otherwise:
                    print(printable(f"    {line}"), flush=True)
                for given in decoded.inputs:
                    if isinstance(given, Reading) and given.fault is None:
                        silent.pop((given.kind, given.element), None)
    missing = list_some((f"{kind} {element}" for kind, element in silent), 30)
    print(printable(f"Nothing usable came for: {missing}" if silent else "Every sensor was heard."))


def _broker_source(site: "Site", topics: list[str], rebirth: bool, links: ExitStack) -> Source:
    from connectors.mqtt import MqttLink
    from connectors.payloads import brief
    from connectors.topics import check_filter
    from scheduler_service.daemon.ingest.decoder import MessageDecoder
    from scheduler_service.daemon.ingest.inbox import Inbox
    from scheduler_service.site.access import broker_of

    decoder, inbox, broker = MessageDecoder(site), Inbox(), broker_of(site)
    try:
        filters = [*decoder.topics, *map(check_filter, topics)]
    except ValueError as error:
        raise InputError(f"--topic: {error}.") from None
    link = MqttLink(broker, topics=filters, on_message=inbox.put)
    if problem := MqttLink(broker).try_once():
        raise InputError(f"{site.path}: the broker at {broker} {problem}. Check [mqtt].")
    link.start()
    links.callback(link.close)
    is_announced = False

    def hear(now: datetime) -> Iterator[Heard]:
        nonlocal is_announced
        if link.connected and not is_announced:
            print(printable(f"Listening at {broker} to {list_some(filters)}"), flush=True)
            is_announced = True
        for request in decoder.rebirth_requests(now) if rebirth and link.connected else ():
            link.publish(request.topic, request.payload, qos=0)
        for message in filter(None, inbox.take_all()):
            heading = message.topic + (" (retained)" if message.retained else "")
            unmapped = f"not mapped: {brief(message.payload, 100)}"
            yield heading, decoder.receive(message, now), [unmapped]
        yield None, decoder.silence(now), []

    return hear


def _opcua_source(site: "Site", links: ExitStack) -> Source:
    """It is offered no orders, so it writes nothing."""
    from scheduler_service.cli.opcua import require_session, value_text
    from scheduler_service.daemon.ingest.nodes import NodeDecoder

    server, given, decoder = require_session(site), site.opcua, NodeDecoder(site)
    from connectors.opcua.link import OpcUaLink

    assert given is not None
    link = OpcUaLink(server, site.sensor_nodes, given.sample_every_s, given.heartbeat_every_s)
    link.start()
    links.callback(link.close)
    print(f"Listening at {server.url} to {counted(len(site.sensor_nodes), 'node')}", flush=True)

    def hear(now: datetime) -> Iterator[Heard]:
        for change in link.take_changes():
            if change is None:
                decoder.lose_track()
                continue
            since = f", since {format_utc(change.time)}" if change.time else ""
            yield f"{change.node} = {value_text(change)}{since}", decoder.receive(change, now), []

    return hear


def _describe(site: "Site", decoded: "Decoded", now: datetime) -> list[str]:
    from connectors.payloads import brief
    from scheduler_service.daemon.ingest.inputs import StillTrue

    lines = [
        _meaning(site, given, now) for given in decoded.inputs if not isinstance(given, StillTrue)
    ]
    lines += [f"malformed: {problem}" for problem in decoded.problems]
    lines += decoded.notes
    for record in decoded.unmapped:
        labels = f" {dict(record.labels)}" if record.labels else ""
        lines.append(f"not mapped: tag {record.tag!r}{labels} = {brief(record.value)}")
    return lines


def _meaning(site: "Site", given: "Input", now: datetime) -> str:
    from scheduler_service.daemon.ingest.inputs import Reading
    from scheduler_service.hydraulics.solving.simulation import valve_state_of
    from scheduler_service.site.sensors import public_kind

    if not isinstance(given, Reading):
        return f"a valid {type(given).__name__}"
    units, value = site.network.units, given.value
    if value is None:
        shown = "nothing"
    elif given.kind == "flow":
        shown = f"{value / units.m3s_per_flow:.2f} {flow_label(units.flow)}"
    elif given.kind == "power":
        shown = f"{value:.1f} kW"
    elif given.kind == "pump":
        shown = "on" if value else "off"
    elif given.kind == "speed":
        shown = f"{value:.1%}"
    elif given.kind == "valve":
        shown = str(valve_state_of(value))
    else:
        shown = (units.show_pressure if given.kind == "pressure" else units.show_length)(value)
    age_s = (now - given.time).total_seconds()
    notes = [f"{age_s:.0f} s old"] if age_s >= 1 else []
    notes += ["history only"] if given.is_backfill else []
    notes += [f"UNUSABLE: it {given.fault}"] if given.fault else []
    return ", ".join([f"{public_kind(given.kind)} {given.element} = {shown}", *notes])
