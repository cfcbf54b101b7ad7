"""Look up the elements that the daemon's own topics and commands name."""

from collections.abc import Collection
from urllib.parse import unquote

from connectors.errors import suggest
from connectors.payloads import brief
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Kind, Sensor, elements, kind_at


def known_name(noun: str, name: str, known: Collection[str]) -> str:
    """The name as the site spells it, percent-encoded or not. Raises ValueError."""
    for spelling in (unquote(name), name):
        if spelling in known:
            return spelling
    hint = suggest(name[:100], known) if len(known) < 200 else ""
    raise ValueError(f"there is no {noun} {brief(name)}. {hint}".rstrip(". "))


def own_sensor(site: Site, kind: Kind, element: str) -> Sensor:
    """A sensor in the units of the daemon's own topics. Raises ValueError."""
    kind = kind_at(site.network, kind_at(site.network, kind, element), unquote(element))
    noun, known = elements(site.network, kind, site.meters)
    return Sensor(kind, known_name(noun, element, known), gain=1e-3 if kind == "flow" else 1.0)
