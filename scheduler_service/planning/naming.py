"""How sentences name equipment and times: by the operator's labels, and on the site's clock."""

from collections.abc import Mapping
from datetime import datetime, tzinfo


def named(noun: str, name: str, labels: Mapping[str, str]) -> str:
    """Its label, or else its kind and id, as in "tank T1". Give a capital to begin a sentence."""
    return labels.get(name) or f"{noun} {name}"


def on_clock(moment: datetime, zone: tzinfo) -> str:
    return f"{moment.astimezone(zone):%a %H:%M}"
