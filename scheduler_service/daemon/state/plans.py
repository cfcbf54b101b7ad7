"""The latest plan: its number, and whether it is in force."""

from datetime import datetime

from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site


class Plans:
    def __init__(self, writer: Writer, now: datetime) -> None:
        self._writer = writer
        self.latest = writer.store.latest_plan()
        # Only format 2 and older set this. Now a plan says itself which zones it hands back.
        self._withdrawn: Fact[int | None] = Fact(writer, "withdrawn", int | None, None)
        self._sequence_floor = Fact(writer, "sequence_floor", int, 0)
        if writer.store.set_aside is not None:
            # Plans come slower than one a second, so this passes every number that was lost.
            self._sequence_floor.set(int(now.timestamp()))

    @property
    def sequence(self) -> int:
        return self.latest.sequence if self.latest else 0

    def in_force(self, site: Site, now: datetime) -> Plan | None:
        """The latest, if it covers this moment and this site's pumps and tanks."""
        plan = self.latest
        if plan is None or not plan.start <= now < plan.expires_at:
            return None
        fits = plan.pumps.keys() == site.pumps.keys() and plan.tanks.keys() == site.tanks.keys()
        return plan if fits else None

    def followed(self, site: Site, now: datetime) -> Plan | None:
        """The plan that the advice comes from."""
        return None if self._withdrawn.value == self.sequence else self.in_force(site, now)

    def issue(self, plan: Plan, reason: str, model_version: int, now: datetime) -> Plan | None:
        """Number and store a plan. None if it cannot be stored; the one before then stands."""
        stamps = {
            "sequence": max(self._sequence_floor.value, self.sequence) + 1,
            "issued_at": now.replace(microsecond=0),
            "reason": reason,
            "model_version": model_version,
        }
        if not self._writer.write_plan(issued := plan.model_copy(update=stamps)):
            return None
        self.latest = issued
        return issued
