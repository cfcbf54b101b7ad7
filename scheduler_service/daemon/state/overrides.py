"""What operators have overruled. Each override ends by itself."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import cache, partial

from scheduler_service.daemon.ingest.inputs import Override, OverrideKind
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.site.groups import links_in, pumps_under
from scheduler_service.site.model import Site

MAX_OVERRIDES = 200


class Overrides:
    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[list[Override]] = Fact(writer, "overrides", list[Override], [])
        self._last_number = Fact(writer, "last_override", int, 0)
        self.orphans: list[Override] = []

    def reconcile(self, site: Site) -> None:
        """One that the site no longer has a place for is dropped, and listed in `orphans`."""
        self._links_in = cache(partial(links_in, site))  # it studies the network
        self.orphans += [each for each in self.listed if not _fits(site, each)]
        self._stored.set([each for each in self.listed if _fits(site, each)])

    @property
    def listed(self) -> list[Override]:
        return self._stored.value

    def add(self, override: Override) -> Override:
        """Returns it with its number. Raises ValueError past the limit."""
        if len(self.listed) >= MAX_OVERRIDES:
            raise ValueError(f"there are already {MAX_OVERRIDES} overrides; cancel some first")
        self._last_number.set(self._last_number.value + 1)
        numbered = replace(override, number=self._last_number.value)
        self._stored.set(with_override(self.listed, numbered))
        return numbered

    def cancel(self, number: int) -> Override:
        """Raises ValueError."""
        if not (found := [each for each in self.listed if each.number == number]):
            raise ValueError(f"there is no override {number}; it may have ended")
        self._stored.set([each for each in self.listed if each.number != number])
        return found[0]

    def take_ended(self, now: datetime) -> list[Override]:
        ended = [each for each in self.listed if each.end <= now]
        self._stored.set([each for each in self.listed if each.end > now])
        return ended

    def active(self, kind: OverrideKind, now: datetime) -> list[Override]:
        return [each for each in self.listed if each.kind == kind and each.start <= now < each.end]

    def on(self, kind: OverrideKind, target: str, now: datetime) -> Override | None:
        return next((each for each in self.active(kind, now) if each.target == target), None)

    def suspended(self, now: datetime) -> set[str]:
        """The pumps and valves that are to have no advice."""
        return {n for each in self.active("suspend", now) for n in self._links_in(each.target)}


def with_override(listed: list[Override], new: Override) -> list[Override]:
    """It takes the place of earlier orders for the same pump, valve or tank, while it lasts."""

    def left_of(old: Override) -> Iterator[Override]:
        if (old.kind, old.target) != (new.kind, new.target) or new.kind in ("cap", "suspend"):
            yield old
        elif new.kind != "tank":
            parts = (
                replace(old, end=min(old.end, new.start)),
                replace(old, start=max(old.start, new.end)),
            )
            yield from (part for part in parts if part.start < part.end)

    return [*(part for old in listed for part in left_of(old)), new]


def _fits(site: Site, override: Override) -> bool:
    target = override.target
    match override.kind:
        case "pump":
            return target in site.scheduled_pumps
        case "valve":
            return target in site.scheduled_valves and override.value in site.valves[target].states
        case "tank":
            return target in site.tanks
        case "suspend":
            return bool(links_in(site, target))
        case "cap":
            return bool(pumps_under(site, target))
