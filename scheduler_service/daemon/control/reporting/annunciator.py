"""What the operator has yet to see: acknowledgement and history, in the manner of ISA-18.2."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal

from connectors.times import format_utc
from scheduler_service.daemon.control.reporting.publisher import Json, Publisher
from scheduler_service.daemon.storage.writer import Fact, Writer

Severity = Literal["critical", "warning"]
Key = tuple[str, str | None]  # the alarm's name and its asset

# Chosen so that one alarm cannot go on being raised more than four times an hour.
_CHATTER_COUNT, _CHATTER_WITHIN = 3, timedelta(minutes=30)
_CHATTER_HOLD = timedelta(minutes=15)
_RESTART_HOLD = timedelta(minutes=5)  # for readings and a plan to show what is still true
_RANK = {None: 0, "warning": 1, "critical": 2}


@dataclass(frozen=True)
class Notice:
    severity: Severity
    message: str


@dataclass
class _Entry:
    name: str
    asset: str | None
    since: datetime
    gravest: Notice  # since it last came up
    standing: Notice | None  # None once it has cleared
    acknowledged_by: str | None = None
    acknowledged_at: datetime | None = None
    raised_at: list[datetime] = field(default_factory=list)  # the last few times
    is_chattering: bool = False

    @property
    def is_listed(self) -> bool:
        return self.standing is not None or self.acknowledged_at is None


class Annunciator:
    """An alarm is listed until it has both cleared and been acknowledged."""

    def __init__(self, writer: Writer, publisher: Publisher) -> None:
        self._writer, self._publisher = writer, publisher
        self._stored: Fact[list[_Entry]] = Fact(writer, "alarm_list", list[_Entry], [])
        self._entries = {(each.name, each.asset): each for each in self._stored.value}
        self._unconfirmed = set(self._entries)  # not seen to be true since the restart
        self._milder_since: dict[Key, datetime] = {}

    def update(self, true_now: Mapping[Key, Notice], now: datetime) -> None:
        for key in dict.fromkeys([*self._entries, *true_now]):
            entry, notice = self._entries.get(key), true_now.get(key)
            rise = _rank(notice) - _rank(entry.standing if entry else None)
            if entry is not None and rise < 0:
                self._ease(entry, notice, now)
                continue
            self._milder_since.pop(key, None)
            self._unconfirmed.discard(key)
            if notice is not None and rise > 0:
                self._raise(key, notice, now)
            elif entry is not None and notice != entry.standing:
                entry.standing = notice
                self._save()
            elif entry and not entry.is_listed and not _recent(entry.raised_at, now):
                del self._entries[key]
                self._save()

    def acknowledge(self, name: str | None, asset: str | None, who: str, now: datetime) -> int:
        """Returns how many had been waiting. Without a name it is all. Raises ValueError."""
        listed = {key: entry for key, entry in self._entries.items() if entry.is_listed}
        if name is not None and (name, asset) not in listed:
            assets = [repr(each) for known, each in listed if known == name and each]
            which = f"{name!r} for {asset!r}" if asset else repr(name)
            cure = f"; give its asset: {', '.join(assets)}" if assets else ""
            raise ValueError(f"no alarm {which} is listed{cure}")
        chosen = listed.values() if name is None else [listed[name, asset]]
        waiting = [entry for entry in chosen if entry.acknowledged_at is None]
        for entry in waiting:
            entry.acknowledged_by, entry.acknowledged_at = who, now
            self._record(entry, "acknowledged", entry.gravest, now, who)
        return len(waiting)

    def listing(self) -> list[Json]:
        """Those that wait for acknowledgement first, then the gravest, then the latest."""
        rows: list[Json] = [
            {
                "name": entry.name,
                "asset": entry.asset,
                **vars(entry.standing or entry.gravest),
                "since": format_utc(entry.since),
                "active": entry.standing is not None,
                "chattering": entry.is_chattering,
                "acknowledged_by": entry.acknowledged_by,
                "acknowledged_at": entry.acknowledged_at and format_utc(entry.acknowledged_at),
            }
            for entry in sorted(self._entries.values(), key=lambda e: e.since, reverse=True)
            if entry.is_listed
        ]
        return sorted(
            rows, key=lambda r: (bool(r["acknowledged_at"]), -_RANK[r["severity"]], not r["active"])
        )

    def _raise(self, key: Key, notice: Notice, now: datetime) -> None:
        old = self._entries.get(key)
        raised_at = [*_recent(old.raised_at if old else [], now), now][-_CHATTER_COUNT:]
        self._entries[key] = entry = _Entry(
            *key,
            since=old.since if old and old.standing else now,
            gravest=notice,
            standing=notice,
            raised_at=raised_at,
            is_chattering=len(raised_at) == _CHATTER_COUNT,
        )
        if entry.is_chattering:
            notice = Notice(notice.severity, f"{notice.message} This alarm keeps coming and going.")
        self._record(entry, "raised", notice, now)

    def _ease(self, entry: _Entry, notice: Notice | None, now: datetime) -> None:
        """Clear it or make it a warning, once any hold has passed."""
        key = entry.name, entry.asset
        hold = _RESTART_HOLD if key in self._unconfirmed else timedelta()
        hold = _CHATTER_HOLD if entry.is_chattering else hold
        if abs(now - self._milder_since.setdefault(key, now)) < hold:
            return
        del self._milder_since[key]
        self._unconfirmed.discard(key)
        entry.standing, entry.is_chattering = notice, False
        if notice is None:
            self._record(entry, "cleared", entry.gravest, now)
        self._save()

    def _record(
        self, entry: _Entry, change: str, notice: Notice, now: datetime, who: str | None = None
    ) -> None:
        record = {"time": format_utc(now), "name": entry.name, "asset": entry.asset}
        record |= {**vars(notice), "change": change, "who": who}
        self._writer.add_entry("alarms", now, record)
        self._publisher.alarm(record)
        self._save()

    def _save(self) -> None:
        self._stored.value = list(self._entries.values())
        self._stored.save()


def _rank(notice: Notice | None) -> int:
    return _RANK[notice.severity if notice else None]


def _recent(times: list[datetime], now: datetime) -> list[datetime]:
    return [time for time in times if abs(now - time) < _CHATTER_WITHIN]
