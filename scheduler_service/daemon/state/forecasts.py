"""What the daemon has been told about the future: forecasts, prices and outages."""

from dataclasses import replace
from datetime import datetime, timedelta

from pydantic import BaseModel, Field

from scheduler_service.daemon.state.end_levels import Anchor
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site, Window
from tariffs.coverage import known_prices
from tariffs.price_list import PriceList

_PRICES_KEPT = timedelta(days=8)  # the "previous day" fallback looks back a week
_MOST_FORECASTS = 1000
_MOST_PRICES = 20_000
MAX_OUTAGES_PER_PUMP = 100


class Outlook(BaseModel):
    """Stored as it stands, so fields may be added but never changed."""

    forecasts: list[Forecast] = Field(default_factory=list)
    prices: PriceList | None = None
    earlier_prices: dict[str, PriceList] = Field(default_factory=dict)  # by file
    outages: dict[str, list[Window]] = Field(default_factory=dict)
    end_levels_m: dict[str, float] = Field(default_factory=dict)
    anchors: dict[str, Anchor] = Field(default_factory=dict)
    link_states: dict[str, str] = Field(default_factory=dict)

    def add_forecast(self, forecast: Forecast, now: datetime) -> bool:
        """It replaces the zone's forecast from its start on. False if nothing changes."""
        if forecast in self.forecasts:
            return False
        kept = []
        for known in self.forecasts:
            if known.zone == forecast.zone:
                steps = int((forecast.start - known.start).total_seconds() // known.step_s)
                known = replace(known, values=known.values[: max(0, steps)])
            kept += [known] if known.values and known.end > now else []
        self.forecasts = [*kept, forecast][-_MOST_FORECASTS:]
        return True

    def add_prices(self, prices: PriceList, now: datetime) -> bool:
        """Lay new prices over the old. False if nothing changes for the week ahead."""
        old = self.prices
        self.prices = _laid_over(prices, old, now)
        upcoming = [
            each.prices(now, now + _PRICES_KEPT) if each else [] for each in (old, self.prices)
        ]
        return upcoming[0] != upcoming[1]

    def keep_file_prices(self, site: Site, now: datetime) -> None:
        """A file that is overwritten with tomorrow's prices must not take today's with it."""
        sources = {pump.tariff.energy.name: pump.tariff.energy for pump in site.pumps.values()}
        merged = (
            _laid_over(source, self.earlier_prices.get(name), now)
            for name, source in sources.items()
            if isinstance(source, PriceList) and source.entries
        )
        self.earlier_prices = {prices.name: prices for prices in merged if prices}

    def set_outage(self, pump: str, window: Window | None, now: datetime) -> None:
        """Add an outage; None clears all of the pump's."""
        windows = [
            known for known in self.outages.get(pump, []) if known.end > now - timedelta(days=1)
        ]
        if window is not None and window not in windows:
            if len(windows) >= MAX_OUTAGES_PER_PUMP:
                raise ValueError(
                    f"pump {pump} already has {len(windows)} outages; clear them first"
                )
            windows.append(window)
        self.outages[pump] = [] if window is None else windows

    def is_out(self, pump: str, now: datetime) -> bool:
        return any(window.start <= now < window.end for window in self.outages.get(pump, []))

    def current_forecasts(self, site: Site, now: datetime) -> list[Forecast]:
        known = (f for f in self.forecasts if f.zone is None or f.zone in site.zones)
        return [forecast for forecast in known if forecast.end > now]


def _laid_over(new: PriceList, old: PriceList | None, now: datetime) -> PriceList | None:
    layers = [new] if old is None else [new, old]
    entries = known_prices(layers, now - _PRICES_KEPT, now + 4 * _PRICES_KEPT)[:_MOST_PRICES]
    return replace(new, entries=tuple(entries)) if entries else None
