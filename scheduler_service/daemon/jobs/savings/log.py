"""What the daemon saw of one day, and whether that is enough to account for it."""

from datetime import date, datetime

from pydantic import BaseModel

from connectors.errors import list_some
from connectors.times import HOUR_S
from scheduler_service.site.model import Site

SLOT_S = 900  # levels and power are kept for each quarter of an hour

# Chosen, not measured: a restart or a short drop-out passes, and little of a day is guessed.
_MOST_DOWNTIME_S = HOUR_S
_MOST_UNKNOWN_S = 2 * HOUR_S
_LEAST_GAUGED_SHARE = 0.75  # of the day's hours
_MOST_UNGAUGED_STORAGE = 0.2


class DayLog(BaseModel):
    """Times are seconds from `start`. Slot n begins at n * SLOT_S."""

    day: date
    start: datetime
    end: datetime
    seen_to_s: float = 0.0
    watched_s: float = 0.0
    shadow_s: float = 0.0
    advised_s: float = 0.0  # in which some pump had advice
    unchecked_s: float = 0.0  # of that, with none of those pumps reporting
    followed_s: float = 0.0
    # By pump or valve. A setting is a speed, 0 if stopped, or a valve's number.
    settings: dict[str, dict[int, float]] = {}
    known_s: dict[str, float] = {}  # measured, or else advised
    assumed_s: dict[str, float] = {}  # advised, and not measured
    outages: dict[str, list[tuple[int, int]]] = {}
    levels: dict[str, dict[int, tuple[float, float]]] = {}  # by slot: seconds off its start, and m
    power: dict[str, dict[int, tuple[float, float]]] = {}  # by slot: seconds measured, and kWs
    source_heads_m: dict[str, float] = {}

    @property
    def length_s(self) -> int:
        return round((self.end - self.start).total_seconds())

    @property
    def followed_share(self) -> float | None:
        """Time without advice counts as not followed. Time that cannot be checked does not count."""
        if self.unchecked_s > self.watched_s / 2 or not self.advised_s:
            return None
        return round(self.followed_s / (self.watched_s - self.unchecked_s), 3)

    def has_record_of(self, link: str) -> bool:
        return link in self.settings and self.watched_s - self.known_s[link] <= _MOST_UNKNOWN_S


def ungauged_tanks(site: Site, log: DayLog) -> list[str]:
    least_h = _LEAST_GAUGED_SHARE * log.length_s / HOUR_S
    return [
        tank
        for tank in site.tanks
        if len({slot * SLOT_S // HOUR_S for slot in log.levels.get(tank, ())}) < least_h
    ]


def why_left_out(site: Site, log: DayLog) -> str | None:
    if log.shadow_s:
        return "The service was in shadow mode, so no saving is claimed."
    if log.length_s - log.watched_s > _MOST_DOWNTIME_S:
        hours = f"{log.watched_s / HOUR_S:.1f} of its {log.length_s / HOUR_S:g} hours"
        return f"The service ran for only {hours}."
    sizes_m3 = {name: t.mean_area_m2 * t.range_m for name, t in site.network.tanks.items()}
    ungauged = ungauged_tanks(site, log)
    if sum(sizes_m3[tank] for tank in ungauged) > _MOST_UNGAUGED_STORAGE * sum(sizes_m3.values()):
        return f"There are too few usable levels of {list_some(map(site.node_label, ungauged))}."
    if not log.advised_s:
        return "No advice was given, so no saving is claimed."
    patchy = [n for n in site.scheduled_links if n in log.settings and not log.has_record_of(n)]
    if patchy:
        names = list_some(map(site.link_label, patchy))
        return f"For over two hours there was neither a reading nor advice for {names}."
    return None
