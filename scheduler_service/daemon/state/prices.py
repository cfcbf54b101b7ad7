"""The prices that the daemon has been sent, and those that its price files held before."""

from dataclasses import replace
from datetime import datetime, timedelta

from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.site.model import Site
from tariffs.coverage import known_prices
from tariffs.price_list import PriceList

_KEPT = timedelta(days=8)  # the "previous day" fallback looks back a week
_MOST_PRICES = 20_000


class Prices:
    def __init__(self, writer: Writer) -> None:
        self._live: Fact[PriceList | None] = Fact(writer, "prices", PriceList | None, None)
        self._by_file: Fact[dict[str, PriceList]] = Fact(
            writer, "earlier_prices", dict[str, PriceList], {}
        )

    @property
    def live(self) -> PriceList | None:
        return self._live.value

    @property
    def by_file(self) -> dict[str, PriceList]:
        return self._by_file.value

    def reconcile(self, site: Site, now: datetime) -> None:
        """Copy the site's price files, which may be overwritten with tomorrow's prices alone."""
        sources = {pump.tariff.energy.name: pump.tariff.energy for pump in site.pumps.values()}
        merged = (
            _laid_over(source, self.by_file.get(name), now)
            for name, source in sources.items()
            if isinstance(source, PriceList) and source.entries
        )
        self._by_file.set({prices.name: prices for prices in merged if prices})

    def add(self, prices: PriceList, now: datetime) -> bool:
        """Lay new prices over the old. False if nothing changes for the week ahead."""
        old = self.live
        self._live.set(_laid_over(prices, old, now))
        upcoming = [each.prices(now, now + _KEPT) if each else [] for each in (old, self.live)]
        return upcoming[0] != upcoming[1]


def _laid_over(new: PriceList, old: PriceList | None, now: datetime) -> PriceList | None:
    layers = [new] if old is None else [new, old]
    entries = known_prices(layers, now - _KEPT, now + 4 * _KEPT)[:_MOST_PRICES]
    return replace(new, entries=tuple(entries)) if entries else None
