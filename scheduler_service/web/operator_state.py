"""What the operator page is drawn from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import zip_longest
from typing import Any

from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site
from scheduler_service.web.timeline import Levels, Span

LOOK_BACK = timedelta(hours=12)
Json = dict[str, Any]


@dataclass(frozen=True)
class OperatorState:
    site: Site
    now: datetime
    status: Json  # these four as the HTTP routes give them
    inputs: Sequence[Json]
    events: Sequence[Json]
    calibration: Json | None
    condition: str  # waiting, ok or degraded
    reasons: Sequence[str]
    plan: Plan | None  # in force
    plans: Sequence[Plan]  # the latest first
    ran: Mapping[str, Sequence[Span]]
    levels: Mapping[str, Levels]

    def reigns(self) -> Iterator[tuple[Plan, datetime, datetime]]:
        """Each plan, oldest first, with the time for which it was or will be in force."""
        plans = self.plans[::-1]
        for plan, successor in zip_longest(plans, plans[1:]):
            until = (
                plan.expires_at if plan.sequence == (self.plan and self.plan.sequence) else self.now
            )
            until = min(plan.expires_at, successor.issued_at if successor else until)
            if plan.issued_at < until:
                yield plan, plan.issued_at, until
