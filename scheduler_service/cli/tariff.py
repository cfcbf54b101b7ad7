"""`tariff`: a day's prices, to check against the bill."""

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from connectors.errors import InputError
from connectors.text import read_text
from connectors.times import format_duration, format_utc, parse_zone
from scheduler_service.cli import options

if TYPE_CHECKING:
    from scheduler_service.site.model import Site
    from tariffs.coverage import Fallback
    from tariffs.tariff import Tariff


def tariff(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="A site, a model, or a tariff or price file.")
    ],
    day: Annotated[
        str | None,
        typer.Option(
            "--date", "--day", metavar="YYYY-MM-DD", help="Default: today, or a price file's first."
        ),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Default: the file's own, or else UTC.")
    ] = None,
    area: Annotated[
        str | None, typer.Option(metavar="NAME", help="Where a market's file has several.")
    ] = None,
    date_order: options.DateOrder = None,
    csv_path: Annotated[
        Path | None, options.file("--csv", "Write the totals as a price file instead.")
    ] = None,
) -> None:
    """Print the prices for a day, layer by layer, with the demand charges."""
    from connectors.tables.export import format_csv
    from scheduler_service.cli.terminal import show
    from tariffs.readers.files import read_tariff
    from tariffs.readers.terms import Terms

    given_zone = options.parsed("--timezone", parse_zone, timezone)
    wanted = options.parsed("--date", _parse_day, day)
    fallback: Fallback = None
    if site := _site(path):
        zone, fallback = given_zone or site.zone, site.fallback_price
        tariffs = list(dict.fromkeys(pump.tariff for pump in site.pumps.values()))
        if not tariffs:
            raise InputError(f"{path}: has no pumps, and so no prices. Name a tariff file.")
    else:
        terms = Terms(given_zone or ZoneInfo("UTC"), options.date_order(date_order), area=area)
        tariffs = [read_tariff(path, terms)]
        zone = given_zone or tariffs[0].zone or terms.zone
    options.check_outputs([csv_path], [*(file for each in tariffs for file in each.files), path])
    if csv_path and len(tariffs) > 1:
        raise InputError(f"{path}: has several tariffs. For --csv, name one tariff file.")
    for each in tariffs:
        start, end = _span(each, zone, wanted, fallback)
        if site is None and (known := _known_part(each, start, end)) != (start, end):
            start, end = known
            since, until = (f"{moment.astimezone(zone):%H:%M}" for moment in known)
            note = (
                f"on this day it has prices only from {since} to {until.replace('00:00', '24:00')}"
            )
            each = replace(each, notes=(*each.notes, note))
        if csv_path is None:
            pumps = [n for n, pump in site.pumps.items() if pump.tariff is each] if site else []
            show(_lines(each, pumps, zone, start, end, fallback))
            continue
        prices = each.priced(start, end, fallback).prices
        for caveat in each.caveats(start, end):
            print(f"Warning: {caveat}", file=sys.stderr)
        rows = ([format_utc(p.start), format_utc(p.end), round(p.per_kwh, 10)] for p in prices)
        options.write_output(csv_path, format_csv([["start", "end", "price_per_kwh"], *rows]))


def _parse_day(text: str) -> date:
    try:
        if 1970 < (day := date.fromisoformat(text)).year < 2199:
            return day
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a date. Write it like 2026-06-01")


def _site(path: Path) -> "Site | None":
    from scheduler_service.site.load import is_model, load_site

    is_site = path.suffix.lower() == ".toml" and re.search(r"(?m)^\W*network\W*=", read_text(path))
    return load_site(path) if is_site or is_model(path) else None


def _span(
    tariff: "Tariff", zone: ZoneInfo, day: date | None, fallback: "Fallback"
) -> tuple[datetime, datetime]:
    """A whole local day. With no date given, a price file's first day or 24 hours."""
    from tariffs.price_list import PriceList

    def midnight(of: date) -> datetime:
        return datetime.combine(of, time(), zone).astimezone(UTC)

    now = datetime.now(UTC)
    entries = tariff.energy.entries if isinstance(tariff.energy, PriceList) else ()
    today = day or now.astimezone(zone).date()
    start, end = midnight(today), midnight(today + timedelta(days=1))
    if day is None and entries and not entries[0].start <= start < end <= entries[-1].end:
        start = entries[0].start
        end = midnight(start.astimezone(zone).date() + timedelta(days=1))
        end = end if end - start > timedelta(hours=22) else start + timedelta(hours=25)
        end = min(end, entries[-1].end)
    return start, end


def _known_part(tariff: "Tariff", start: datetime, end: datetime) -> tuple[datetime, datetime]:
    """A market's day may begin or end within the local one. All of the span, if none is known."""
    known = tariff.energy.prices(start, end)
    return (known[0].start, known[-1].end) if known else (start, end)


def _lines(
    tariff: "Tariff",
    pumps: list[str],
    zone: ZoneInfo,
    start: datetime,
    end: datetime,
    fallback: "Fallback",
) -> Iterator[str]:
    from connectors.errors import list_some
    from scheduler_service.cli.terminal import aligned
    from tariffs.prices import side_by_side
    from tariffs.readers.files import describe_units

    def clock(moment: datetime) -> str:
        changes = start.astimezone(zone).utcoffset() != end.astimezone(zone).utcoffset()
        text = moment.astimezone(zone).strftime("%H:%M %Z" if changes else "%H:%M")
        return text.replace("00:00", "24:00") if moment == end else text

    layers = tariff.layer_prices(start, end, fallback)
    pieces = side_by_side([layer.prices for layer in layers])
    money = f"{tariff.currency} " if tariff.currency else ""
    unit = f"in {money}per kWh" if money else "per kWh"
    yield tariff.name + (f", for {list_some(pumps)}" if pumps else "")
    yield f"{start.astimezone(zone):%A %d %B %Y} ({zone}), {unit}\n"
    names = ["energy", *(layer.name for layer in tariff.layers)] if tariff.layers else []
    rows = [
        [f"{clock(a)} - {clock(b)}", *(f"{p:.5f}" for p in (*parts[: len(names)], sum(parts)))]
        for a, b, parts in pieces
    ]
    yield from aligned([["", *names, "price"], *rows])
    one_kw = sum(sum(parts) * (b - a).total_seconds() / 3600 for a, b, parts in pieces)
    length = format_duration((end - start).total_seconds())
    yield f"\nOne kW for all {length} costs {one_kw:.4f} {money}".rstrip() + "."
    for charge in tariff.demand_charges:
        counted = (p for p in charge.applies.prices(start, end) if p.per_kwh)
        when = ", ".join(f"{clock(p.start)} - {clock(p.end)}" for p in counted)
        yield (
            f"{charge.name}: {charge.per_kw:g} {money}per kW of the {charge.period}'s highest "
            f"{format_duration(charge.window_s)}"
            + (f" above {charge.above_kw:g} kW" if charge.above_kw else "")
            + (f"; counts {when}." if when else "; does not count on this day.")
        )
    yield from describe_units(tariff)
    notes = [*(note for layer in layers for note in layer.notes), *tariff.caveats(start, end)]
    yield from (f"Warning: {note}" for note in notes)
