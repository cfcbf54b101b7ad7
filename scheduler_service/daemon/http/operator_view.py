"""The recent past, read from the store by the HTTP threads."""

import json
from collections import defaultdict
from datetime import timedelta
from functools import lru_cache

from fastapi import HTTPException

from connectors.errors import InputError
from scheduler_service.daemon.control.reporting.publisher import Json
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.daemon.storage.reader import stored_documents, stored_entries, stored_means
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site
from scheduler_service.web.operator.page import Tab
from scheduler_service.web.operator.state import LOOK_BACK, OperatorState

MOST_LISTED = 200
_ENTRIES_SHOWN = 100
_LEVELS_EVERY = timedelta(minutes=15)


def started_site(snapshot: Snapshot) -> Site:
    if (site := snapshot.site) is None:
        raise HTTPException(503, "The daemon is starting.", {"Refresh": "1"})
    return site


def past_plans(site: Site, most: int) -> list[Plan]:
    return [_plan(text) for text in stored_documents(site.state_dir, "plans", most)]


def past_events(site: Site, most: int) -> list[Json]:
    return [json.loads(text) for text in stored_documents(site.state_dir, "events", most)]


def operator_state(snapshot: Snapshot, site: Site, tab: Tab) -> OperatorState:
    """Only the history that this tab shows is read."""
    now, health, folder = snapshot.now, snapshot.health, site.state_dir
    levels: dict[str, tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
    plans, events, log, alarms = [], [], [], []
    try:
        if tab in ("now", "plan", "trends"):
            plans = past_plans(site, MOST_LISTED)
        if tab == "now":
            for tank, time_s, level_m in stored_means(
                folder, "level", now - LOOK_BACK, now, _LEVELS_EVERY
            ):
                levels[tank][0].append(time_s)
                levels[tank][1].append(level_m)
        elif tab == "overrule":
            log = stored_entries(folder, "log", _ENTRIES_SHOWN)
        elif tab == "alarms":
            alarms = stored_entries(folder, "alarms", _ENTRIES_SHOWN)
        elif tab == "system":
            events = past_events(site, _ENTRIES_SHOWN)
    except InputError:
        health = health.with_failure("the stored history cannot be read")
    if in_force := snapshot.plan:  # the store may be behind the snapshot, or ahead of it
        plans = [in_force, *(plan for plan in plans if plan.sequence < in_force.sequence)]
    return OperatorState(
        site=site,
        now=now,
        status=snapshot.status,
        inputs=snapshot.inputs,
        events=events,
        log=log,
        alarm_history=alarms,
        calibration=snapshot.calibration,
        condition=health.overall_state,
        reasons=health.all_reasons,
        plan=in_force,
        proposed=snapshot.proposed,
        plans=plans,
        ran=snapshot.ran,
        levels=dict(levels),
    )


@lru_cache(maxsize=MOST_LISTED)
def _plan(text: str) -> Plan:
    return Plan.model_validate_json(text)
