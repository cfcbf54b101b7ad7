"""The valves' outages: those that operators have entered, and those in the site file."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from connectors.times import format_utc
from scheduler_service.daemon.state.equipment.outages import MAX_OUTAGES_PER_PUMP, without_start
from scheduler_service.daemon.state.equipment.scheduled_valves import fits
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.site.equipment import ValveOutage
from scheduler_service.site.model import Site


@dataclass(frozen=True)
class EnteredOutage(ValveOutage):
    reason: str | None = None


class ValveOutages:
    """Where two overlap, the one entered last holds."""

    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[dict[str, list[EnteredOutage]]] = Fact(
            writer, "valve_outages", dict[str, list[EnteredOutage]], {}
        )

    def reconcile(self, site: Site, now: datetime) -> None:
        """An outage of a valve that is no longer scheduled stays until it ends, in case of a slip."""
        self._site, scheduled, stored = site, site.scheduled_valves, self._stored.value
        self.orphans = [
            valve
            for valve, outages in stored.items()
            if valve not in scheduled and any(outage.end > now for outage in outages)
        ]
        kept = {
            valve: [o if fits(site, valve, o.state) else replace(o, state="closed") for o in each]
            for valve, each in stored.items()
            if valve in scheduled
        }
        self._stored.set(kept | {valve: stored[valve] for valve in self.orphans})

    def add(self, valve: str, outage: EnteredOutage, now: datetime) -> None:
        """It replaces one of the same times. Raises ValueError past the limit."""
        kept = [
            known
            for known in self._stored.value.get(valve, [])
            if known.end > now - timedelta(days=1)
            and (known.start, known.end) != (outage.start, outage.end)
        ]
        if len(kept) >= MAX_OUTAGES_PER_PUMP:
            raise ValueError(f"valve {valve} already has {len(kept)} outages; clear them first")
        self._stored.set(self._stored.value | {valve: [*kept, outage]})

    def clear(self, valve: str, start: datetime | None = None) -> None:
        left = without_start(self._stored.value.get(valve, []), start)
        self._stored.set(self._stored.value | {valve: left})

    def at(self, valve: str, moment: datetime) -> ValveOutage | None:
        return next((o for o in reversed(self.of(valve)) if o.start <= moment < o.end), None)

    def entered(self) -> dict[str, list[ValveOutage]]:
        """The last first, as a replan ranks them."""
        return {
            v: [*reversed(each)] for v, each in self._stored.value.items() if v not in self.orphans
        }

    def of(self, valve: str) -> list[EnteredOutage]:
        in_site_file = (
            EnteredOutage(**vars(each)) for each in self._site.valves[valve].outages[::-1]
        )
        return [*in_site_file, *self._stored.value.get(valve, ())]

    def to_json(self, valve: str, now: datetime) -> list[dict[str, Any]]:
        """The valve's outages that are not over."""
        return [
            vars(each) | {"start": format_utc(each.start), "end": format_utc(each.end)}
            for each in self.of(valve)
            if each.end > now
        ]
