"""The prices that the daemon has been sent, and those that its price files held before."""

from dataclasses import replace
from datetime import datetime, timedelta

from scheduler_service.daemon.state.outlook.plausibility import price_doubt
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
        self._doubt: Fact[tuple[str, datetime] | None] = Fact(
            writer, "disbelieved_prices", tuple[str, datetime] | None, None
        )

    @property
    def live(self) -> PriceList | None:
        return self._live.value

    @property
    def by_file(self) -> dict[str, PriceList]:
        return self._by_file.value

    def reconcile(self, site: Site, now: datetime) -> None:
        """Copy the site's price files, which may be overwritten with tomorrow's prices alone."""
        theirs, ours = self.live and self.live.currency, site.currency
        if theirs and ours and theirs.upper() != ours.upper():
            self._live.set(None)
        sources = {pump.tariff.energy.name: pump.tariff.energy for pump in site.pumps.values()}
        merged = (
            _laid_over(source, self.by_file.get(name), now)
            for name, source in sources.items()
            if isinstance(source, PriceList) and source.entries
        )
        self._by_file.set({prices.name: prices for prices in merged if prices})

    def doubt(self, now: datetime) -> str | None:
        """Why the latest prices are disbelieved, until they would have ended."""
        doubt = self._doubt.value
        return doubt[0] if doubt and now < doubt[1] else None

    def file_doubt(self, site: Site, now: datetime) -> str | None:
        """Why the site's price files, just read again, cannot be right."""
        for source in {pump.tariff.energy for pump in site.pumps.values()}:
            if isinstance(source, PriceList) and (earlier := self.by_file.get(source.name)):
                known = earlier.prices(now - _KEPT, now + _KEPT)
                changed = [p for p in source.prices(now - _KEPT, now + _KEPT) if p not in known]
                if doubt := price_doubt(changed, known):
                    return f"{source.name}: {doubt}"
        return None

    def add(self, site: Site, prices: PriceList, now: datetime) -> bool:
        """Lay new prices over the old. False if nothing changes for the week ahead."""
        old = self.live
        own = [pump.tariff.energy for pump in site.pumps.values() if pump.tariff.is_live][:1]
        history = known_prices([*filter(None, [old]), *own], now - _KEPT, now + timedelta(days=1))
        doubt = price_doubt(prices.entries, history)
        self._doubt.set((doubt, prices.entries[-1].end) if doubt else None)
        if doubt:
            return False
        self._live.set(_laid_over(prices, old, now))
        upcoming = [each.prices(now, now + _KEPT) if each else [] for each in (old, self.live)]
        return upcoming[0] != upcoming[1]


def _laid_over(new: PriceList, old: PriceList | None, now: datetime) -> PriceList | None:
    layers = [new] if old is None else [new, old]
    entries = known_prices(layers, now - _KEPT, now + 4 * _KEPT)[:_MOST_PRICES]
    return replace(new, entries=tuple(entries)) if entries else None
