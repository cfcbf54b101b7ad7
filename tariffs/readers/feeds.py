"""Market and supplier prices in JSON: aWATTar, Octopus, Nord Pool, and the project's own list."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

from connectors.errors import InputError, list_some, suggest
from connectors.payloads import to_number, to_time
from tariffs.price_list import PriceList, build_price_list
from tariffs.prices import Price
from tariffs.readers.price_units import parse_price_unit
from tariffs.readers.terms import Terms

_OPEN_END = datetime(2199, 1, 1, tzinfo=UTC)
_LISTS = ("prices", "data", "results", "multiAreaEntries", "multiIndexEntries")

Entry = dict[str, Any]


def read_feed(name: str, document: Any, terms: Terms) -> PriceList | None:
    """None if the document is none of these. Several replies may stand in a list."""
    pages = document if isinstance(document, list) else [document]
    if not pages or not all(isinstance(page, dict) for page in pages):
        return None
    lists = [page[key] for page in pages for key in _LISTS if isinstance(page.get(key), list)]
    entries = [entry for each in lists for entry in each] if lists else pages
    if not entries:
        raise InputError(f"{name}: holds no prices. They may not be published yet.")
    for mark, read in (
        ("price_per_kwh", _own),
        ("marketprice", _awattar),
        ("value_inc_vat", _octopus),
        ("value_exc_vat", _octopus),
        ("entryPerArea", _nord_pool),
    ):
        if all(isinstance(entry, dict) for entry in entries) and any(mark in e for e in entries):
            return read(name, pages, entries, terms)
    return None


def _own(name: str, pages: list[Entry], entries: list[Entry], terms: Terms) -> PriceList:
    def price(entry: Entry) -> Price:
        return Price(*_span(entry, "start", "end"), to_number(_field(entry, "price_per_kwh")))

    return build_price_list(name, _placed(name, entries, price))


def _awattar(name: str, pages: list[Entry], entries: list[Entry], terms: Terms) -> PriceList:
    currencies = set()

    def price(entry: Entry) -> Price | None:
        scale, currency = parse_price_unit(str(entry.get("unit") or "EUR/MWh"))
        currencies.add(currency)
        if entry.get("marketprice") is None:
            return None
        span = _span(entry, "start_timestamp", "end_timestamp")
        return Price(*span, to_number(entry["marketprice"]) * scale)

    placed = list(_placed(name, entries, price))
    if len(currencies) > 1:
        raise InputError(f"{name}: mixes currencies. Give all prices in one.")
    return build_price_list(name, placed, currencies.pop())


def _octopus(name: str, pages: list[Entry], entries: list[Entry], terms: Terms) -> PriceList:
    key, notes = "value_inc_vat" if terms.with_vat else "value_exc_vat", []
    if {"DIRECT_DEBIT"} < {str(entry.get("payment_method")) for entry in entries}:
        entries = [e for e in entries if e.get("payment_method") in (None, "DIRECT_DEBIT")]
        notes.append("the rates for direct debit are used")
    if all(page.get("next") for page in pages):
        notes.append("this is one page of several, so earlier prices are missing")

    def price(entry: Entry) -> Price:
        end = _OPEN_END if entry.get("valid_to") is None else to_time(entry["valid_to"])
        return Price(to_time(_field(entry, "valid_from")), end, to_number(_field(entry, key)) / 100)

    return build_price_list(name, _placed(name, entries, price), "GBP", notes)


def _nord_pool(name: str, pages: list[Entry], entries: list[Entry], terms: Terms) -> PriceList:
    by_area = [entry.get("entryPerArea") for entry in entries]
    areas = {key.upper(): key for each in by_area if isinstance(each, dict) for key in each}
    if terms.area is None and len(areas) != 1:
        raise InputError(
            f"{name}: has prices for {list_some(areas, 12) or 'no area'}. Choose one with area, "
            "in the site file or a tariff file."
        )
    if (
        area := areas.get(terms.area.upper()) if terms.area else next(iter(areas.values()))
    ) is None:
        raise InputError(f"{name}: has no area {terms.area!r}. {suggest(terms.area or '', areas)}")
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
    return build_price_list(name, _placed(name, entries, price), currencies.pop() or None, notes)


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
