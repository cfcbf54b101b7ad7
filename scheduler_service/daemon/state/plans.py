"""The latest plan: its number, whether it is in force, and the one that awaits approval."""

from datetime import datetime

from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

_LEAST_APPROVED = 0.25  # of the horizon, left for an operator to answer in; a judgement


class Plans:
    def __init__(self, writer: Writer, now: datetime) -> None:
        self._writer = writer
        self.latest = writer.store.latest_plan()
        # Only format 2 and older set this. Now a plan says itself which zones it hands back.
        self._withdrawn: Fact[int | None] = Fact(writer, "withdrawn", int | None, None)
        self._sequence_floor = Fact(writer, "sequence_floor", int, 0)
        self._proposed: Fact[Plan | None] = Fact(writer, "proposed_plan", Plan | None, None)
        self._approved_until: Fact[datetime | None] = Fact(
            writer, "approved_until", datetime | None, None
        )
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
        if site.service.approval and now >= self._approved_end(plan):
            return None
        fits = plan.pumps.keys() == site.pumps.keys() and plan.tanks.keys() == site.tanks.keys()
        return plan if fits else None

    def followed(self, site: Site, now: datetime) -> Plan | None:
        """The plan that the advice comes from."""
        return None if self._withdrawn.value == self.sequence else self.in_force(site, now)

    @property
    def proposed(self) -> Plan | None:
        return self._proposed.value

    @property
    def last_number(self) -> int:
        """That any plan was given, even one that was never approved."""
        return max(self._sequence_floor.value, self.sequence)

    def numbered(self, plan: Plan, reason: str, model_version: int, now: datetime) -> Plan:
        stamps = {
            "sequence": self.last_number + 1,
            "issued_at": now.replace(microsecond=0),
            "reason": reason,
            "model_version": model_version,
        }
        return plan.model_copy(update=stamps)

    def needs_approval(self, site: Site, plan: Plan, now: datetime) -> bool:
        """Not while it agrees with the approved advice for a good while yet."""
        if not site.service.approval or site.service.shadow:
            return False
        agreed_s = (self._agreed_until(site, plan, now) - now).total_seconds()
        return agreed_s < _LEAST_APPROVED * site.planning.horizon_s

    def propose(self, plan: Plan | None) -> None:
        """It takes the place of the one that waits, whose number is not used again."""
        self._proposed.set(plan)
        if plan is not None:
            self._sequence_floor.set(plan.sequence)

    def issue(self, site: Site, plan: Plan, now: datetime, is_approved: bool = False) -> bool:
        """False if it cannot be stored; the one before then stands."""
        until = None
        if site.service.approval and not site.service.shadow and not is_approved:
            until = self._agreed_until(site, plan, now)
        if not self._writer.write_plan(plan):
            return False
        self.latest = plan
        self._approved_until.set(until)
        self.propose(None)
        return True

    def _approved_end(self, plan: Plan) -> datetime:
        return self._approved_until.value or plan.expires_at

    def _agreed_until(self, site: Site, plan: Plan, now: datetime) -> datetime:
        """When it first departs from the approved advice, or that runs out."""
        if (before := self.in_force(site, now)) is None:
            return now
        until = min(self._approved_end(before), plan.expires_at)
        moments = (now, *before.step_starts, *plan.step_starts)
        differing = (
            at for at in moments if now <= at < until and _advice(before, at) != _advice(plan, at)
        )
        return min(differing, default=until)


def _advice(plan: Plan, at: datetime) -> list[object]:
    pumps = [
        (n, p.is_running(at), plan.speed_at(n, at)) for n, p in plan.pumps.items() if p.scheduled
    ]
    valves = [(n, v.states[plan.step_at(at)]) for n, v in plan.valves.items() if v.scheduled]
    return [*pumps, *valves]
