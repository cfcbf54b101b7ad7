"""Decode messages on the daemon's own topics. A malformed one raises ValueError."""

import math
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, cast
from urllib.parse import unquote

from connectors.errors import InputError, suggest
from connectors.formats import decode_records
from connectors.mqtt import Message
from connectors.payloads import (
    brief,
    decode_json,
    decode_object,
    decode_text,
    make_sample,
    to_number,
    to_time,
)
from connectors.times import WEEK_S, parse_duration_s
from scheduler_service.calibration.measurements import Point
from scheduler_service.daemon.ingest.inputs import (
    BadCommand,
    CalibrateCommand,
    Command,
    CommandId,
    Input,
    OutageCommand,
    PlanCommand,
    RollbackCommand,
)
from scheduler_service.daemon.ingest.quality import judge
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site, Window
from scheduler_service.site.sensors import HYDRAULIC_KINDS, KINDS, Kind, Sensor, elements
from tariffs.price_list import PriceList
from tariffs.readers.files import read_document
from tariffs.readers.terms import Terms

LIVE_PRICES = "in/prices"
MAX_SERIES_LENGTH = 10_000
_MOST_DEMAND_FACTOR = 1000
_OPEN_ENDED = timedelta(days=3650)
_RATE_LASTS = timedelta(days=31)  # of a whole tariff that is sent as prices
_MAX_ID_LENGTH = 200


def decode(site: Site, route: str, message: Message, now: datetime) -> Input | None:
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
            name = _known("zone", zone[0], site.zones) if zone else None
            return _forecast(name, decode_object(message.payload), now)
        case ["in", kind, element] if kind in KINDS:
            sensor = _native_sensor(site, kind, element)
            (record,) = decode_records("plain", message.payload, sensor.paths)
            return judge(site, sensor, record.sample(), now, message.retained)
    raise ValueError("this is not one of the daemon's topics")


def decode_command(site: Site, name: str, payload: bytes, now: datetime) -> Command:
    command_id: CommandId = None
    try:
        document = decode_object(payload) if payload.strip() else {}
        command_id = _command_id(document.get("id"))
        if name == "plan":
            return PlanCommand(command_id)
        if name == "outage":
            return _outage(site, command_id, document, now)
        if name == "calibrate":
            return CalibrateCommand(command_id, _given_readings(site, document, now))
        if name == "rollback":
            _check_keys(document, "a rollback", ("id", "version"))
            if (version := document.get("version")) is not None and type(version) is not int:
                raise ValueError('"version" should be a whole number')
            return RollbackCommand(command_id, version)
        raise ValueError(
            f"there is no command {brief(name)}; use plan, outage, calibrate or rollback"
        )
    except ValueError as error:
        raise BadCommand(name[:_MAX_ID_LENGTH], command_id, str(error)) from None


def _command_id(given: Any) -> CommandId:
    is_plain = isinstance(given, str | int) or (isinstance(given, float) and math.isfinite(given))
    if given is None or (is_plain and len(str(given)) <= _MAX_ID_LENGTH):
        return cast(CommandId, given)
    raise ValueError(f"an id is a number or text of up to {_MAX_ID_LENGTH} characters")


def _known(noun: str, name: str, known: Collection[str]) -> str:
    for spelling in (unquote(name), name):
        if spelling in known:
            return spelling
    hint = suggest(name[:100], known) if len(known) < 200 else ""
    raise ValueError(f"there is no {noun} {brief(name)}. {hint}".rstrip(". "))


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


def _check_keys(document: dict[str, Any], noun: str, keys: Collection[str]) -> None:
    if unknown := [key for key in document if key not in keys]:
        raise ValueError(
            f"{brief(unknown[0])} is not a key of {noun}. {suggest(unknown[0][:50], keys)}"
        )


def _given_readings(site: Site, document: dict[str, Any], now: datetime) -> tuple[Point, ...]:
    """The command is itself one set of readings, and may list more under "readings"."""
    tables = {f"{kind}s": kind for kind in HYDRAULIC_KINDS}
    _check_keys(document, "a calibration", ("id", "time", "readings", *tables))
    listed = _series(document, "readings") if "readings" in document else []
    points: list[Point] = []
    for entry in (document, *listed):
        if entry is not document:
            _field(entry, "time")
            _check_keys(entry, "a set of readings", ("time", *tables))
        for key in tables.keys() & entry.keys():
            if not isinstance(entry[key], dict):
                raise ValueError(f'"{key}" should give a value for each id, like {{"J4": 31.5}}')
            for element, value in entry[key].items():
                sensor = _native_sensor(site, tables[key], element)
                read = judge(site, sensor, make_sample(value, entry.get("time"), None), now, False)
                if read.fault is not None or read.value is None:
                    raise ValueError(f"{read.kind}:{read.element} {read.fault}")
                points.append((read.kind, read.element, read.time, read.value))
    return tuple(points)


def _native_sensor(site: Site, kind: Kind, element: str) -> Sensor:
    noun, known = elements(site.network, kind, site.meters)
    return Sensor(kind, _known(noun, element, known), gain=1e-3 if kind == "flow" else 1.0)


def _outage(
    site: Site, command_id: CommandId, document: dict[str, Any], now: datetime
) -> OutageCommand:
    _check_keys(
        document, "an outage", ("id", "pump", "start", "end", "duration", "clear", "reason")
    )
    pump = _known("scheduled pump", str(_field(document, "pump")), site.scheduled_pumps)
    if not isinstance(clear := document.get("clear", False), bool):
        raise ValueError('"clear" should be true or false')
    if clear:
        return OutageCommand(command_id, pump, None)
    start = now if document.get("start") is None else to_time(document["start"])
    end = start + _OPEN_ENDED if document.get("end") is None else to_time(document["end"])
    if document.get("duration") is not None:
        lasts_s = min(parse_duration_s(document["duration"]), _OPEN_ENDED.total_seconds())
        end = min(end, start + timedelta(seconds=lasts_s))
    if end <= max(start, now):
        raise ValueError("the outage should end after its start, and in the future")
    return OutageCommand(command_id, pump, Window(start, end))
