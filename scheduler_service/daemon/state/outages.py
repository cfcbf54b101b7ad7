"""The outages that operators have entered."""

from datetime import datetime, timedelta
from typing import Any

from connectors.times import format_utc
from scheduler_service.daemon.ingest.inputs import Outage
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.site.model import Site, Window

MAX_OUTAGES_PER_PUMP = 100


class Outages:
    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[dict[str, list[Outage]]] = Fact(
            writer, "outages", dict[str, list[Outage]], {}
        )

    def reconcile(self, site: Site, now: datetime) -> None:
        """An outage of a pump that the model has lost stays until it ends, in case of a slip."""
        self._stored.set(
            {
                pump: outages
                for pump, outages in self._stored.value.items()
                if pump in site.pumps or any(outage.end > now for outage in outages)
            }
        )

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

    def clear(self, pump: str) -> None:
        self._stored.set(self._stored.value | {pump: []})

    def is_out(self, pump: str, now: datetime) -> bool:
        return any(each.start <= now < each.end for each in self._stored.value.get(pump, []))

    def windows(self) -> dict[str, list[Window]]:
        return {pump: list(outages) for pump, outages in self._stored.value.items()}

    def to_json(self, pump: str, now: datetime) -> list[dict[str, Any]]:
        """The pump's outages that are not over."""
        return [
            {"start": format_utc(each.start), "end": format_utc(each.end), "reason": each.reason}
            for each in self._stored.value.get(pump, [])
            if each.end > now
        ]
