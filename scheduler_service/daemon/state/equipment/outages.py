"""The pumps' outages: those that operators have entered, and those in the site file."""

from datetime import datetime, timedelta
from typing import Any, TypeVar

from connectors.times import format_utc
from scheduler_service.daemon.ingest.inputs import Outage
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.site.equipment import ValveOutage
from scheduler_service.site.model import Site, Window

MAX_OUTAGES_PER_PUMP = 100
_Outage = TypeVar("_Outage", bound=Window | ValveOutage)


def without_start(entered: list[_Outage], start: datetime | None) -> list[_Outage]:
    """Times are shown to the second, so they are matched to the second. Raises ValueError."""
    if start is None:
        return []
    left = [each for each in entered if format_utc(each.start) != format_utc(start)]
    if len(left) == len(entered):
        raise ValueError(
            f"no outage that starts at {format_utc(start)} was entered. "
            "One in the site file is removed there"
        )
    return left


class Outages:
    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[dict[str, list[Outage]]] = Fact(
            writer, "outages", dict[str, list[Outage]], {}
        )

    def reconcile(self, site: Site, now: datetime) -> None:
        """An outage of a pump that the model has lost stays until it ends, in case of a slip."""
        self._in_site_file = {
            name: [Outage(window.start, window.end) for window in pump.outages]
            for name, pump in site.pumps.items()
        }
        stored = self._stored.value
        self.orphans = [
            pump
            for pump, outages in stored.items()
            if pump not in site.pumps and any(outage.end > now for outage in outages)
        ]
        self._stored.set({p: o for p, o in stored.items() if p in site.pumps or p in self.orphans})

    def add(self, pump: str, outage: Outage, now: datetime) -> None:
        """It replaces one of the same times. Raises ValueError past the limit."""
        kept = [
            known
            for known in self._stored.value.get(pump, [])
            if known.end > now - timedelta(days=1)
            and (known.start, known.end) != (outage.start, outage.end)
        ]
        if len(kept) >= MAX_OUTAGES_PER_PUMP:
            raise ValueError(f"pump {pump} already has {len(kept)} outages; clear them first")
        self._stored.set(self._stored.value | {pump: [*kept, outage]})

    def clear(self, pump: str, start: datetime | None = None) -> None:
        """All that were entered, or the one with that start. Raises ValueError."""
        left = without_start(self._stored.value.get(pump, []), start)
        self._stored.set(self._stored.value | {pump: left})

    def is_out(self, pump: str, now: datetime) -> bool:
        return any(each.start <= now < each.end for each in self._all(pump))

    def next_start(self, pump: str, now: datetime, before: datetime) -> datetime | None:
        return min(
            (each.start for each in self._all(pump) if now < each.start < before), default=None
        )

    def entered(self) -> dict[str, list[Window]]:
        return {pump: list(outages) for pump, outages in self._stored.value.items()}

    def to_json(self, pump: str, now: datetime) -> list[dict[str, Any]]:
        """The pump's outages that are not over."""
        return [
            {"start": format_utc(each.start), "end": format_utc(each.end), "reason": each.reason}
            for each in self._all(pump)
            if each.end > now
        ]

    def _all(self, pump: str) -> list[Outage]:
        return [*self._stored.value.get(pump, ()), *self._in_site_file.get(pump, ())]
