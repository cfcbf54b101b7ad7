"""One tank's level gauge: which of its readings the water balance lets us believe."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.state.tanks.water_balance import Movement
from scheduler_service.daemon.state.unit_mistakes import LEVEL_UNITS, likely_unit
from scheduler_service.hydraulics.model.network import Tank

# Shares of the tank's range. Each is several times a gauge's noise, and under the usual reserve
# and band, so that a fault is noticed before it can empty a tank.
_RAIL = 0.005  # this near the top or floor is where a failed gauge usually reads
_JUMP, _JUMP_TO_RAIL = 0.1, 0.05  # beyond what the tank could have moved
_FROZEN_DESPITE = 0.1  # the movement expected while the value stayed exactly the same
_STILL_DESPITE = 0.25  # likewise, while it only trembled
_ALIVE = 0.2  # how far a gauge must move to be believed on a new zero
_NOISE_M = 0.04
_FROZEN_AFTER, _TRACK_RECORD = timedelta(minutes=30), timedelta(minutes=10)
_NEW_ZERO_AFTER = timedelta(hours=24)
_TREND_WITHIN = timedelta(minutes=15)


@dataclass(frozen=True)
class Disbelief:
    kind: Literal["stuck", "offset"]
    why: str
    since: datetime
    value_m: float  # what the gauge read then
    jump_m: float = 0.0


@dataclass
class _Stillness:
    """A stretch in which the reading has stayed near one value."""

    first: Reading
    is_arrived_gently: bool
    expected_m: float = 0.0
    expected_unfed_m: float = 0.0  # the part of it while no pump fed the tank


class Gauge:
    def __init__(self, tank: Tank, disbelief: Disbelief | None) -> None:
        self.tank, self.disbelief = tank, disbelief
        self.latest: Reading | None = None
        self.good: Reading | None = None  # the last that was believed
        self.confirmed_at: datetime | None = None
        self.unread_move_m = 0.0  # expected since then
        self.trend_m = 0.0  # from the believed reading before it
        self.pending: Reading | None = None  # not judged yet
        self._last_judged: Reading | None = None
        self._first_believed_at: datetime | None = None
        self._excess_rise_m = 0.0
        self._exact: _Stillness | None = None
        self._near: _Stillness | None = None
        self._seen_m = (0.0, 0.0)  # the lowest and highest reading while disbelieved

    @property
    def heard_at(self) -> datetime | None:
        """When the level was last known for sure."""
        if self.good is None:
            return None
        return max(self.good.time, self.confirmed_at or self.good.time)

    @property
    def doubted_m(self) -> float | None:
        """What a disbelieved gauge reads."""
        return self._last_judged.value if self.disbelief and self._last_judged else None

    def unchanged(self, now: datetime) -> tuple[float, float]:
        """How long the value has been exactly the same, and what was expected meanwhile."""
        if self._exact is None:
            return 0.0, 0.0
        return (now - self._exact.first.time).total_seconds(), self._unexplained_m(self._exact)

    def note(self, reading: Reading) -> None:
        """A reading older than the latest is history, and changes nothing here."""
        if self.latest is None or reading.time >= self.latest.time:
            self.latest = reading
        elif reading.fault or self.latest.fault is None:
            return  # only a fault, which has no true time, lets an earlier reading through
        newest = self.pending or self._last_judged
        if reading.fault is None and (newest is None or reading.time >= newest.time):
            self.pending = reading

    def confirm(self, time: datetime) -> None:
        if self.latest and self.latest.fault is None and self.disbelief is None:
            self.confirmed_at, self.unread_move_m = time, 0.0

    def expect(self, movement: Movement) -> None:
        self.unread_move_m += movement.rise_m
        for still in filter(None, (self._exact, self._near)):
            still.expected_m += movement.rise_m
            still.expected_unfed_m += 0 if movement.is_fed else movement.rise_m

    def judge(self, fall_m_s: float, rise_m_s: float) -> Reading | None:
        """Judge the pending reading by how fast the level could move. Returns it if believed."""
        reading, self.pending = self.pending, None
        if reading is None or (self.disbelief and reading.time < self.disbelief.since):
            return None
        if self.disbelief is None:
            self.disbelief = self._jump(reading, fall_m_s, rise_m_s)
            self._seen_m = (_value(reading),) * 2
        elif self._has_recovered(self.disbelief, reading):
            self.disbelief, self.good, self._excess_rise_m = None, None, 0.0
        self._last_judged = reading
        if self.disbelief is not None:
            return None
        self._believe(reading)
        return reading

    def check_frozen(self, now: datetime, stale_after_s: float) -> None:
        """A gauge that is silent is stale, not frozen."""
        if self.disbelief or (heard_at := self.heard_at) is None:
            return
        if (now - heard_at).total_seconds() > stale_after_s:
            return
        for still, despite in ((self._exact, _FROZEN_DESPITE), (self._near, _STILL_DESPITE)):
            if still is None or heard_at - still.first.time < _FROZEN_AFTER:
                continue
            if abs(self._unexplained_m(still)) > despite * self.tank.range_m:
                value_m = _value(still.first)
                why = "looks frozen" + (" at full scale" if self._is_at_top(value_m) else "")
                self.disbelief = Disbelief("stuck", why, now, value_m)
                self.good, self.confirmed_at = still.first, None
                self.unread_move_m = still.expected_m
                return

    def _unexplained_m(self, still: _Stillness) -> float:
        """A real level rests at the top while it is fed, and at the floor in a burst."""
        value_m = _value(still.first)
        if self._is_at_top(value_m):
            return min(still.expected_unfed_m, 0.0)
        if self._is_at_floor(value_m):
            return 0.0 if still.is_arrived_gently else max(still.expected_m, 0.0)
        return still.expected_m

    def _jump(self, reading: Reading, fall_m_s: float, rise_m_s: float) -> Disbelief | None:
        heard_at, first_at = self.heard_at, self._first_believed_at
        # Without a record, there is no telling which of two readings is the wrong one.
        if self.good is None or not (heard_at and first_at) or heard_at - first_at < _TRACK_RECORD:
            return None
        value_m, seconds = _value(reading), max((reading.time - heard_at).total_seconds(), 1)
        step_m = value_m - _value(self.good)
        self._excess_rise_m = max(0, self._excess_rise_m + step_m - rise_m_s * seconds)
        is_at_rail = self._is_at_top(value_m) or self._is_at_floor(value_m)
        allowed_m = max((_JUMP_TO_RAIL if is_at_rail else _JUMP) * self.tank.range_m, 3 * _NOISE_M)
        if max(self._excess_rise_m, -step_m - fall_m_s * seconds) <= allowed_m:
            return None
        if not is_at_rail and self._catches_up(step_m, allowed_m, heard_at):
            self._excess_rise_m = 0.0
            return None
        why = f"has {'risen' if step_m > 0 else 'fallen'} faster than the network allows"
        if unit := likely_unit(value_m / max(_value(self.good), 1e-3), LEVEL_UNITS, within=1.1):
            why += f" (is it now sent in {unit}?)"
        return Disbelief("stuck" if is_at_rail else "offset", why, reading.time, value_m, step_m)

    def _catches_up(self, step_m: float, allowed_m: float, heard_at: datetime) -> bool:
        """Whether it was stuck, too briefly to be noticed, and now lands where the level should be."""
        still = self._exact
        if still is None or heard_at - still.first.time < _FROZEN_AFTER:
            return False
        missed_m = self._unexplained_m(still)
        return missed_m * step_m > 0 and abs(step_m - missed_m) <= allowed_m

    def _has_recovered(self, disbelief: Disbelief, reading: Reading) -> bool:
        value_m, before = _value(reading), self._last_judged
        if disbelief.kind == "stuck":
            return abs(value_m - disbelief.value_m) > self._still_m + _NOISE_M
        if before is None:
            self._seen_m = value_m, value_m
        self._seen_m = min(self._seen_m[0], value_m), max(self._seen_m[1], value_m)
        jumps_back = (
            before is not None
            and reading.time - before.time <= _TREND_WITHIN
            and (_value(before) - value_m) / disbelief.jump_m > 0.5
        )
        is_alive = self._seen_m[1] - self._seen_m[0] > _ALIVE * self.tank.range_m
        return jumps_back or (is_alive and reading.time - disbelief.since >= _NEW_ZERO_AFTER)

    def _believe(self, reading: Reading) -> None:
        value_m, before = _value(reading), self.good
        step_m = 0.0 if before is None else value_m - _value(before)
        if before is None or reading.time > before.time:
            is_recent = before is not None and reading.time - before.time <= _TREND_WITHIN
            self.trend_m = step_m if is_recent and self._has_record(reading.time) else 0.0
        is_gentle = before is not None and abs(step_m) < _JUMP * self.tank.range_m
        if self._exact is None or before is None or value_m != _value(self._exact.first):
            self._exact = _Stillness(reading, is_gentle)
        if self._near is None or abs(value_m - _value(self._near.first)) > self._still_m:
            self._near = replace(self._exact)
        self.good, self.unread_move_m = reading, 0.0
        self._first_believed_at = self._first_believed_at or reading.time

    def _has_record(self, time: datetime) -> bool:
        return time - (self._first_believed_at or time) >= _TRACK_RECORD

    @property
    def _still_m(self) -> float:
        return max(_NOISE_M, _RAIL * self.tank.range_m)

    def _is_at_top(self, level_m: float) -> bool:
        return level_m >= self.tank.top_m - self._still_m

    def _is_at_floor(self, level_m: float) -> bool:
        return level_m <= self.tank.floor_m + self._still_m


def _value(reading: Reading) -> float:
    assert reading.value is not None
    return reading.value
