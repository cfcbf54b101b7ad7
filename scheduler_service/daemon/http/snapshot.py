"""The daemon's state as other threads may read it."""

import time
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from typing import Any

from connectors.times import format_utc
from scheduler_service.daemon.control.controller import Controller
from scheduler_service.daemon.control.reporting.health import Health
from scheduler_service.daemon.control.reporting.publisher import Json
from scheduler_service.daemon.control.reporting.source_status import source_status
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.state.equipment.pumps import Switch
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import PumpHistory, Site
from scheduler_service.site.sensors import Kind, public_kind

_LOOP_STALLED_AFTER_S = 30


@dataclass(frozen=True)
class Snapshot:
    status: Json = field(default_factory=lambda: {"state": "waiting", "reasons": ["starting"]})
    plan: Plan | None = None
    health_when_taken: Health = field(default_factory=Health)
    calibration: Json | None = None
    site: Site | None = None
    latest: dict[tuple[Kind, str], Reading] = field(default_factory=dict)
    switches: dict[str, tuple[Switch, ...]] = field(default_factory=dict)
    proposed: Plan | None = None  # it awaits approval
    taken_at: float = field(default_factory=time.monotonic)

    @property
    def health(self) -> Health:
        """A stalled loop cannot report itself, so that is added here."""
        if time.monotonic() - self.taken_at > _LOOP_STALLED_AFTER_S:
            return self.health_when_taken.with_failure("the control loop has stalled")
        return self.health_when_taken

    @property
    def now(self) -> datetime:
        return datetime.fromisoformat(self.status["time"])

    @property
    def ran(self) -> dict[str, list[tuple[datetime, datetime]]]:
        return {
            pump: [
                (since, until)
                for (since, on), (until, _) in pairwise([*each, (self.now, False)])
                if on
            ]
            for pump, each in self.switches.items()
        }

    @property
    def inputs(self) -> list[Json]:
        """Every sensor that has been heard, or that should have been."""
        if (site := self.site) is None:
            return []
        expected = [("level", tank) for tank in site.tanks] + [
            (s.kind, s.element) for s in site.sensors
        ]
        return [self._input(site, *key) for key in dict.fromkeys([*expected, *self.latest])]

    def _input(self, site: Site, kind: Any, element: str) -> Json:
        found = {
            "kind": public_kind(kind),
            "element": element,
            "value": None,
            "age_s": None,
            "quality": "never heard",
        }
        if (reading := self.latest.get((kind, element))) is None:
            return found
        age_s = max(0, round((self.now - reading.time).total_seconds()))
        doubt = self.status["tanks"].get(element, {}).get("doubt") if kind == "level" else None
        stale = "is stale" if age_s > site.service.stale_after_s else None
        value = reading.value and reading.value * (1000 if kind == "flow" else 1)
        if kind == "valve" and value in (CLOSED, OPEN):
            value = float(value == OPEN)
        return found | {
            "value": value,
            "age_s": age_s,
            "quality": reading.fault or stale or doubt or "good",
        }


def take_snapshot(
    controller: Controller, now: datetime, links: Json, calibration: Json | None
) -> Snapshot:
    """`links` tells of the broker, InfluxDB and the calibration process."""
    site, state, plan = controller.site, controller.state, controller.following()
    estimates, histories = (
        controller.estimates,
        state.pump_histories(now),
    )
    tanks, review = {}, controller.review()
    for name, estimate in estimates.items():
        heard_at = state.levels.heard_at(name)
        age_s = None if heard_at is None else round((now - heard_at).total_seconds(), 1)
        tanks[name] = {"level_m": estimate.level_m, "age_s": age_s, "doubt": estimate.doubt}
    pumps: dict[str, Json] = {
        name: {
            "advised": controller.advised_state(name),
            "measured": state.measured_state(name, now),
            "starts_in_24h": len(histories[name].started_ago_s) if name in histories else 0,
            "outages": state.outages.to_json(name, now),
            "held": review.held(name),
        }
        for name in site.pumps
    }
    for name in state.drives.pumps:
        pumps[name] |= {
            "advised_speed": controller.advised_speed(name),
            "measured_speed": state.measured_speed(name, now),
            "speed_changes_in_24h": len(histories.get(name, PumpHistory()).speed_changed_ago_s),
        }
    valves = {
        name: {
            "advised": controller.advised_valve(name),
            "measured": state.measured_valve(name, now),
            "switches_in_24h": len(state.scheduled_valves.log.last_day(name, now)),
            "outages": state.valve_outages.to_json(name, now),
        }
        for name in site.scheduled_valves
    }
    plan_age_s = None if plan is None else (now - plan.issued_at).total_seconds()
    status = {
        **controller.status.latest,
        "time": format_utc(now),
        "planning": controller.is_planning,
        "plan_age_s": plan_age_s,
        "readings": controller.counts.readings,
        "malformed_messages": controller.counts.malformed,
        "forecast": state.forecast_scores.to_status(),
        "alarm_list": controller.alarms.listing(),
        "tanks": tanks,
        "pumps": pumps,
        "valves": valves,
        "sources": source_status(state, now),
        **links,
    }
    return Snapshot(
        status,
        controller.in_force(),
        controller.health,
        calibration,
        site,
        dict(state.telemetry.latest),
        state.pumps.switches(),
        proposed=controller.plans.proposed,
    )
