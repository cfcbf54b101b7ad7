"""When routine plans fall due, on whatever clock the daemon is given.

APScheduler's triggers do the calendar work. Its scheduler thread is not used: that runs only on the
wall clock, and drops a job that is a second late.
"""

from datetime import UTC, date, datetime, timedelta

from apscheduler.triggers.cron import CronTrigger

from connectors.times import DAY_S
from scheduler_service.daemon.control.replanning.triggers import Cause
from scheduler_service.site.model import Site


def grid_floor(site: Site, moment: datetime) -> datetime:
    """The latest step boundary on the grid that local midnight lies on."""
    offset = moment.astimezone(site.zone).utcoffset() or timedelta()
    local_s = int(moment.timestamp() + offset.total_seconds())
    return moment.replace(microsecond=0) - timedelta(seconds=local_s % DAY_S % site.planning.step_s)


class Timetable:
    def __init__(self, site: Site, now: datetime) -> None:
        self._site = site
        hour, minute = divmod(site.service.daily_plan_clock_s % DAY_S // 60, 60)
        self._daily = CronTrigger(hour=hour, minute=minute, timezone=site.zone)
        self._next_daily = self._daily_after(now)
        self._last_daily: date | None = None
        self._next_replan: datetime | None = None

    def due(self, now: datetime) -> list[Cause]:
        """However late the call, each routine is named once."""
        causes = []
        if now >= self._next_daily:
            day = self._next_daily.astimezone(self._site.zone).date()
            # Autumn's repeated hour fires twice.
            causes += [Cause.DAILY] if day != self._last_daily else []
            self._last_daily, self._next_daily = day, self._daily_after(now)
        if self._next_replan is not None and now >= self._next_replan:
            self._next_replan = None
            causes.append(Cause.INTERVAL)
        return causes

    def planned_from(self, start: datetime, now: datetime) -> None:
        """Replan on the grid after the interval, or at once on it if this plan lies off it."""
        site, step = self._site, timedelta(seconds=self._site.planning.step_s)
        interval = timedelta(seconds=min(site.service.replan_every_s, site.planning.horizon_s // 2))
        if grid_floor(site, start) != start:
            interval = step
        self._next_replan = max(grid_floor(site, start + interval), grid_floor(site, now + step))

    def no_later_than(self, moment: datetime) -> None:
        on_grid = max(grid_floor(self._site, moment), moment - timedelta(minutes=30))
        self._next_replan = min(self._next_replan or on_grid, on_grid)

    def retry_at(self, moment: datetime) -> None:
        self._next_replan = moment

    def _daily_after(self, now: datetime) -> datetime:
        fire: datetime = self._daily.get_next_fire_time(None, now + timedelta(seconds=1))
        return fire.astimezone(UTC)
