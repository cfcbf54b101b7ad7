"""When each valve or drive took each setting, over the last two days."""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from connectors.times import DAY_S
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.plan import Plan, ValveState

_ON_TIME = timedelta(minutes=5)
_LONG_AGO = datetime(2000, 1, 1, tzinfo=UTC)

Change = tuple[datetime, ValveState]  # a drive's speed is a setting too


class ChangeLog:
    def __init__(self, writer: Writer, name: str) -> None:
        self._stored: Fact[dict[str, list[Change]]] = Fact(
            writer, name, dict[str, list[Change]], {}
        )

    def keep_only(self, links: Collection[str]) -> None:
        self._stored.set({n: each for n, each in self._stored.value.items() if n in links})

    def note(self, link: str, setting: ValveState, time: datetime, plan: Plan | None) -> None:
        """The first setting that is seen is no change. One just after a step began is on time."""
        changes = self._stored.value.setdefault(link, [])
        if changes and changes[-1][1] == setting:
            return
        if plan is not None:
            began = plan.start + timedelta(seconds=plan.step_s * plan.step_at(time))
            time = began if began <= time <= began + _ON_TIME else time
        changes.append((max(time, changes[-1][0]) if changes else _LONG_AGO, setting))
        while len(changes) > 1 and changes[1][0] < time - timedelta(days=2):
            del changes[0]
        self._stored.save()

    def latest(self, link: str) -> ValveState | None:
        changes = self._stored.value.get(link)
        return changes[-1][1] if changes else None

    def before(self, link: str, moment: datetime) -> ValveState | None:
        past = [setting for time, setting in self._stored.value.get(link, ()) if time < moment]
        return past[-1] if past else None

    def last_day(self, link: str, moment: datetime) -> list[tuple[float, ValveState, ValveState]]:
        """The changes before `moment`: how many seconds before it, from what, and to what."""
        pairs = pairwise(self._stored.value.get(link, ()))
        changes = (((moment - time).total_seconds(), old, to) for (_, old), (time, to) in pairs)
        return [change for change in changes if 0 < change[0] < DAY_S]

    def since(self, link: str, start: datetime, length_s: int) -> dict[int, ValveState]:
        """The settings, by the second after `start` from which they held."""
        changes = self._stored.value.get(link, ())
        settings = {max(0, round((time - start).total_seconds())): to for time, to in changes}
        return {at_s: to for at_s, to in settings.items() if at_s < length_s}

    def forget_after(self, now: datetime) -> None:
        """After the clock is set back. The changes still count, as if they had just happened."""
        for changes in self._stored.value.values():
            changes[:] = [(min(time, now), setting) for time, setting in changes]
