"""Market and supplier prices in JSON: aWATTar, Energy-Charts, Octopus, Nord Pool, and our own list."""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any

from connectors.errors import InputError
from connectors.payloads import to_number, to_time
from tariffs.price_list import PriceList, build_price_list
from tariffs.prices import Price
from tariffs.readers.areas import choose_area
from tariffs.readers.market_tables import read_market_records
from tariffs.readers.price_units import PriceUnit, read_price_unit
from tariffs.readers.terms import Terms

_OPEN_END = datetime(2199, 1, 1, tzinfo=UTC)
_LISTS = ("prices", "data", "results", "records", "multiAreaEntries", "multiIndexEntries")

Entry = dict[str, Any]


def read_feed(
    name: str, document: Any, terms: Terms, currency: str | None = None
) -> PriceList | None:
    """None if the document is none of these. Several replies may stand in a list."""
    pages = document if isinstance(document, list) else [document]
    if not pages or not all(isinstance(page, dict) for page in pages):
        return None
    if all("unix_seconds" in page and "price" in page for page in pages):
        return _energy_charts(name, pages)
    lists = [page[key] for page in pages for key in _LISTS if isinstance(page.get(key), list)]
    entries = [entry for each in lists for entry in each] if lists else pages
    if not entries:
        raise InputError(f"{name}: holds no prices. They may not be published yet.")
    if not all(isinstance(entry, dict) for entry in entries):
        return None
    if all("deliveryArea" in page and isinstance(page.get("prices"), list) for page in pages):
        return _nord_pool_v2(name, pages, terms)
    for mark, read in (
        ("price_per_kwh", _own),
        ("marketprice", _awattar),
        ("value_inc_vat", _octopus),
        ("value_exc_vat", _octopus),
        ("entryPerArea", _nord_pool),
    ):
        if any(mark in e for e in entries):
            return read(name, pages, entries, terms)
    return read_market_records(name, entries, terms, currency)


def _own(name: str, pages: list[Entry], entries: list[Entry], terms: Terms) -> PriceList:
    stated = [
        dict.fromkeys(str(each[key]) for each in (*pages, *entries) if each.get(key))
        for key in ("unit", "currency")
    ]
    if any(len(values) > 1 for values in stated):
        raise InputError(f"{name}: mixes currencies or units. Give all prices in one.")
    unit = _unit(name, ["price_per_kwh" + "".join(f" [{v}]" for each in stated for v in each)])

    def price(entry: Entry) -> Price:
        amount = to_number(_field(entry, "price_per_kwh"))
        return Price(*_span(entry, "start", "end"), amount * unit.scale)

    return build_price_list(name, _placed(name, entries, price), unit.currency, unit=unit.label)


def _awattar(name: str, pages: list[Entry], entries: list[Entry], terms: Terms) -> PriceList:
    unit = _unit(name, (entry.get("unit") or "EUR/MWh" for entry in entries))

    def price(entry: Entry) -> Price | None:
        if entry.get("marketprice") is None:
            return None
        span = _span(entry, "start_timestamp", "end_timestamp")
        return Price(*span, to_number(entry["marketprice"]) * unit.scale)

    return build_price_list(name, _placed(name, entries, price), unit.currency, unit=unit.label)


def _energy_charts(name: str, pages: list[Entry]) -> PriceList:
    """Two arrays side by side. Hours give way to quarters within a long reply."""
    unit, entries = _unit(name, (page.get("unit") or "EUR/MWh" for page in pages)), []
    for page in pages:
        times, prices = page["unix_seconds"], page["price"]
        if not (isinstance(times, list) and isinstance(prices, list) and len(times) == len(prices)):
            raise InputError(
                f"{name}: needs one price for each of unix_seconds. Download it again."
            )
        try:
            entries += [
                {"start": to_time(t), "price": p} for t, p in zip(times, prices, strict=True)
            ]
        except ValueError as error:
            raise InputError(f"{name}, unix_seconds: {error}. Download it again.") from None
    if not entries:
        raise InputError(f"{name}: holds no prices. They may not be published yet.")
    starts = sorted({entry["start"] for entry in entries})
    gaps = [b - a for a, b in pairwise(starts)]
    # The shorter of the gaps on either side, so that a missing entry stays a gap.
    lengths = {
        start: min([*gaps[max(n - 1, 0) : n + 1], timedelta(hours=1)])
        for n, start in enumerate(starts)
    }

    def price(entry: Entry) -> Price | None:
        if entry["price"] is None:
            return None
        start = entry["start"]
        return Price(start, start + lengths[start], to_number(entry["price"]) * unit.scale)

    return build_price_list(name, _placed(name, entries, price), unit.currency, unit=unit.label)


def _octopus(name: str, pages: list[Entry], entries: list[Entry], terms: Terms) -> PriceList:
    key, notes = "value_inc_vat" if terms.with_vat else "value_exc_vat", []
    if {"DIRECT_DEBIT"} < {str(entry.get("payment_method")) for entry in entries}:
        entries = [e for e in entries if e.get("payment_method") in (None, "DIRECT_DEBIT")]
        notes.append("the rates for direct debit are used")
    if all(page.get("next") for page in pages):
        notes.append("this is one page of several, so earlier prices are missing")

    unit = f"p/kWh, {'with' if terms.with_vat else 'without'} VAT"

    def price(entry: Entry) -> Price:
        end = _OPEN_END if entry.get("valid_to") is None else to_time(entry["valid_to"])
        return Price(to_time(_field(entry, "valid_from")), end, to_number(_field(entry, key)) / 100)

    return build_price_list(name, _placed(name, entries, price), "GBP", notes, unit)


def _nord_pool(name: str, pages: list[Entry], entries: list[Entry], terms: Terms) -> PriceList:
    by_area = [entry.get("entryPerArea") for entry in entries]
    area = _area(name, (key for each in by_area if isinstance(each, dict) for key in each), terms)
    if len(currencies := {str(page.get("currency") or "") for page in pages}) > 1:
        raise InputError(f"{name}: mixes currencies. Give all prices in one.")
    states = [s for p in pages if isinstance(p.get("areaStates"), list) for s in p["areaStates"]]
    is_preliminary = any(
        isinstance(s, dict) and s.get("state") == "Preliminary" and area in str(s.get("areas"))
        for s in states
    )

    def price(entry: Entry) -> Price | None:
        if not isinstance(prices := entry.get("entryPerArea"), dict) or prices.get(area) is None:
            return None
        return Price(*_span(entry, "deliveryStart", "deliveryEnd"), to_number(prices[area]) / 1000)

    notes = ["the prices are preliminary"] if is_preliminary else []
    currency = currencies.pop() or None
    unit = f"{currency or 'whole currency'}/MWh"
    return build_price_list(name, _placed(name, entries, price), currency, notes, unit)


def _nord_pool_v2(name: str, pages: list[Entry], terms: Terms) -> PriceList:
    """The Market Data API answers with a page for each area."""
    area = _area(name, (str(page["deliveryArea"]) for page in pages), terms)
    pages = [page for page in pages if str(page["deliveryArea"]) == area]
    unit = _unit(name, (f"{p.get('unit') or '/MWh'} {p.get('currency') or ''}" for p in pages))
    states = {str(page.get("status") or "Final") for page in pages} - {"Final"}

    def price(entry: Entry) -> Price | None:
        if entry.get("price") is None:
            return None
        span = _span(entry, "deliveryStart", "deliveryEnd")
        return Price(*span, to_number(entry["price"]) * unit.scale)

    placed = _placed(name, [entry for page in pages for entry in page["prices"]], price)
    notes = [f"the prices are {state[:40].lower()}" for state in sorted(states)]
    return build_price_list(name, placed, unit.currency, notes, unit.label)


def _area(name: str, areas: Iterable[str], terms: Terms) -> str:
    try:
        return choose_area(areas, terms.area)
    except ValueError as error:
        raise InputError(f"{name}: {error}{'' if str(error).endswith('?') else '.'}") from None


def _unit(name: str, stated: Iterable[object]) -> PriceUnit:
    """The one unit that all of these spell."""
    try:
        units = [read_price_unit(text) for text in dict.fromkeys(map(str, stated))]
    except ValueError as error:
        raise InputError(f"{name}: {error}.") from None
    if len({(unit.scale, unit.currency) for unit in units}) > 1:
        raise InputError(f"{name}: mixes currencies or units. Give all prices in one.")
    return units[0]


def _placed(
    name: str, entries: list[Entry], read: Callable[[Entry], Price | None]
) -> Iterator[tuple[str, Price]]:
    for number, entry in enumerate(entries, start=1):
        try:
            if (price := read(entry)) is not None:
                yield f"{name}, price {number}", price
        except ValueError as error:
            raise InputError(f"{name}, price {number}: {error}.") from None


def _span(entry: Entry, start: str, end: str) -> tuple[datetime, datetime]:
    return to_time(_field(entry, start)), to_time(_field(entry, end))


def _field(entry: Entry, key: str) -> Any:
    if entry.get(key) is None:
        raise ValueError(f'"{key}" is missing')
    return entry[key]
