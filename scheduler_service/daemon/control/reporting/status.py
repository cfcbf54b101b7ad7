"""Publish the status when it changes."""

import logging
from datetime import datetime, timedelta

from connectors.times import format_utc
from scheduler_service.daemon.control.reporting.health import Health
from scheduler_service.daemon.control.reporting.publisher import Json, Publisher
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

log = logging.getLogger(__name__)

_COUNT_EVERY = timedelta(seconds=1)


class StatusReporter:
    def __init__(self, publisher: Publisher, now: datetime) -> None:
        self._publisher, self._reported_at = publisher, now
        self.latest: Json = {}

    def repeat(self) -> None:
        self.latest = {}

    def report(
        self,
        site: Site,
        plan: Plan | None,
        health: Health,
        parts: Json,
        proposed: Plan | None,
        malformed: int,
        now: datetime,
    ) -> None:
        status = {
            "state": health.state,
            "reasons": list(health.reasons),
            **parts,
            "awaiting_approval": proposed and _summary(proposed),
            "site": site.name,
            "shadow": site.service.shadow,
            "model_version": site.model_version,
            "plan_sequence": plan and plan.sequence,
            "plan_expires_at": plan and format_utc(plan.expires_at),
            "malformed_messages": malformed,
        }
        changed = [key for key in status if status[key] != self.latest.get(key)]
        only_counting = changed == ["malformed_messages"]
        if not changed or (only_counting and abs(now - self._reported_at) < _COUNT_EVERY):
            return
        if "state" in changed or "reasons" in changed:
            log.info("Status: %s", "; ".join([health.state, *health.reasons[:5]]))
        self.latest, self._reported_at = status, now
        self._publisher.status(status)


def _summary(plan: Plan) -> Json:
    return {
        "sequence": plan.sequence,
        "cost": plan.cost.total,
        "reason": plan.reason,
        "changes": plan.changes,
    }
