"""The demand forecasts that the daemon has been sent."""

from dataclasses import replace
from datetime import datetime

from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site

_MOST_FORECASTS = 1000


class Forecasts:
    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[list[Forecast]] = Fact(writer, "forecasts", list[Forecast], [])

    def reconcile(self, site: Site) -> None:
        """Forget the forecasts of zones that the site no longer has."""
        self._stored.set([f for f in self._stored.value if f.zone is None or f.zone in site.zones])

    def add(self, forecast: Forecast, now: datetime) -> bool:
        """It replaces the zone's forecast from its start on. False if nothing changes."""
        if forecast in self._stored.value:
            return False
        kept = []
        for known in self._stored.value:
            if known.zone == forecast.zone:
                steps = int((forecast.start - known.start).total_seconds() // known.step_s)
                known = replace(known, values=known.values[: max(0, steps)])
            kept += [known] if known.values and known.end > now else []
        self._stored.set([*kept, forecast][-_MOST_FORECASTS:])
        return True

    def current(self, now: datetime) -> list[Forecast]:
        return [forecast for forecast in self._stored.value if forecast.end > now]
