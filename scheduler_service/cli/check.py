"""`check`: find what is wrong with a site before it matters."""

from datetime import UTC, datetime
from typing import Annotated

import typer

from connectors.errors import InputError
from scheduler_service.cli import options


def check(
    site_path: options.SitePath,
    tariff: options.TariffPath = None,
    connect: Annotated[bool, typer.Option("--connect", help="Also try the MQTT broker.")] = False,
) -> None:
    """Check the site file, the model, the tariff and every id."""
    from connectors.mqtt import Broker, MqttLink
    from scheduler_service.cli.timeline import printable
    from scheduler_service.planning.fitness import concerns
    from scheduler_service.site.load import load_site

    site = load_site(site_path, tariff=tariff)
    network = site.network
    warnings = concerns(site, site.default_start(datetime.now(UTC)))
    lines = [
        f"Model: {len(network.junctions)} junctions, {len(network.tanks)} tanks, "
        f"{len(network.pumps)} pumps ({len(site.scheduled_pumps)} scheduled); "
        f"{network.units.flow}, {network.units.length} and {network.units.pressure}.",
        *dict.fromkeys(f"Tariff: {pump.tariff.name}." for pump in site.pumps.values()),
        f"Clock: {site.zone}.",
        *(f"Warning: {warning}" for warning in warnings),
    ]
    print("\n".join(map(printable, lines)))
    if connect:
        address = Broker(site.mqtt.host, site.mqtt.port)
        if problem := MqttLink(address).try_once():
            raise InputError(f"{site.path}: the broker at {address} {problem}. Check [mqtt].")
        print(f"Broker: {address} accepts the connection.")
    print(f"{site.path} is in order" + (", apart from the warnings." if warnings else "."))
