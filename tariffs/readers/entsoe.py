"""Day-ahead prices from the ENTSO-E Transparency Platform (document A44)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from connectors.errors import InputError, list_some, suggest
from connectors.payloads import to_number
from connectors.times import parse_timestamp
from tariffs.price_list import PriceList, build_price_list
from tariffs.prices import Price
from tariffs.readers.price_units import parse_price_unit
from tariffs.readers.terms import Terms

_DAY_AHEAD = "A01"
_EVERY_POINT_LISTED = "A01"  # under A03, a point that repeats the one before is left out


@dataclass(frozen=True)
class _Period:
    sequence: int
    start: datetime
    end: datetime
    prices: tuple[Price, ...]


def read_entsoe(name: str, text: str, terms: Terms) -> PriceList:
    """Of periods that overlap, the first auction's counts, or else the first in the file."""
    root = _parse(name, text)
    if not (series := root.findall("{*}TimeSeries")):
        reason = root.findtext("{*}Reason/{*}text", "").strip()[:300]
        raise InputError(
            f"{name}: holds no ENTSO-E prices{f' ({reason})' if reason else ''}. "
            "Request document type A44 for a day that is published."
        )
    series = [
        s for s in series if _text(s, "contract_MarketAgreement.type") in (_DAY_AHEAD, "")
    ] or series
    areas = sorted({_text(each, "in_Domain.mRID") for each in series})
    if len(areas) > 1:
        if terms.area not in areas:
            hint = suggest(terms.area, areas) if terms.area else "Choose one with area."
            raise InputError(f"{name}: has prices for {list_some(areas)}. {hint}")
        series = [each for each in series if _text(each, "in_Domain.mRID") == terms.area]
    currency = _text(series[0], "currency_Unit.name")
    periods = []
    for number, each in enumerate(series, start=1):
        try:
            periods += list(_periods(each)) if _text(each, "currency_Unit.name") == currency else []
        except (ValueError, OverflowError) as error:
            raise InputError(f"{name}, TimeSeries {number}: {error}.") from None
    kept: list[_Period] = []
    notes = set()
    for period in sorted(periods, key=lambda period: period.sequence):
        rivals = [k for k in kept if k.start < period.end and period.start < k.end]
        if not rivals:
            kept.append(period)
            if period.sequence > 1:
                notes.add("the first auction's prices are missing for a day, so another's are used")
        elif rivals[0].sequence == period.sequence and rivals[0] != period:
            notes.add("two series cover the same hours, and the first in the file is used")
    placed = ((name, price) for period in kept for price in period.prices)
    energy = _text(series[0], "price_Measure_Unit.name").replace("WH", "Wh") or "MWh"
    unit = f"{currency or 'whole currency'}/{energy}"
    return build_price_list(name, placed, currency or None, sorted(notes), unit)


def _parse(name: str, text: str) -> Element:
    try:
        # The text is decoded already, whatever its declaration says.
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text), forbid_dtd=True)
    except ParseError as error:
        raise InputError(f"{name}: is not valid XML ({error}). Download it again.") from None
    except ValueError:
        raise InputError(f"{name}: has a DOCTYPE, which no ENTSO-E document has.") from None


def _text(element: Element, path: str) -> str:
    return element.findtext("/".join(f"{{*}}{part}" for part in path.split("/")), "").strip()


def _periods(series: Element) -> Iterator[_Period]:
    scale, _ = parse_price_unit(f"/{_text(series, 'price_Measure_Unit.name') or 'MWh'}")
    sequence = int(_text(series, "classificationSequence_AttributeInstanceComponent.position") or 1)
    fills_forward = _text(series, "curveType") != _EVERY_POINT_LISTED
    for period in series.findall("{*}Period"):
        start, end = (
            parse_timestamp(_text(period, f"timeInterval/{e}"), None) for e in ("start", "end")
        )
        if not (found := re.fullmatch(r"PT([1-9]\d*)([MH])", _text(period, "resolution"))):
            raise ValueError(f"the resolution {_text(period, 'resolution')!r} is not like PT15M")
        step = timedelta(minutes=int(found[1]) * (60 if found[2] == "H" else 1))
        points = sorted(
            (start + (int(_text(p, "position")) - 1) * step, to_number(_text(p, "price.amount")))
            for p in period.findall("{*}Point")
        )
        if points and not (start <= points[0][0] and points[-1][0] < end):
            raise ValueError("a point lies outside its period")
        prices = (
            Price(since, until if fills_forward else since + step, amount * scale)
            for (since, amount), (until, _) in pairwise([*points, (end, 0.0)])
        )
        if points:
            yield _Period(sequence, start, end, tuple(prices))
