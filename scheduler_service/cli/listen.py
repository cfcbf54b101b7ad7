"""`listen`: show what arrives from the broker and how it maps, for commissioning."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.errors import InputError, list_some
from scheduler_service.cli import options

if TYPE_CHECKING:
    from connectors.mqtt import Message
    from scheduler_service.daemon.ingest.decoder import Decoded
    from scheduler_service.daemon.ingest.inputs import Input
    from scheduler_service.site.model import Site


def listen(
    site_path: options.SitePath,
    topics: Annotated[
        list[str] | None, typer.Option("--topic", metavar="FILTER", help="Also show these topics.")
    ] = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Default: until Ctrl-C.")] = None,
    rebirth: Annotated[bool, typer.Option(help="Ask Sparkplug nodes for their births.")] = True,
) -> None:
    """Show each message that arrives, and the reading it becomes. Nothing is planned or stored."""
    from connectors.mqtt import MqttLink
    from connectors.topics import check_filter
    from scheduler_service.cli.terminal import printable
    from scheduler_service.daemon.ingest.decoder import MessageDecoder
    from scheduler_service.daemon.ingest.inbox import Inbox
    from scheduler_service.daemon.ingest.inputs import Reading
    from scheduler_service.site.access import broker_of
    from scheduler_service.site.load import load_site

    site = load_site(site_path)
    decoder, inbox, broker = MessageDecoder(site), Inbox(), broker_of(site)
    try:
        filters = [*decoder.topics, *map(check_filter, topics or ())]
    except ValueError as error:
        raise InputError(f"--topic: {error}.") from None
    link = MqttLink(broker, topics=filters, on_message=inbox.put)
    if problem := MqttLink(broker).try_once():
        raise InputError(f"{site.path}: the broker at {broker} {problem}. Check [mqtt].")
    silent = dict.fromkeys(
        [*(("level", t) for t in site.tanks), *((s.kind, s.element) for s in site.sensors)]
    )
    with options.stop_on_signals() as stop:
        link.start()
        began, announced = time.monotonic(), False
        while not stop.wait(0.1) and (seconds is None or time.monotonic() - began < seconds):
            now = datetime.now(UTC)
            if link.connected and not announced:
                print(printable(f"Listening at {broker} to {list_some(filters)}"), flush=True)
                announced = True
            for request in decoder.rebirth_requests(now) if rebirth and link.connected else ():
                link.publish(request.topic, request.payload, qos=0)
            heard = [(m, decoder.receive(m, now)) for m in filter(None, inbox.take_all())]
            for message, decoded in [*heard, (None, decoder.silence(now))]:
                for line in _describe(site, message, decoded, now):
                    print(printable(line), flush=True)
                for given in decoded.inputs:
                    if isinstance(given, Reading) and given.fault is None:
                        silent.pop((given.kind, given.element), None)
        link.close()
    missing = list_some((f"{kind} {element}" for kind, element in silent), 30)
    print(printable(f"Nothing usable came for: {missing}" if silent else "Every sensor was heard."))


def _describe(
    site: "Site", message: "Message | None", decoded: "Decoded", now: datetime
) -> Iterator[str]:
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
    if message is not None:
        retained = " (retained)" if message.retained else ""
        yield f"{now.astimezone(site.zone):%H:%M:%S} {message.topic}{retained}"
        lines = lines or [f"not mapped: {brief(message.payload, 100)}"]
    yield from (f"    {line}" for line in lines)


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
        shown = f"{value / units.m3s_per_flow:.2f} {units.flow}"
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
