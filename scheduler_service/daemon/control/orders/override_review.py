"""Say what each override asks, whether the guard follows it, and whether it endangers a tank."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from connectors.errors import list_some, sentence
from connectors.times import format_utc
from scheduler_service.daemon.control.advising.adviser import Adviser
from scheduler_service.daemon.control.advising.override_limits import cap_name
from scheduler_service.daemon.control.reporting.alarms import Alarm
from scheduler_service.daemon.control.reporting.publisher import Json
from scheduler_service.daemon.control.reporting.site_time import show_time
from scheduler_service.daemon.ingest.inputs import Override
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.state.tanks.water_balance import predicted_level_m
from scheduler_service.planning.naming import named
from scheduler_service.planning.plan import Plan
from scheduler_service.site.groups import WHOLE_SITE, pumps_under
from scheduler_service.site.model import Site

_NEAR_ENOUGH = 0.02  # of a tank's range
_HARMS = {
    "empty": "run empty",
    "full": "fill to the top",
    "min_level": "fall below its lowest level",
    "max_level": "rise above its highest level",
}


def describe(site: Site, override: Override) -> str:
    """A clause."""
    target, value, end = override.target, override.value, show_time(site, override.end)
    span = f"from {show_time(site, override.start)} until {end}"
    part = "the whole site" if target == WHOLE_SITE else target
    match override.kind:
        case "pump":
            return f"{named('pump', target, site.link_labels)} is forced {value} {span}"
        case "valve":
            state = value if isinstance(value, str) else f"to {value:g}"
            return f"{named('valve', target, site.link_labels)} is forced {state} {span}"
        case "tank":
            level = site.network.units.show_length(override.amount)
            side = "less" if override.is_ceiling else "more"
            return (
                f"{named('tank', target, site.node_labels)} is to hold {level} or {side} by {end}"
            )
        case "suspend":
            return f"the advice for {part} is suspended {span}"
        case "cap":
            return f"the power of {part} is capped at {override.amount:g} kW {span}"


@dataclass(frozen=True)
class Review:
    """Of the overrides at one moment."""

    state: PlantState
    adviser: Adviser
    plan: Plan | None
    now: datetime

    def to_json(self) -> list[Json]:
        return [
            {
                "number": each.number,
                "kind": each.kind,
                "target": each.target,
                "value": each.value,
                "start": format_utc(each.start),
                "end": format_utc(each.end),
                "who": each.who,
                "reason": each.reason,
                "text": sentence(describe(self.state.site, each)),
                "active": each.start <= self.now,
                "overruled": self._not_followed(each) or self._danger(each),
            }
            for each in self.state.overrides.listed
        ]

    def alarms(self) -> Iterator[Alarm]:
        for each in self.state.overrides.listed:
            what, asset = describe(self.state.site, each), f"override {each.number}"
            if why := self._not_followed(each):
                is_grave = bool(self.adviser.verdict.rescued & self._tanks(each))
                text = f"{what}, but {why}"
                yield Alarm(
                    "override_not_followed", "critical" if is_grave else "warning", text, asset
                )
            elif danger := self._danger(each):
                yield Alarm("override_endangers", "warning", f"{what}, and {danger}", asset)

    def held(self, pump: str) -> str | None:
        """Why its advice is not simply the plan's."""
        state, verdict, now = self.state, self.adviser.verdict, self.now
        if state.site.pumps[pump].scheduled and state.outages.is_out(pump, now):
            return "it is out of service"
        forced = state.overrides.on("pump", pump, now)
        if forced and self._not_followed(forced) is None:
            return f"{forced.who} has forced it {forced.value}"
        if pump in state.overrides.suspended(now):
            return "its advice is suspended"
        if pump not in verdict.held or verdict.advice.get(pump) is None:
            return None
        fed = set(state.layout.supply.feeds.get(pump, ()))
        return self._outside(fed) or "a limit on its switching or power holds it"

    def _not_followed(self, override: Override) -> str | None:
        state, verdict, name = self.state, self.adviser.verdict, override.target
        if override.kind == "tank":
            return self._level_missed(override)
        if override.kind == "suspend" or self.now < override.start:
            return None
        if state.site.service.shadow:
            return "there is no advice in shadow mode"
        if override.kind == "cap":
            return self._cap_broken(override)
        is_pump = override.kind == "pump"
        advised = verdict.advice.get(name) if is_pump else verdict.valves.get(name)
        if advised == ((override.value == "on") if is_pump else override.value):
            return None
        if (
            state.outages.is_out(name, self.now)
            if is_pump
            else state.valve_outages.at(name, self.now)
        ):
            return "it is out of service"
        zone = (state.layout.zone_of_pump if is_pump else state.layout.zone_of_valve)(name)
        if zone.name in verdict.handed_back:
            return f"it has no advice, because {verdict.handed_back[zone.name]}"
        limit = "its station is at its limit" if is_pump else "a running pump has no other way"
        return self._rescue(override) or limit

    def _rescue(self, override: Override) -> str | None:
        rescued = self.adviser.verdict.rescued & self._tanks(override)
        return f"the guard sets that aside while {self._outside(rescued)}" if rescued else None

    def _cap_broken(self, override: Override) -> str | None:
        site, advice = self.state.site, self.adviser.verdict.advice
        if free := [p for p in pumps_under(site, override.target) if advice.get(p) is None]:
            return f"there is no advice for {list_some(map(site.link_label, free))} to keep it by"
        return self._rescue(override)

    def _level_missed(self, override: Override) -> str | None:
        plan, site, tank = self.plan, self.state.site, override.target
        if self.adviser.modes[self.state.layout.zone_of_tank(tank).name].mode == "handed_back":
            return "its pumps have no advice"
        if plan is None or not self._knows(override) or override.end > plan.expires_at:
            return None
        level_m = predicted_level_m(plan, tank, override.end)
        short_m = (level_m - override.amount) * (1 if override.is_ceiling else -1)
        if short_m <= _NEAR_ENOUGH * site.network.tanks[tank].range_m:
            return None
        return f"the plan reaches only {site.network.units.show_length(level_m)}"

    def _danger(self, override: Override) -> str | None:
        if override.kind in ("tank", "suspend"):
            return None
        site, tanks = self.state.site, self._tanks(override)
        if override.start <= self.now and (outside := self._outside(tanks)):
            return outside
        for breach in self.plan.violations if self.plan and self._knows(override) else ():
            when = show_time(site, breach.time)
            if breach.asset == cap_name(override):
                return f"no safe plan was found that keeps to that: the plan passes it at {when}"
            if breach.limit in _HARMS and breach.asset in tanks and breach.time >= override.start:
                label = named("tank", breach.asset or "", site.node_labels)
                return f"{label} is expected to {_HARMS[breach.limit]} at {when}"
        return None

    def _knows(self, override: Override) -> bool:
        return self.plan is not None and self.plan.sequence > override.after_plan

    def _outside(self, tanks: set[str] | frozenset[str]) -> str | None:
        verdict, labels = self.adviser.verdict, self.state.site.node_labels
        for outside, side in ((verdict.raising, "low"), (verdict.lowering, "high")):
            if found := sorted(outside & tanks):
                return f"{named('tank', found[0], labels)} is too {side}"
        return None

    def _tanks(self, override: Override) -> set[str]:
        """Those that it bears on."""
        state, supply, name = self.state, self.state.layout.supply, override.target
        if override.kind == "valve":
            return {*state.valve_reach[name].fills, *state.valve_reach[name].shuts_off}
        pumps = pumps_under(state.site, name) if override.kind == "cap" else [name]
        reached = (t for p in pumps for t in (*supply.feeds.get(p, ()), *supply.draws.get(p, ())))
        return set(reached) & set(state.site.tanks)
