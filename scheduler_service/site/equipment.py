"""Speed ranges, flow windows, scheduled valves and sources, checked against the model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from connectors.errors import suggest
from connectors.settings import KeyPath, SettingsFile
from scheduler_service.hydraulics.editing.controls import ValveState
from scheduler_service.hydraulics.model.network import LinkKind, Network, Pump
from scheduler_service.hydraulics.model.units import (
    M3S_PER_FLOW_UNIT,
    M_PER_LENGTH_UNIT,
    parse_quantity,
)
from scheduler_service.site import schema

Keys = Callable[[str], KeyPath]  # where a key of one table stands in the site file


@dataclass(frozen=True)
class SpeedRange:
    """A variable-speed drive. Speeds are relative to that of the model's pump curve."""

    least: float
    most: float
    max_changes: int | None = None  # while running, in any 24 hours
    change_cost: float = 0.0


@dataclass(frozen=True)
class FlowWindow:
    """The flows allowed at a speed of 1. At other speeds they scale with the speed."""

    least_m3s: float
    most_m3s: float


@dataclass(frozen=True)
class ValveOutage:
    start: datetime
    end: datetime
    state: ValveState  # in which it stays meanwhile


@dataclass(frozen=True)
class ValveHistory:
    """What a valve did before a plan's start."""

    state: ValveState | None = None  # None: not known, so the first step counts as no switch
    switched_ago_s: tuple[float, ...] = ()


@dataclass(frozen=True)
class ValveSettings:
    scheduled: bool
    states: tuple[ValveState, ...]
    max_switches: int | None  # in any 24 hours
    bypass_of: tuple[str, ...]  # it is open exactly while none of these pumps runs
    outages: tuple[ValveOutage, ...]
    history: ValveHistory


@dataclass(frozen=True)
class SourceUse:
    """What a source gave before a plan's start."""

    today_m3: float = 0.0
    this_year_m3: float = 0.0  # today's included
    changes_today: int = 0
    flow_m3s: float | None = None  # None: not known, so the first step counts as no change


@dataclass(frozen=True)
class SourceSettings:
    cost_per_m3: float
    max_m3_per_day: float | None
    max_m3_per_year: float | None
    year_starts: tuple[int, int]  # the month and day on which the yearly licence renews
    min_flow_m3s: float | None
    max_flow_m3s: float | None
    max_change_m3s: float | None  # from one step's mean flow to the next
    max_changes: int | None  # in each calendar day
    steady_within: float  # a flow that moves by a smaller share has not changed
    head_m: float | None  # in place of the model's
    use: SourceUse

    @property
    def has_limits(self) -> bool:
        licences = self.max_m3_per_day, self.max_m3_per_year
        flows = self.min_flow_m3s, self.max_flow_m3s, self.max_change_m3s, self.max_changes
        return any(limit is not None for limit in (*licences, *flows))

    def licence_year(self, moment: datetime, zone: ZoneInfo) -> tuple[datetime, datetime]:
        """The start and end of the one that holds this moment."""
        year = moment.astimezone(zone).year
        starts = [datetime(year + n, *self.year_starts, tzinfo=zone) for n in (-1, 0, 1)]
        first = int(starts[1] <= moment)
        return starts[first].astimezone(UTC), starts[first + 1].astimezone(UTC)


class Equipment:
    """Turns the site file's tables into settings. Every method raises InputError."""

    def __init__(self, file: SettingsFile, network: Network) -> None:
        self._file, self._network = file, network

    def speed_range(self, given: schema.Pump, keys: Keys) -> SpeedRange | None:
        """A pump's own `speed` outranks a range that "*" gives to all, and the other way round."""
        has_own = [key for key in ("speed", "min_speed") if keys(key)[1] != "*"]
        if given.min_speed is None:
            for key in ("max_speed", "max_speed_changes", "speed_change_cost"):
                if key in given.model_fields_set and keys(key)[1] != "*":
                    raise self._file.error(keys(key), "applies only with a min_speed. Add one")
            return None
        if given.speed is not None:
            if len(has_own) != 1:
                raise self._file.error(keys("speed"), "contradicts min_speed. Keep one")
            if has_own == ["speed"]:
                return None
        most = 1.0 if given.max_speed is None else given.max_speed
        if given.min_speed > most:
            problem = f"is above the max_speed of {most:g}. Give a share of full speed, like 0.7"
            raise self._file.error(keys("min_speed"), problem)
        return SpeedRange(given.min_speed, most, given.max_speed_changes, given.speed_change_cost)

    def flow_window(self, pump: Pump, given: schema.Pump, keys: Keys) -> FlowWindow | None:
        if given.min_flow is None and given.max_flow is None:
            return None
        best = {"%": pump.best_flow_m3s / 100}
        for key in ("min_flow", "max_flow"):
            if str(getattr(given, key)).strip().endswith("%") and not pump.best_flow_m3s:
                problem = f"pump {pump.id} has no curve, and so no best flow. Give a flow"
                raise self._file.error(keys(key), problem)
        least_m3s, most_m3s = self._flow_range(given, keys, best)
        return FlowWindow(least_m3s or 0.0, float("inf") if most_m3s is None else most_m3s)

    def valve(
        self, name: str, given: schema.Valve, keys: Keys, outages: tuple[ValveOutage, ...]
    ) -> ValveSettings:
        network = self._network
        if network.links[name].kind is LinkKind.PUMP:
            raise self._file.error(("valves", name), f"is a pump. Move it to [pumps.{name}]")
        if network.links[name].kind is LinkKind.CHECK_VALVE and given.scheduled:
            problem = (
                "is a pipe with a check valve, which EPANET cannot shut. Name a link beside it"
            )
            raise self._file.error(("valves", name), problem)
        for key, states in (
            ("states", given.states),
            ("outages", [outage.state for outage in outages]),
            ("state", [] if given.state is None else [given.state]),
        ):
            if not network.takes_settings(name) and not {*states} <= {"open", "closed"}:
                raise self._file.error(keys(key), f'{name} has no setting. Use "open" and "closed"')
        for pump in given.bypass_of:
            if pump not in network.pumps:
                problem = f"the model has no pump {pump!r}. {suggest(pump, network.pumps)}"
                raise self._file.error(keys("bypass_of"), problem)
        if given.bypass_of and (len(given.states) != 2 or "closed" not in given.states):
            problem = 'a bypass has two states, and one of them is "closed". Correct its states'
            raise self._file.error(keys("bypass_of"), problem)
        if not given.scheduled and (outages or given.bypass_of):
            problem = (
                "a valve on its own controls cannot have outages or follow a pump. Schedule it"
            )
            raise self._file.error(keys("scheduled"), problem)
        return ValveSettings(
            scheduled=given.scheduled,
            states=tuple(given.states),
            max_switches=given.max_switches,
            bypass_of=tuple(given.bypass_of),
            outages=outages,
            history=ValveHistory(given.state, tuple(given.switched_ago_s)),
        )

    def source(self, given: schema.Source, keys: Keys) -> SourceSettings:
        least_m3s, most_m3s = self._flow_range(given, keys, {})
        daily_m3 = given.max_m3_per_day
        if least_m3s and daily_m3 is not None and least_m3s * 86400 > daily_m3:
            problem = f"takes {least_m3s * 86400:,.0f} m³ a day, over max_m3_per_day. Change one"
            raise self._file.error(keys("min_flow"), problem)
        m_per_length = self._network.units.m_per_length
        return SourceSettings(
            cost_per_m3=given.cost_per_m3,
            max_m3_per_day=daily_m3,
            max_m3_per_year=given.max_m3_per_year,
            year_starts=given.licence_year_starts,
            min_flow_m3s=least_m3s,
            max_flow_m3s=most_m3s,
            max_change_m3s=self._flow(given.max_change, keys("max_change"), {}),
            max_changes=given.max_changes,
            steady_within=given.steady_within,
            head_m=self._amount(given.level, keys("level"), m_per_length, M_PER_LENGTH_UNIT),
            use=SourceUse(
                given.drawn_today_m3, max(given.drawn_this_year_m3, given.drawn_today_m3)
            ),
        )

    def _flow_range(
        self, given: schema.Pump | schema.Source, keys: Keys, more_units: Mapping[str, float]
    ) -> tuple[float | None, float | None]:
        least_m3s = self._flow(given.min_flow, keys("min_flow"), more_units)
        most_m3s = self._flow(given.max_flow, keys("max_flow"), more_units)
        if least_m3s is not None and most_m3s is not None and least_m3s >= most_m3s:
            raise self._file.error(keys("min_flow"), "is not below max_flow. Widen the range")
        return least_m3s, most_m3s

    def _flow(
        self, value: float | str | None, keys: KeyPath, more_units: Mapping[str, float]
    ) -> float | None:
        units = {**M3S_PER_FLOW_UNIT, **more_units}
        flow_m3s = self._amount(value, keys, self._network.units.m3s_per_flow, units)
        if flow_m3s is not None and flow_m3s < 0:
            raise self._file.error(keys, "is below 0. Give a flow of 0 or more")
        return flow_m3s

    def _amount(
        self,
        value: float | str | None,
        keys: KeyPath,
        si_per_bare: float,
        si_per_unit: Mapping[str, float],
    ) -> float | None:
        if not isinstance(value, str):
            return None if value is None else value * si_per_bare
        try:
            return parse_quantity(value, si_per_bare, si_per_unit)
        except ValueError as error:
            raise self._file.error(keys, str(error)) from None
