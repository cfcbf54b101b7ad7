"""`check`: find what is wrong with a site before it matters."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from connectors.errors import InputError, counted, list_some
from scheduler_service.cli import options
from scheduler_service.cli.terminal import printable, show
from scheduler_service.hydraulics.model.flow_labels import flow_label

if TYPE_CHECKING:
    from scheduler_service.site.model import Site


def check(
    site_path: options.SitePath,
    tariff: options.TariffPath = None,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also try the broker, the OPC UA server and InfluxDB.")
    ] = False,
) -> None:
    """Check the site file, the model, the tariff and every id."""
    from scheduler_service.planning.site_check import concerns
    from scheduler_service.site.load import load_site
    from tariffs.readers.files import describe_units

    site = load_site(site_path, tariff=tariff)
    network = site.network
    warnings = concerns(site, site.default_start(datetime.now(UTC)))
    warnings = [*warnings, *_unreached(site)]
    equipment = {
        "Variable speed": [name for name, pump in site.pumps.items() if pump.speed_range],
        "Scheduled valves": site.scheduled_valves,
        "Sources": list(site.sources),
    }
    lines = [
        f"Model: {counted(len(network.junctions), 'junction')}, {counted(len(network.tanks), 'tank')}, "
        f"{counted(len(network.pumps), 'pump')} ({len(site.scheduled_pumps)} scheduled); "
        f"{flow_label(network.units.flow)}, {network.units.length} and {network.units.pressure}.",
        *(f"{title}: {list_some(names)}." for title, names in equipment.items() if names),
        *dict.fromkeys(f"Tariff: {pump.tariff.name}." for pump in site.pumps.values()),
        *dict.fromkeys(line for p in site.pumps.values() for line in describe_units(p.tariff)),
        f"Clock: {site.zone}. "
        + (f"Topics: {site.topic_prefix}/#" if site.has_broker else "No broker")
        + f", and {counted(len(site.sensors), 'mapped sensor')}.",
        *(f"Warning: {warning}" for warning in warnings),
    ]
    show(lines)
    if connect:
        _try_connections(site)
    print(f"{site.path} is in order" + (", apart from the warnings." if warnings else "."))


def _unreached(site: "Site") -> list[str]:
    """With no broker, only nodes bring readings in and take advice out."""
    if site.has_broker or site.opcua is None:
        return []
    gauged = {sensor.element for sensor in site.sensors if sensor.kind == "level"}
    warnings = []
    if tanks := [tank for tank in site.tanks if tank not in gauged]:
        warnings.append(f"No level can arrive for {list_some(tanks)}. Add [[sensors]] with a node.")
    links = [n for n in site.scheduled_links if n not in {*site.opcua.pumps, *site.opcua.valves}]
    if links and not site.service.shadow:
        warnings.append(
            f"The advice for {list_some(links)} reaches no PLC. Name nodes for it in [opcua]."
        )
    return warnings


def _try_connections(site: "Site") -> None:
    from connectors.influx import InfluxError
    from connectors.mqtt import MqttLink
    from scheduler_service.cli.opcua import try_server
    from scheduler_service.daemon.broker import subscriptions
    from scheduler_service.site.access import broker_of, http_token_of, influx_of

    broker, influx, problems = broker_of(site), influx_of(site), []
    http_token_of(site)
    topics = subscriptions(site)
    if site.has_broker and (problem := MqttLink(broker, topics=topics).try_once()):
        problems.append(f"{site.path}: the broker at {broker} {problem}. Check [mqtt].")
    elif site.has_broker:
        print(f"Broker: {broker} accepts the login and {counted(len(topics), 'subscription')}.")
    if site.opcua is not None:
        lines, faults = try_server(site)
        problems += map(printable, faults)
        if lines:
            show(lines)
    if influx is not None:
        try:
            influx.check()
            print("InfluxDB: the database answers.")
        except InfluxError as error:
            problems.append(f"{site.path}: InfluxDB {error}. Check [influxdb].")
        influx.close()
    if problems:
        raise InputError("\n".join(problems))
