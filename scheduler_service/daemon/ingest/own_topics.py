"""Decode messages on the daemon's own topics. A malformed one raises ValueError."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from connectors.errors import InputError
from connectors.mqtt import Message
from connectors.payloads import (
    brief,
    decode_json,
    decode_object,
    decode_text,
    to_number,
    to_time,
)
from connectors.times import WEEK_S
from scheduler_service.daemon.ingest.commands import decode_command
from scheduler_service.daemon.ingest.inputs import (
    MAX_SERIES_LENGTH,
    Input,
)
from scheduler_service.daemon.ingest.names import known_name, own_sensor
from scheduler_service.daemon.ingest.quality import judge_record
from scheduler_service.daemon.ingest.records import read_records
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import KINDS, public_kind
from tariffs.price_list import PriceList
from tariffs.readers.files import read_document
from tariffs.readers.terms import Terms

LIVE_PRICES = "in/prices"
_MOST_DEMAND_FACTOR = 1000
_FORECAST_KEYS = ("start", "step_s", "demand_lps", "multiplier")
_RATE_LASTS = timedelta(days=31)  # of a whole tariff that is sent as prices


def decode(
    site: Site,
    route: str,
    message: Message,
    now: datetime,
    note_ignored: Callable[[Iterable[str]], None] = lambda keys: None,
) -> Input | None:
    """`route` is the topic below the site's prefix. None for a message to pass over."""
    match route.split("/", 2):
        case ["cmd", *names]:
            return (
                None
                if message.retained
                else decode_command(site, "/".join(names), message.payload, now)
            )
        case ["in", *_] if not message.payload:
            return None  # somebody cleared a retained message
        case ["in", "prices"]:
            return _prices(site, message.payload, now)
        case ["in", "forecast", *zone]:
            name = known_name("zone", zone[0], site.zones) if zone else None
            document = decode_object(message.payload)
            note_ignored(key for key in document if key not in _FORECAST_KEYS)
            return _forecast(name, document, now)
        case ["in", kind, element] if kind in KINDS and kind == public_kind(kind):
            sensor = own_sensor(site, kind, element)
            (described,) = read_records("plain", message.payload, sensor.paths)
            note_ignored(described.ignored_keys)
            return judge_record(site, sensor, described, now, message.retained)
    raise ValueError("this is not one of the daemon's topics")


def _field(document: Any, key: str) -> Any:
    if not isinstance(document, dict) or document.get(key) is None:
        raise ValueError(f'"{key}" is missing')
    return document[key]


def _series(document: dict[str, Any], key: str) -> list[Any]:
    values = _field(document, key)
    if not isinstance(values, list) or not 0 < len(values) <= MAX_SERIES_LENGTH:
        raise ValueError(f'"{key}" should be a list of 1 to {MAX_SERIES_LENGTH} entries')
    return values


def _forecast(zone: str | None, document: dict[str, Any], now: datetime) -> Forecast:
    keys = [key for key in ("demand_lps", "multiplier") if document.get(key) is not None]
    if len(keys) != 1:
        raise ValueError('a forecast has either "demand_lps" or "multiplier"')
    is_flow = keys[0] == "demand_lps"
    values = tuple(to_number(v) * (1e-3 if is_flow else 1) for v in _series(document, keys[0]))
    if min(values) < 0 or max(values) > _MOST_DEMAND_FACTOR:
        raise ValueError("a demand is negative or absurdly large")
    if not 60 <= (step_s := to_number(_field(document, "step_s"))) <= WEEK_S:
        raise ValueError('"step_s" should lie between a minute and a week')
    forecast = Forecast(zone, to_time(_field(document, "start")), step_s, values, is_flow)
    if forecast.end <= now:
        raise ValueError("the forecast is already over")
    return forecast


def _prices(site: Site, payload: bytes, now: datetime) -> PriceList:
    takers = [pump.tariff for pump in site.pumps.values() if pump.tariff.is_live]
    if not takers:
        raise ValueError("no tariff of this site takes live prices; set live = true in one")
    text = decode_text(payload)
    if not text.startswith("<"):
        decode_json(payload)  # for its limits
    terms = Terms(site.zone, area=takers[0].area, with_vat=takers[0].with_vat)
    try:
        tariff = read_document(LIVE_PRICES, text, terms)
    except InputError as error:
        raise ValueError(str(error)[:400]) from None
    if tariff.currency and site.currency and tariff.currency.upper() != site.currency.upper():
        raise ValueError(
            f"the prices are in {brief(tariff.currency)}, the site's in {site.currency}"
        )
    if isinstance(tariff.energy, PriceList):
        if len(tariff.energy.entries) > MAX_SERIES_LENGTH:
            raise ValueError(f"there are over {MAX_SERIES_LENGTH} prices")
        return replace(tariff.energy, notes=tuple(tariff.caveats(now, now)))
    notes = tariff.caveats(now, now)
    if tariff.demand_charges:
        notes.append(
            f"Demand charges on {LIVE_PRICES} are not billed. Make that rate the site's tariff."
        )
    entries = tariff.energy.prices(now - timedelta(days=1), now + _RATE_LASTS)
    return PriceList(LIVE_PRICES, tuple(entries), tariff.currency, tuple(notes))
