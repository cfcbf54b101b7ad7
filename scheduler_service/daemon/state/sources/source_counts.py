"""What each source has given today and in this licence year, across replans and restarts."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta

from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.formulation.sources import is_change
from scheduler_service.site.equipment import SourceUse
from scheduler_service.site.model import Site

_SAVE_EVERY = timedelta(minutes=1)
# Over a longer gap the last flow says nothing: between two ticks, and across a restart.
_LONGEST_TICK, _LONGEST_RESTART = timedelta(minutes=15), timedelta(minutes=3)
_KEPT_COUNTS = 24 * 60  # one a minute, for a plan that starts a whole step ago


@dataclass(frozen=True)
class _Count:
    time: datetime  # up to which it counts
    today_m3: float
    this_year_m3: float
    given_m3: tuple[float, float]  # the site file's figures that it began from
    flow_m3s: float = 0.0  # from `time` on
    changes_today: int = 0
    held_m3s: float | None = None  # the flow at the last change
    last_step_m3s: float | None = None  # the mean of the last step, if that is known
    step_m3: float = 0.0  # so far in the step under way
    step_s: float = 0.0


class SourceCounts:
    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[dict[str, _Count]] = Fact(writer, "source_counts", dict[str, _Count], {})
        self._recent: dict[str, deque[_Count]] = {}

    def reconcile(self, site: Site, now: datetime) -> None:
        """A count outlives its source's table, in case of a slip."""
        self._site = site
        self._recent = {name: each for name, each in self._recent.items() if name in site.sources}
        for name, source in site.sources.items():
            given_m3 = source.use.today_m3, source.use.this_year_m3
            if name not in self._stored.value:
                self._stored.set(self._stored.value | {name: _Count(now, *given_m3, given_m3)})

    def follow(
        self, name: str, flow_m3s: float, most_m3s: Callable[[], float], now: datetime
    ) -> None:
        """Count up to now, and take `flow_m3s` from now on. `most_m3s` fills a gap."""
        count = self._stored.value[name]
        longest = _LONGEST_TICK if name in self._recent else _LONGEST_RESTART
        recent = self._recent.setdefault(name, deque([count], _KEPT_COUNTS))
        if now < count.time:  # the clock was set back; what was drawn stays drawn
            count = replace(count, time=now)
            recent.clear()
        if is_gap := now - count.time > longest:
            count = replace(count, flow_m3s=most_m3s())
            recent.append(count)
        count = self._advanced(name, count, now, is_gap)
        count = replace(self._corrected(name, count), flow_m3s=flow_m3s)
        if count.given_m3 != self._stored.value[name].given_m3:
            recent.clear()
        self._stored.value[name] = count
        if not recent or now - recent[-1].time >= _SAVE_EVERY:
            recent.append(count)
            self._stored.save()
        elif recent[-1].time == now:
            recent[-1] = count
            self._stored.save()

    def use(self, name: str, moment: datetime) -> SourceUse:
        """Up to a recent moment. Where that is before the record begins, up to its beginning."""
        counts = [*self._recent.get(name, ()), self._stored.value[name]]
        count = next((each for each in reversed(counts) if each.time <= moment), counts[0])
        count = self._advanced(name, count, moment, is_guess=False)
        return SourceUse(
            count.today_m3, count.this_year_m3, count.changes_today, count.last_step_m3s
        )

    def latest(self, name: str) -> tuple[SourceUse, float]:
        """With the flow in m³/s."""
        count = self._stored.value[name]
        return SourceUse(count.today_m3, count.this_year_m3, count.changes_today), count.flow_m3s

    def _corrected(self, name: str, count: _Count) -> _Count:
        """A figure that has been changed in the site file replaces the count. Zero is no figure."""
        use = self._site.sources[name].use
        if (given_m3 := (use.today_m3, use.this_year_m3)) == count.given_m3:
            return count
        today_m3 = count.today_m3 if use.today_m3 in (0, count.given_m3[0]) else use.today_m3
        year_m3 = count.this_year_m3 + today_m3 - count.today_m3
        if use.this_year_m3 not in (use.today_m3, count.given_m3[1]):
            year_m3 = max(use.this_year_m3, today_m3)
        return replace(count, today_m3=today_m3, this_year_m3=year_m3, given_m3=given_m3)

    def _advanced(self, name: str, count: _Count, until: datetime, is_guess: bool) -> _Count:
        site, step = self._site, timedelta(seconds=self._site.planning.step_s)
        while count.time < until:
            day = count.time.astimezone(site.zone).date()
            began, ends = (
                datetime.combine(day + timedelta(days=n), time(), site.zone).astimezone(UTC)
                for n in (0, 1)
            )
            step_ends = min(began + ((count.time - began) // step + 1) * step, ends)
            reached = min(step_ends, until)
            seconds = (reached - count.time).total_seconds()
            m3 = count.flow_m3s * seconds
            count = replace(
                count,
                time=reached,
                today_m3=count.today_m3 + m3,
                this_year_m3=count.this_year_m3 + m3,
                step_m3=0.0 if is_guess else count.step_m3 + m3,
                step_s=0.0 if is_guess else count.step_s + seconds,
            )
            if reached == step_ends:
                count = _with_step_closed(count, site.sources[name].steady_within)
            if reached == ends:
                count = replace(count, today_m3=0.0, changes_today=0)
                if site.sources[name].licence_year(ends, site.zone)[0] == ends:
                    count = replace(count, this_year_m3=0.0)
        return count


def _with_step_closed(count: _Count, steady_within: float) -> _Count:
    mean_m3s = count.step_m3 / count.step_s if count.step_s else None
    count = replace(count, last_step_m3s=mean_m3s, step_m3=0.0, step_s=0.0)
    if mean_m3s is None or count.held_m3s is None:
        return replace(count, held_m3s=mean_m3s)
    if is_change(count.held_m3s, mean_m3s, steady_within):
        return replace(count, held_m3s=mean_m3s, changes_today=count.changes_today + 1)
    return count
