"""The measured levels of reservoirs and wells, and those that the last replan was given."""

from datetime import datetime, timedelta

from scheduler_service.daemon.ingest.quality import usual_heads_m
from scheduler_service.daemon.state.telemetry import Telemetry
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.naming import named
from scheduler_service.site.model import Site

_LARGE_CHANGE_M = 1.0  # about 2% of a usual lift, which moves a pump's flow by a few percent
_PAUSE = timedelta(minutes=30)  # a well falls and recovers with every run of its pump


class SourceLevels:
    def __init__(self, writer: Writer, telemetry: Telemetry) -> None:
        self._telemetry = telemetry
        self._planned_m: Fact[dict[str, float]] = Fact(writer, "source_heads", dict[str, float], {})
        self._moved_at: datetime | None = None

    def reconcile(self, site: Site) -> None:
        self._site = site
        self._usual_m = {name: usual_heads_m(site, name) for name in site.network.reservoirs}

    def heads_m(self, now: datetime) -> dict[str, float]:
        """Those that are fresh and plausible."""
        fresh, within_s = self._telemetry.fresh_value, self._site.service.stale_after_s
        found = {name: fresh("source_level", name, now, within_s) for name in self._usual_m}
        return {name: head_m for name, head_m in found.items() if head_m is not None}

    def doubts(self, now: datetime) -> dict[str, str]:
        """By reservoir, for the gauges that have been heard and cannot be used now."""
        latest, usable = self._telemetry.latest, self.heads_m(now)
        return {
            name: f"the level of {named('reservoir', name, self._site.node_labels)} "
            f"{reading.fault or 'is stale'}"
            for name in self._usual_m
            if name not in usable and (reading := latest.get(("source_level", name)))
        }

    def note_replan(self, now: datetime) -> None:
        self._planned_m.set(self.heads_m(now))

    def take_moved(self, now: datetime) -> list[str]:
        """Those far from what the last replan assumed. After naming any, it pauses."""
        if self._moved_at is not None and abs(now - self._moved_at) < _PAUSE:
            return []
        moved, planned_m = [], self._planned_m.value
        for name, head_m in self.heads_m(now).items():
            assumed_m = [planned_m[name]] if name in planned_m else self._usual_m[name]
            if not min(assumed_m) - _LARGE_CHANGE_M <= head_m <= max(assumed_m) + _LARGE_CHANGE_M:
                moved.append(name)
                self._moved_at = now
        return moved
