"""The parts of a site that an operator can name as a whole."""

from scheduler_service.hydraulics.analysis.control_zones import study_layout
from scheduler_service.site.model import Site

WHOLE_SITE = "site"


def suspendable(site: Site) -> dict[str, tuple[str, ...]]:
    """The links of each control zone and station. A station wins a name that both have."""
    zones = {zone.name: tuple(zone.links) for zone in study_layout(site.network).zones}
    stations = {name: tuple(station.pumps) for name, station in site.stations.items()}
    return zones | stations | {WHOLE_SITE: tuple(site.scheduled_links)}


def links_in(site: Site, name: str) -> set[str]:
    """The scheduled ones, with the bypasses of its pumps."""
    links = set(suspendable(site).get(name, ()))
    links |= {name for name, valve in site.valves.items() if links.intersection(valve.bypass_of)}
    return links.intersection(site.scheduled_links)


def cappable(site: Site) -> dict[str, tuple[str, ...]]:
    """The pumps of each station and meter. A meter wins a name that both have."""
    stations = {name: tuple(station.pumps) for name, station in site.stations.items()}
    meters = {name: meter.pumps for name, meter in site.meters.items()}
    return stations | meters | {WHOLE_SITE: tuple(site.pumps)}


def pumps_under(site: Site, name: str) -> tuple[str, ...]:
    return cappable(site).get(name, ())
