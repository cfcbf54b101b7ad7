"""What the operator page is drawn from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import zip_longest
from typing import Any

from connectors.errors import list_some
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site
from scheduler_service.web.timeline import Levels, Span

LOOK_BACK = timedelta(hours=12)
Json = dict[str, Any]
Reign = tuple[Plan, datetime, datetime]


@dataclass(frozen=True)
class OperatorState:
    site: Site
    now: datetime
    status: Json  # these six as the HTTP routes give them
    inputs: Sequence[Json]
    events: Sequence[Json]
    log: Sequence[Json]
    alarm_history: Sequence[Json]
    calibration: Json | None
    condition: str  # waiting, ok or degraded
    reasons: Sequence[str]
    plan: Plan | None  # in force
    proposed: Plan | None  # waiting for approval
    plans: Sequence[Plan]  # the latest first
    ran: Mapping[str, Sequence[Span]]
    levels: Mapping[str, Levels]

    @cached_property
    def reigns(self) -> list[Reign]:
        """Each plan, oldest first, with the time for which it was or will be in force."""
        plans, found = self.plans[::-1], []
        for plan, successor in zip_longest(plans, plans[1:]):
            until = (
                plan.expires_at if plan.sequence == (self.plan and self.plan.sequence) else self.now
            )
            until = min(plan.expires_at, successor.issued_at if successor else until)
            if plan.issued_at < until:
                found.append((plan, plan.issued_at, until))
        return found

    def links(self) -> Iterator[tuple[str, str, Json]]:
        """Each pump and scheduled valve: which of the two it is, its id and its status."""
        for kind in ("pump", "valve"):
            for name, status in self.status.get(f"{kind}s", {}).items():
                yield kind, name, status

    def outage_now(self, link: Json) -> Json | None:
        """`link` is a pump's or a valve's status."""
        return next((o for o in reversed(link["outages"]) if span_of(o)[0] <= self.now), None)

    def when(self, moment: datetime | str) -> str:
        """On the site's clock, with no more of the date than is needed."""
        moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
        local, today = (t.astimezone(self.site.zone) for t in (moment, self.now))
        days = abs((local.date() - today.date()).days)
        if days > 300:
            return local.strftime("%d %b %Y %H:%M")
        return local.strftime("%H:%M" if not days else "%a %H:%M" if days < 4 else "%d %b %H:%M")

    def zone_label(self, name: str) -> str:
        zone = self.status.get("zones", {}).get(name, {})
        tanks = map(self.site.node_label, zone.get("tanks", ()))
        return list_some(tanks, 3) or list_some(map(self.site.link_label, zone["pumps"]), 3) or name


def span_of(window: Json) -> Span:
    return datetime.fromisoformat(window["start"]), datetime.fromisoformat(window["end"])
