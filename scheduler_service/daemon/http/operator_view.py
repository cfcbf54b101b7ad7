"""The recent past, read from the store by the HTTP threads."""

import json
from collections import defaultdict
from datetime import timedelta
from functools import lru_cache

from connectors.errors import InputError
from scheduler_service.daemon.control.publisher import Json
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.daemon.storage.reader import stored_documents, stored_level_means
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site
from scheduler_service.web.operator_state import LOOK_BACK, OperatorState

MOST_LISTED = 200
_EVENTS_SHOWN = 50
_LEVELS_EVERY = timedelta(minutes=15)


def past_plans(site: Site, most: int) -> list[Plan]:
    return [_plan(text) for text in stored_documents(site.state_dir, "plans", most)]


def past_events(site: Site, most: int) -> list[Json]:
    return [json.loads(text) for text in stored_documents(site.state_dir, "events", most)]


def operator_state(snapshot: Snapshot, site: Site) -> OperatorState:
    now, health = snapshot.now, snapshot.health
    levels: dict[str, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
    try:
        plans, events = past_plans(site, MOST_LISTED), past_events(site, _EVENTS_SHOWN)
        for tank, time_s, level_m in stored_level_means(
            site.state_dir, now - LOOK_BACK, now, _LEVELS_EVERY
        ):
            levels[tank][0].append(time_s)
            levels[tank][1].append(level_m)
    except InputError:
        plans, events = list(filter(None, [snapshot.plan])), []
        health = health.with_failure("the stored history cannot be read")
    latest = snapshot.plan.sequence if snapshot.plan else None
    return OperatorState(
        site=site,
        now=now,
        status=snapshot.status,
        inputs=snapshot.inputs,
        events=events,
        calibration=snapshot.calibration,
        condition=health.overall_state,
        reasons=health.all_reasons,
        plan=snapshot.plan,
        plans=[plan for plan in plans if latest is None or plan.sequence <= latest],
        ran=snapshot.ran,
        levels=dict(levels),
    )


@lru_cache(maxsize=MOST_LISTED)
def _plan(text: str) -> Plan:
    return Plan.model_validate_json(text)
