"""The demand forecasts that the daemon has been sent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime

from scheduler_service.daemon.state.outlook.metered_demand import MeteredDemand
from scheduler_service.daemon.state.outlook.plausibility import forecast_doubt
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site

_MOST_FORECASTS = 1000


@dataclass(frozen=True)
class _Doubt:
    zone: str | None
    why: str
    until: datetime


class Forecasts:
    def __init__(self, writer: Writer) -> None:
        self._stored: Fact[list[Forecast]] = Fact(writer, "forecasts", list[Forecast], [])
        self._doubts: Fact[list[_Doubt]] = Fact(writer, "disbelieved_forecasts", list[_Doubt], [])

    def reconcile(self, site: Site, metered: Callable[[], MeteredDemand], now: datetime) -> None:
        """Forget the forecasts of zones that have gone, and judge the rest against this model."""
        self._doubts.set([d for d in self._doubts.value if d.zone is None or d.zone in site.zones])
        known = [f for f in self._stored.value if f.zone is None or f.zone in site.zones]
        measured = metered() if known else None
        self._stored.set([f for f in known if not self._is_doubted(site, f, measured, now)])

    def doubts(self, now: datetime) -> dict[str | None, str]:
        """By zone: why its latest forecast is disbelieved, until that would have ended."""
        return {doubt.zone: doubt.why for doubt in self._doubts.value if now < doubt.until}

    def add(self, site: Site, forecast: Forecast, metered: MeteredDemand, now: datetime) -> bool:
        """It replaces the zone's forecast from its start on. False if nothing changes."""
        self._doubts.set([doubt for doubt in self._doubts.value if doubt.zone != forecast.zone])
        if self._is_doubted(site, forecast, metered, now):
            return False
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

    def _is_doubted(
        self, site: Site, forecast: Forecast, metered: MeteredDemand | None, now: datetime
    ) -> bool:
        if why := forecast_doubt(site, forecast, metered, now):
            others = [doubt for doubt in self._doubts.value if doubt.zone != forecast.zone]
            self._doubts.set([*others, _Doubt(forecast.zone, why, forecast.end)])
        return why is not None
