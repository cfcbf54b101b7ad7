"""Open a tariff or price file of any kind, going by its content."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from connectors.errors import InputError
from connectors.settings import SettingsFile
from connectors.tables.sheets import is_workbook
from connectors.text import decode, read_bytes
from tariffs.price_list import PriceList
from tariffs.readers.dated_table import read_price_table
from tariffs.readers.entsoe import read_entsoe
from tariffs.readers.feeds import read_feed
from tariffs.readers.market_tables import read_market_table
from tariffs.readers.plausibility import doubt_about
from tariffs.readers.tariff_file import read_tariff_file
from tariffs.readers.terms import Terms
from tariffs.readers.urdb import read_urdb
from tariffs.tariff import Tariff

MAX_TARIFF_BYTES = 50 * 2**20
_KINDS = (
    "URDB, aWATTar, Energy-Charts, Energinet, Octopus or Nord Pool JSON, ENTSO-E XML, or a list of "
    "start, end and price_per_kwh"
)


def read_tariff(path: Path, terms: Terms, may_be_toml: bool = True) -> Tariff:
    return _with_doubts(_read_file(path, terms, may_be_toml, None))


def read_document(name: str, text: str, terms: Terms) -> Tariff:
    """XML or JSON from a message. Raises InputError."""
    tariff = _read_document(name, text, terms, None)
    # A message that names no currency is in the site's, which is not known here.
    return _with_doubts(tariff) if tariff.currency else tariff


def describe_units(tariff: Tariff) -> list[str]:
    """The unit that each price file of a tariff was understood to be in."""
    sources = [s for s in (tariff.energy, *tariff.layers) if isinstance(s, PriceList)]
    return [f"Prices in {s.name} are read as {s.unit}." for s in sources if s.unit]


def _with_doubts(tariff: Tariff) -> Tariff:
    doubts = [doubt_about(tariff.energy, tariff.currency)]
    for layer in tariff.layers:
        if doubt := doubt_about(layer, tariff.currency, is_fee=True):
            doubts.append(f"in {layer.name}, {doubt}")
    return replace(tariff, notes=(*tariff.notes, *filter(None, doubts)))


def _read_file(path: Path, terms: Terms, may_be_toml: bool, currency: str | None) -> Tariff:
    """`currency` chooses where a file has its prices in several."""
    data = read_bytes(path, MAX_TARIFF_BYTES)
    text = "" if is_workbook(data) else decode(path, data)[0]
    if re.match(r"\s*([<{]|\[\s*[]{])", text):
        return replace(_read_document(str(path), text, terms, currency), files=(path,))
    first = re.search(r"^[ \t]*[^#\s].*", text, re.M)
    if path.suffix.lower() == ".toml" or (
        first and re.match(r"\s*(\[\[|(?!sep)\w+\s*=)", first[0])
    ):
        if not may_be_toml:
            raise InputError(f"{path}: a tariff file cannot name another. Name a price file.")
        file = SettingsFile.read(path)
        stated = re.search(r"""^\s*currency\s*=\s*["']([^"']*)""", file.text, re.M)
        wanted = stated[1] if stated else None
        return read_tariff_file(file, terms, lambda at, its: _read_file(at, its, False, wanted))
    prices = read_market_table(path, terms, currency) or read_price_table(path, terms)
    return replace(_of_prices(prices), files=(path,))


def _read_document(name: str, text: str, terms: Terms, currency: str | None) -> Tariff:
    if text.lstrip().startswith("<"):
        return _of_prices(read_entsoe(name, text, terms))
    document = _parse_json(name, text)
    if (tariff := read_urdb(name, document, terms)) is not None:
        return tariff
    if (prices := read_feed(name, document, terms, currency)) is not None:
        return _of_prices(prices)
    if isinstance(document, dict) and (refusal := document.get("error") or document.get("detail")):
        said = refusal.get("message", refusal) if isinstance(refusal, dict) else refusal
        raise InputError(
            f"{name}: holds a server's refusal, not prices ({str(said)[:200]!r}). Download it again."
        )
    raise InputError(f"{name}: holds no prices in a known form. Give {_KINDS}.")


def _of_prices(prices: PriceList) -> Tariff:
    return Tariff(prices.name, replace(prices, notes=()), prices.currency, notes=prices.notes)


def _parse_json(name: str, text: str) -> Any:
    """Replies that were appended to one file are read as a list."""
    decoder, documents, at = json.JSONDecoder(), [], 0
    try:
        while found := re.compile(r"\S").search(text, at):
            document, at = decoder.raw_decode(text, found.start())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}: is not valid JSON ({error.msg}). Download it again."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: is nested too deeply, or has too long a number.") from None
    return documents[0] if len(documents) == 1 else documents
