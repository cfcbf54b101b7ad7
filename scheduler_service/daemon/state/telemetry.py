"""Each sensor's latest reading."""

from dataclasses import replace
from datetime import datetime

from scheduler_service.daemon.ingest.inputs import Reading, StillTrue
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Kind, elements


class Telemetry:
    def __init__(self) -> None:
        self.latest: dict[tuple[Kind, str], Reading] = {}

    def reconcile(self, site: Site) -> None:
        """Forget elements that the site no longer has."""
        known = {kind: elements(site.network, kind, site.meters)[1] for kind, _ in self.latest}
        self.latest = {key: r for key, r in self.latest.items() if r.element in known[r.kind]}

    def note(self, reading: Reading) -> None:
        key = reading.kind, reading.element
        if (known := self.latest.get(key)) is None or (
            not reading.is_replay and reading.time >= known.time
        ):
            self.latest[key] = reading

    def confirm(self, news: StillTrue) -> None:
        if (key := (news.kind, news.element)) in self.latest and not self.latest[key].fault:
            self.latest[key] = replace(self.latest[key], time=news.time)

    def fresh_value(self, kind: Kind, element: str, now: datetime, within_s: float) -> float | None:
        reading = self.latest.get((kind, element))
        if reading is None or reading.fault:
            return None
        return reading.value if abs((now - reading.time).total_seconds()) <= within_s else None
