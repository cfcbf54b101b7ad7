"""How each scheduled valve stands, as measured or else as advised, and which of them are stuck."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from scheduler_service.daemon.state.equipment.change_log import ChangeLog
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.plan import Plan, ValveState
from scheduler_service.site.equipment import ValveHistory, ValveOutage
from scheduler_service.site.model import Site

_SETTING_NOISE = 0.05  # of a setting; pilot valves and positioners hold about that
_ASKED_AGAIN_AFTER = timedelta(hours=2)  # as a dead pump is


@dataclass(frozen=True)
class StuckValve:
    state: ValveState
    since: datetime  # when that was last found

    @property
    def outage(self) -> ValveOutage:
        """What plans are told. After it they may ask the valve to move again."""
        return ValveOutage(self.since, self.since + _ASKED_AGAIN_AFTER, self.state)


class ScheduledValves:
    def __init__(self, writer: Writer) -> None:
        self.log = ChangeLog(writer, "valve_switches")
        self.known: dict[str, ValveState] = {}  # those that are measured or advised now
        self._stuck: Fact[dict[str, StuckValve]] = Fact(
            writer, "stuck_valves", dict[str, StuckValve], {}
        )
        self._differing_since: dict[str, datetime] = {}

    @property
    def stuck(self) -> dict[str, StuckValve]:
        """Each stays so until it is seen to move, or an operator returns it to service."""
        return self._stuck.value

    def held_as(self, valve: str, ordered: ValveState | None) -> ValveState:
        """How it stays in an outage: as ordered, or else as last known."""
        choices = ordered, self.known.get(valve), self.log.latest(valve)
        return next((each for each in choices if each is not None), "closed")

    def reconcile(self, site: Site) -> None:
        self._site, valves = site, site.scheduled_valves
        self.log.keep_only([v for v in valves if fits(site, v, self.log.latest(v))])
        self.known = {}
        kept = {v: s for v, s in self.stuck.items() if v in valves and fits(site, v, s.state)}
        self._stuck.set({} if site.service.shadow else kept)

    def follow(
        self,
        valve: str,
        advised: ValveState | None,
        measured: ValveState | None,
        plan: Plan | None,
        now: datetime,
    ) -> None:
        if (state := advised if measured is None else measured) is None:
            self.known.pop(valve, None)
            return
        settled = _named(state, self._site.valves[valve].states)
        self.known[valve] = state if settled is None else settled
        if settled is not None:  # between two settings it is still on its way
            self.log.note(valve, settled, now, plan)

    def watch(
        self, valve: str, advised: ValveState | None, measured: ValveState | None, now: datetime
    ) -> bool:
        """True when the plan must change: the valve has just stuck, or a stuck one has moved."""
        stuck = self.stuck.get(valve)
        if stuck and measured is not None and not is_alike(measured, stuck.state):
            self.clear(valve)
            return True
        is_allowed_for = stuck is not None and now < stuck.outage.end
        if advised is None or measured is None or is_alike(measured, advised) or is_allowed_for:
            self._differing_since.pop(valve, None)
            return False
        differed = now - self._differing_since.setdefault(valve, now)
        if differed.total_seconds() < self._site.service.follow_within_s:
            return False
        del self._differing_since[valve]
        self._stuck.set(self.stuck | {valve: StuckValve(self.known[valve], now)})
        return True

    def clear(self, valve: str) -> None:
        self._stuck.set({name: each for name, each in self.stuck.items() if name != valve})

    def histories(self, moment: datetime) -> dict[str, ValveHistory]:
        """Each valve as it was just before `moment`."""
        return {
            valve: ValveHistory(state, tuple(c[0] for c in self.log.last_day(valve, moment)))
            for valve in self._site.scheduled_valves
            if (state := self.log.before(valve, moment)) is not None
        }

    def forget_after(self, now: datetime) -> None:
        self.log.forget_after(now)
        self._differing_since.clear()
        self._stuck.set({v: replace(s, since=min(s.since, now)) for v, s in self.stuck.items()})


def is_alike(found: ValveState, wanted: ValveState) -> bool:
    if isinstance(found, str) or isinstance(wanted, str):
        return found == wanted
    return abs(found - wanted) <= _SETTING_NOISE * max(wanted, 1.0)


def fits(site: Site, valve: str, state: ValveState | None) -> bool:
    """A stored setting means nothing once the model has made a pipe of its valve."""
    return not isinstance(state, float) or site.network.takes_settings(valve)


def _named(state: ValveState, states: Iterable[ValveState]) -> ValveState | None:
    """The one of the site's states that a reading stands for, if any."""
    if isinstance(state, str):
        return state
    alike = (each for each in states if not isinstance(each, str) and is_alike(state, each))
    return min(alike, key=lambda each: abs(each - state), default=None)
