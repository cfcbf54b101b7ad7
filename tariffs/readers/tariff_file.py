"""The project's own tariff file, in TOML."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from connectors.public_holidays import Holidays
from connectors.settings import KeyPath, Region, Seconds, SettingsFile, Table, Zone
from connectors.tables.dates import DateOrder
from connectors.times import DAY_S
from tariffs.calendar import BillingPeriod
from tariffs.prices import FlatPrice
from tariffs.readers.bands import Almanac, Band, HolidaysAs, Season, Times
from tariffs.readers.terms import Terms
from tariffs.tariff import NO_PRICES, DemandCharge, Tariff


def _window(seconds: int) -> int:
    if seconds < 60 or DAY_S % seconds:
        raise ValueError('should be a minute or more and divide a day, like "15min" or "30min"')
    return seconds


class _Layer(Table):
    name: str | None = None
    price_per_kwh: float | None = None
    bands: list[Band] | None = Field(None, min_length=1, max_length=500)
    prices: str | None = None
    holidays_as: HolidaysAs | None = None


class _DemandCharge(Times):
    price_per_kw: float = Field(ge=0)
    window_s: Annotated[Seconds, AfterValidator(_window)] = Field(900, alias="window")
    period: BillingPeriod = "month"
    above_kw: float = Field(0.0, ge=0)
    holidays_as: HolidaysAs | None = None


class _TariffFile(_Layer):
    currency: str | None = None
    timezone: Zone | None = None
    holidays: Region | None = None
    extra_holidays: list[date] = Field(default_factory=list)
    billing_day: int = Field(1, ge=1, le=28)
    live: bool = False
    price_factor: float = Field(1.0, gt=0)
    area: str | None = None
    with_vat: bool = True
    date_order: DateOrder | None = None
    seasons: dict[str, Season] = Field(default_factory=dict, max_length=24)
    layers: list[_Layer] = Field(default_factory=list, max_length=50)
    demand_charges: list[_DemandCharge] = Field(default_factory=list, max_length=50)


def read_tariff_file(
    file: SettingsFile, terms: Terms, read_prices: Callable[[Path, Terms], Tariff]
) -> Tariff:
    """`read_prices` opens the files that this one names."""
    given = file.parse(_TariffFile)
    terms = Terms(
        zone=given.timezone or terms.zone,
        date_order=given.date_order or terms.date_order,
        holidays=Holidays(given.holidays, frozenset(given.extra_holidays)),
        billing_day=given.billing_day,
        area=given.area or terms.area,
        with_vat=given.with_vat,
    )
    almanac = Almanac(file, terms.zone, given.seasons, terms.holidays)
    holidays_as = given.holidays_as or "sunday"

    def read_layer(keys: KeyPath, layer: _Layer, name: str) -> Tariff:
        stated = [k for k in ("price_per_kwh", "bands", "prices") if getattr(layer, k) is not None]
        if not stated and not keys and given.live:
            return Tariff(name, NO_PRICES)
        if len(stated) != 1:
            what = "a layer" if keys else "the energy price, at the top of the file,"
            raise file.error(keys, f"{what} needs exactly one of price_per_kwh, bands and prices")
        rule = layer.holidays_as or holidays_as
        if layer.bands is not None:
            return Tariff(name, almanac.time_of_use(name, (*keys, "bands"), layer.bands, rule))
        if layer.prices is None:
            return Tariff(name, FlatPrice(name, layer.price_per_kwh or 0))
        own_terms = terms if rule == "sunday" else replace(terms, holidays=Holidays())
        return read_prices(file.existing((*keys, "prices"), layer.prices), own_terms)

    parts = [read_layer((), given, "energy")]
    for n, layer in enumerate(given.layers):
        parts.append(read_layer(("layers", n), layer, layer.name or f"layer {n + 1}"))
    currencies = list(dict.fromkeys(filter(None, [given.currency, *(p.currency for p in parts)])))
    if len({currency.upper() for currency in currencies}) > 1:
        problem = f"the prices are in {' and '.join(currencies)}. Give them all in one currency"
        raise file.error(("currency",), problem)
    charges = [charge for part in parts for charge in part.demand_charges]
    for n, charge in enumerate(given.demand_charges):
        keys, name = ("demand_charges", n), charge.name or f"demand charge {n + 1}"
        if any(known.name == name for known in charges):
            raise file.error((*keys, "name"), f"{name!r} stands twice. Give each its own name")
        applies = almanac.period(keys, charge, charge.holidays_as or holidays_as)
        billing = (charge.period, given.billing_day, charge.above_kw)
        charges.append(DemandCharge(name, charge.price_per_kw, charge.window_s, applies, *billing))
    return Tariff(
        name=given.name or str(file.path),
        energy=parts[0].energy,
        currency=currencies[0] if currencies else None,
        energy_factor=given.price_factor,
        layers=tuple(part.energy for part in parts[1:]),
        demand_charges=tuple(charges),
        is_live=given.live,
        zone=given.timezone,
        area=terms.area,
        with_vat=given.with_vat,
        valid_from=max(filter(None, (part.valid_from for part in parts)), default=None),
        valid_until=min(filter(None, (part.valid_until for part in parts)), default=None),
        notes=tuple(note for part in parts for note in part.notes),
        files=(file.path, *(path for part in parts for path in part.files)),
        energy_tiers=(
            *(replace(t, factor=t.factor * given.price_factor) for t in parts[0].energy_tiers),
            *(tiers for part in parts[1:] for tiers in part.energy_tiers),
        ),
    )
