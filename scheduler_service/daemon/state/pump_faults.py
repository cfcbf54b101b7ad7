"""Notice pumps that do not follow their advice."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from scheduler_service.site.model import Site, Window

_RETRY_AFTER = timedelta(hours=2)


@dataclass(frozen=True)
class PumpFault:
    """The pump is planned as it is, for this long."""

    running: bool
    window: Window


class PumpFaults:
    def __init__(self) -> None:
        self.by_pump: dict[str, PumpFault] = {}
        self._differing_since: dict[str, datetime] = {}

    def reconcile(self, site: Site) -> None:
        scheduled = site.scheduled_pumps
        self.by_pump = {pump: fault for pump, fault in self.by_pump.items() if pump in scheduled}

    def watch(
        self, site: Site, pump: str, advised: bool | None, measured: bool | None, now: datetime
    ) -> bool:
        """True at the moment that the pump is judged not to follow its advice."""
        fault = self.by_pump.get(pump)
        if fault and (now >= fault.window.end or measured == (not fault.running)):
            del self.by_pump[pump]
        if measured is None or advised is None or measured == advised or pump in self.by_pump:
            self._differing_since.pop(pump, None)
            return False
        since = self._differing_since.setdefault(pump, now)
        if (now - since).total_seconds() < site.service.follow_within_s:
            return False
        # One that runs unbidden is most often the level backstop, which soon lets go.
        lasts = timedelta(seconds=site.planning.step_s / 2) if measured else _RETRY_AFTER
        self.by_pump[pump] = PumpFault(measured, Window(now, now + lasts))
        return True
