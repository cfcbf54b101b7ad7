"""Keep a log of each day: what the pumps, valves, tanks and meters did, and what was advised."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from scheduler_service.daemon.control.controller import Controller
from scheduler_service.daemon.jobs.savings.log import SLOT_S, DayLog
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.hydraulics.solving.simulation import valve_number
from scheduler_service.planning.results.day_bill import day_span

_LOOK_EVERY = timedelta(seconds=2)
_SAVE_EVERY = timedelta(minutes=5)  # a crash loses this much, which then counts as downtime
_LONGEST_HOLD = timedelta(minutes=15)  # a longer gap between two looks is downtime
_GRAIN_S = 60  # of a switch's time, which bounds the log of a signal that chatters
_SAME_SETTING = 0.01  # a share; a measured setting that moves by less has only wavered


@dataclass(frozen=True)
class _Look:
    """The plant at one moment. It holds until the next look."""

    time: datetime
    is_shadow: bool
    has_advice: bool
    is_followed: bool | None  # None where no advised pump reports
    settings: dict[str, float]
    assumed: set[str]
    out: list[str]
    power_kw: dict[str, float]


class DayRecorder:
    def __init__(self, controller: Controller, writer: Writer) -> None:
        self._controller = controller
        self._logs: Fact[list[DayLog]] = Fact(writer, "savings_logs", list[DayLog], [])
        self._last: _Look | None = None
        self._saved_at: datetime | None = None
        self._astray_since: dict[str, datetime] = {}

    def finished(self, by: datetime) -> DayLog | None:
        """The oldest day that had ended by then."""
        return next((log for log in self._logs.value if log.end <= by), None)

    def forget(self, log: DayLog) -> None:
        self._logs.value.remove(log)
        self.save()

    def save(self) -> None:
        self._logs.save()

    def record(self, now: datetime) -> None:
        last, logs = self._last, self._logs.value
        if last and abs(now - last.time) < _LOOK_EVERY:
            return
        self._last = self._look(now)
        if not any(log.start <= now < log.end for log in logs):
            day = now.astimezone(self._controller.site.zone).date()
            span = day_span(day, self._controller.site.zone)
            logs[:] = [log for log in logs if log.start <= now]  # the clock may have been set back
            logs.append(DayLog(day=day, start=span.start, end=span.end))
        for log in logs:
            if last and timedelta() < now - last.time <= _LONGEST_HOLD:
                _book(log, last, now)
            if log.start <= now < log.end + timedelta(seconds=SLOT_S / 2):
                self._note_levels(log, now)
        if self._saved_at is None or abs(now - self._saved_at) >= _SAVE_EVERY:
            self._saved_at = now
            self.save()

    def _look(self, now: datetime) -> _Look:
        controller, site, state = self._controller, self._controller.site, self._controller.state
        settings, assumed, checked, has_advice = dict[str, float](), set[str](), [], False
        for pump in site.scheduled_pumps:
            advised, measured = controller.advised_state(pump), state.measured_state(pump, now)
            has_advice |= advised is not None
            if (running := advised if measured is None else measured) is not None:
                speed = state.drives.speed(pump) or site.pumps[pump].speed
                settings[pump] = speed if running else 0.0
            if measured is None:
                assumed.add(pump)
            if advised is None or measured is None or advised == measured:
                self._astray_since.pop(pump, None)
            else:
                self._astray_since.setdefault(pump, now)
            if advised is not None and measured is not None:
                astray = now - self._astray_since.get(pump, now)
                checked.append(astray.total_seconds() < site.service.follow_within_s)
        for valve in site.scheduled_valves:
            if (found := state.measured_valve(valve, now)) is None:
                found = controller.advised_valve(valve)
                assumed.add(valve)
            if found is not None:
                settings[valve] = valve_number(found)
        stale_s = site.service.stale_after_s
        power_kw = {m: state.telemetry.fresh_value("power", m, now, stale_s) for m in site.meters}
        return _Look(
            time=now,
            is_shadow=site.service.shadow,
            has_advice=has_advice,
            is_followed=all(checked) if checked else None,
            settings=settings,
            assumed=assumed,
            out=[
                pump
                for pump in site.scheduled_pumps
                if not settings.get(pump)
                and (state.outages.is_out(pump, now) or state.pump_faults.is_dead(pump))
            ],
            power_kw={meter: kw for meter, kw in power_kw.items() if kw is not None},
        )

    def _note_levels(self, log: DayLog, now: datetime) -> None:
        """For the start of each slot, the trusted reading that is nearest to it."""
        state = self._controller.state
        for tank, estimate in self._controller.estimates.items():
            reading = state.telemetry.latest.get(("level", tank))
            if reading is None or estimate.doubt or estimate.level_m is None:
                continue
            at_s = (reading.time - log.start).total_seconds()
            if 0 <= (slot := round(at_s / SLOT_S)) <= log.length_s // SLOT_S:
                levels, off_s = log.levels.setdefault(tank, {}), round(abs(at_s - slot * SLOT_S))
                if slot not in levels or off_s < levels[slot][0]:
                    levels[slot] = off_s, round(estimate.level_m, 4)
        if now <= log.start + (log.end - log.start) / 2:  # so that noon's stand for the day
            log.source_heads_m |= state.source_levels.heads_m(now)


def _book(log: DayLog, look: _Look, until: datetime) -> None:
    """Add the time from a look until then, as far as it is in the day and not yet booked."""
    from_s = max((look.time - log.start).total_seconds(), log.seen_to_s)
    to_s = min((until - log.start).total_seconds(), log.length_s)
    if (seconds := to_s - from_s) <= 0:
        return
    log.seen_to_s = to_s
    log.watched_s += seconds
    log.shadow_s += seconds * look.is_shadow
    log.advised_s += seconds * look.has_advice
    log.unchecked_s += seconds * (look.has_advice and look.is_followed is None)
    log.followed_s += seconds * bool(look.is_followed)
    for link, value in look.settings.items():
        log.known_s[link] = log.known_s.get(link, 0) + seconds
        if link in look.assumed:
            log.assumed_s[link] = log.assumed_s.get(link, 0) + seconds
        settings = log.settings.setdefault(link, {})
        before = next(reversed(settings.values()), None)
        if before is None or abs(value - before) > _SAME_SETTING * abs(before):
            settings[round(from_s / _GRAIN_S) * _GRAIN_S] = value
    for pump in look.out:
        spans = log.outages.setdefault(pump, [])
        goes_on = spans and from_s - spans[-1][1] < _GRAIN_S
        spans.append((spans.pop()[0] if goes_on else round(from_s), round(to_s)))
    for slot in range(int(from_s // SLOT_S), int(-(-to_s // SLOT_S))):
        inside_s = min(to_s, (slot + 1) * SLOT_S) - max(from_s, slot * SLOT_S)
        for meter, kw in look.power_kw.items():
            known_s, kws = log.power.setdefault(meter, {}).get(slot, (0.0, 0.0))
            log.power[meter][slot] = known_s + inside_s, kws + kw * inside_s
