"""The bodies of the commands by which an operator overrules the service, or tries a change."""

from datetime import datetime, timedelta
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, StrictBool, StrictInt

from connectors.payloads import to_number
from scheduler_service.daemon.ingest.fields import Body, Name, Seconds, State, Time, valve_state
from scheduler_service.daemon.ingest.inputs import (
    AcknowledgeCommand,
    ApproveCommand,
    CancelCommand,
    Command,
    Outage,
    OutageCommand,
    Override,
    OverrideCommand,
    OverrideKind,
    ValveOutageCommand,
    WhatIfCommand,
)
from scheduler_service.daemon.ingest.names import known_name
from scheduler_service.hydraulics.model.units import M_PER_LENGTH_UNIT, parse_quantity
from scheduler_service.site.groups import cappable, links_in, suspendable
from scheduler_service.site.model import Site

_OPEN_ENDED = timedelta(days=3650)
_LONGEST_OVERRIDE = timedelta(days=31)
_MOST_IMAGINED = 20
_NEEDS = {"pump": "state", "valve": "state", "tank": "level", "suspend": None, "meter": "max_kw"}
_RUNNING = {"on": "on", "1": "on", "true": "on", "off": "off", "0": "off", "false": "off"}


def _level_m(given: Any) -> float:
    return (
        parse_quantity(given, 1.0, M_PER_LENGTH_UNIT)
        if isinstance(given, str)
        else to_number(given)
    )


Number = Annotated[float, PlainValidator(to_number, float)]
Level = Annotated[float, PlainValidator(_level_m, str | float)]


class OutageBody(Body):
    pump: Name | None = Field(None, description="Give this or valve")
    valve: Name | None = None
    state: State | None = Field(
        None, description="In which the valve stays. Default: as last known, or else closed"
    )
    start: Time | None = Field(None, description="Default: now")
    end: Time | None = Field(None, description="Default: until cleared")
    duration: Seconds | None = Field(None, examples=["4h"])
    clear: StrictBool = Field(False, description="With start, only the outage that begins then")

    def command(self, site: Site, now: datetime) -> Command:
        only = self.start if self.clear else None
        if self.valve is not None:
            if self.pump is not None:
                raise ValueError('an outage names a "pump" or a "valve", not both')
            valve = known_name("scheduled valve", self.valve, site.scheduled_valves)
            if isinstance(self.state, float) and not site.network.takes_settings(valve):
                raise ValueError(f'{valve} has no setting. Give "state" as "open" or "closed"')
            return ValveOutageCommand(self.id, valve, self._outage(now), self.state, only)
        if self.pump is None:
            raise ValueError('"pump" is missing' + ', or else "valve"' * bool(site.valves))
        if self.state is not None:
            raise ValueError('"state" applies only to a valve; a pump in an outage is off')
        pump = known_name("scheduled pump", self.pump, site.scheduled_pumps)
        return OutageCommand(self.id, pump, self._outage(now), only)

    def _outage(self, now: datetime) -> Outage | None:
        if self.clear:
            return None
        start = self.start or now
        end = self.end or start + _OPEN_ENDED
        if self.duration is not None:
            lasts_s = min(self.duration, _OPEN_ENDED.total_seconds())
            end = min(end, start + timedelta(seconds=lasts_s))
        if end <= max(start, now):
            raise ValueError("the outage should end after its start, and in the future")
        return Outage(start, end, self.reason or None)


class OverrideBody(Body):
    """Give one of pump, valve, tank, suspend, meter and cancel."""

    pump: Name | None = None
    valve: Name | None = None
    state: Name | None = Field(None, description="on or off; for a valve, one of its states")
    tank: Name | None = None
    level: Level | None = Field(
        None, description="To be reached by the end. In m, or with its unit"
    )
    at_most: StrictBool = Field(False, description="Draw the tank down to the level")
    suspend: Name | None = Field(None, description='A station, a control zone, or "site"')
    meter: Name | None = Field(None, description='A meter, a station, or "site"')
    max_kw: Number | None = None
    start: Time | None = Field(None, description="Default: now")
    end: Time | None = Field(None, description="Give this or duration")
    duration: Seconds | None = Field(None, examples=["4h"])
    cancel: StrictInt | None = Field(None, description="The number of an override")

    def command(self, site: Site, now: datetime) -> Command:
        given = {key for key, value in self if value is not None and value is not False}
        given -= {"id", "by", "reason"}
        if len(keys := [key for key in (*_NEEDS, "cancel") if key in given]) != 1:
            raise ValueError('give one of "pump", "valve", "tank", "suspend", "meter" and "cancel"')
        key, needed = keys[0], _NEEDS.get(keys[0])
        times = () if key == "cancel" else ("start", "end", "duration")
        if extra := sorted(given - {key, needed, *times, *["at_most"] * (key == "tank")}):
            raise ValueError(f'"{extra[0]}" does not go with "{key}". Leave it out')
        if self.cancel is not None:
            return CancelCommand(self.id, self.cancel)
        if needed is not None and needed not in given:
            raise ValueError(f'"{needed}" is missing')
        start, end = self._window(now)
        kind, target, value = self._order(site, start, end)
        return OverrideCommand(self.id, Override(kind, target, value, start, end, self.at_most))

    def _window(self, now: datetime) -> tuple[datetime, datetime]:
        start = max(self.start or now, now)
        if (self.end is None) == (self.duration is None):
            raise ValueError('an override must end. Give either "end" or "duration", like "4h"')
        lasts = timedelta(seconds=min(self.duration or 0, _OPEN_ENDED.total_seconds()))
        if (end := self.end or (self.start or now) + lasts) <= start:
            raise ValueError("the override should end after its start, and in the future")
        if end - start > _LONGEST_OVERRIDE:
            raise ValueError(f"an override lasts {_LONGEST_OVERRIDE.days} days at most")
        return start, end

    def _order(self, site: Site, start: datetime, end: datetime) -> tuple[OverrideKind, str, Any]:
        if self.pump is not None:
            return "pump", *self._pump_order(site, self.pump, start, end)
        if self.valve is not None:
            return "valve", *self._valve_order(site, self.valve)
        if self.tank is not None:
            tank, show = known_name("tank", self.tank, site.tanks), site.network.units.show_length
            band = site.with_reserve(tank, site.service.reserve)
            if not band.min_level_m - 1e-6 <= (self.level or 0) <= band.max_level_m + 1e-6:
                raise ValueError(
                    f"plans keep tank {tank} between {show(band.min_level_m)} and "
                    f"{show(band.max_level_m)}. Ask for a level in that range"
                )
            return "tank", tank, self.level
        if self.suspend is not None:
            names = [name for name in suspendable(site) if links_in(site, name)]
            return "suspend", known_name("station or control zone", self.suspend, names), None
        if (self.max_kw or 0) < 0:
            raise ValueError('"max_kw" cannot be negative')
        names = [name for name, pumps in cappable(site).items() if pumps]
        return "cap", known_name("meter or station", self.meter or "", names), self.max_kw

    def _pump_order(self, site: Site, name: str, start: datetime, end: datetime) -> tuple[str, str]:
        pump = known_name("scheduled pump", name, site.scheduled_pumps)
        if (state := _RUNNING.get(str(self.state).strip().lower())) is None:
            raise ValueError('a pump\'s "state" should be "on" or "off"')
        forced_runs = site.pumps[pump].forced_runs
        if state == "off" and any(run.start < end and run.end > start for run in forced_runs):
            raise ValueError(f"the site file has a forced run for pump {pump} in that time")
        return pump, state

    def _valve_order(self, site: Site, name: str) -> tuple[str, Literal["open", "closed"] | float]:
        valve = known_name("scheduled valve", name, site.scheduled_valves)
        if pumps := site.valves[valve].bypass_of:
            raise ValueError(f"{valve} is a bypass, which follows its pump. Force {pumps[0]}")
        if (state := valve_state(self.state)) not in (states := site.valves[valve].states):
            raise ValueError(f'"state" should be one of {", ".join(map(str, states))}')
        return valve, state


class ApproveBody(Body):
    sequence: StrictInt = Field(description="Of the plan that waits")
    reject: StrictBool = False

    def command(self, site: Site, now: datetime) -> Command:
        return ApproveCommand(self.id, self.sequence, not self.reject)


class AcknowledgeBody(Body):
    alarm: Name | None = Field(None, description="Give this or all")
    asset: Name | None = None
    all: StrictBool = False

    def command(self, site: Site, now: datetime) -> Command:
        if self.all == (self.alarm is not None) or (self.all and self.asset is not None):
            raise ValueError('give either "alarm", with its "asset", or "all": true')
        return AcknowledgeCommand(self.id, self.alarm, self.asset)


class WhatIfBody(Body):
    outages: list[OutageBody] = Field(default_factory=list, max_length=_MOST_IMAGINED)
    overrides: list[OverrideBody] = Field(default_factory=list, max_length=_MOST_IMAGINED)
    demand: Number = Field(1.0, description="A factor on the forecast")

    def command(self, site: Site, now: datetime) -> Command:
        if not 0.1 <= self.demand <= 5:
            raise ValueError('"demand" is a factor from 0.1 to 5, like 1.1 for 10% more')
        if not (self.outages or self.overrides or self.demand != 1):
            raise ValueError('give "outages", "overrides" or "demand" to try')
        if any(o.clear for o in self.outages) or any(o.cancel is not None for o in self.overrides):
            raise ValueError("a what-if can add outages and overrides, but not take them away")
        orders = [each.command(site, now) for each in (*self.outages, *self.overrides)]
        outages = (each for each in orders if isinstance(each, OutageCommand | ValveOutageCommand))
        overrides = (each.override for each in orders if isinstance(each, OverrideCommand))
        return WhatIfCommand(self.id, tuple(outages), tuple(overrides), self.demand)
