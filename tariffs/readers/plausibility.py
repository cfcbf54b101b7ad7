"""Spot prices that are a hundred or a thousand times what their currency makes likely."""

from datetime import UTC, datetime, timedelta
from statistics import median

from tariffs.price_list import PriceList
from tariffs.prices import PriceSource
from tariffs.readers.currencies import ROUGHLY_PER_EURO, USUAL_CURRENCY, WHOLE

# A median above this is far beyond a retail rate, while a cheap rate in cents read as euros is not.
_HIGHEST_MEDIAN_EUR_PER_KWH = 2.0
# A dear rate per kWh that is read per MWh stays below this; few market days do.
_LOWEST_PEAK_EUR_PER_KWH = 0.0008
_SAMPLE_START = datetime(2026, 1, 5, tzinfo=UTC)  # any week shows the size of recurring prices


def doubt_about(source: PriceSource, currency: str | None, is_fee: bool = False) -> str | None:
    """A warning, if one is due. A fee may be tiny. Without a currency, one like the euro is assumed."""
    if isinstance(source, PriceList):
        prices, unit = list(source.entries), source.unit
    else:
        prices, unit = source.prices(_SAMPLE_START, _SAMPLE_START + timedelta(days=7)), None
    if currency is None:
        code = USUAL_CURRENCY.get((unit or "").partition("/")[0], "EUR")
    else:
        code = "USD" if currency == "$" else WHOLE.get(currency.lower()) or currency.upper()
    sizes = [abs(price.per_kwh) for price in prices if price.per_kwh]
    if not sizes or (per_euro := ROUGHLY_PER_EURO.get(code)) is None:
        return None
    money = f"{currency} per kWh" if currency else "per kWh"
    read_as = f" (read as {unit})" if unit else ""
    if (typical := median(sizes)) > _HIGHEST_MEDIAN_EUR_PER_KWH * per_euro:
        return (
            f"a typical price of {typical:.4g} {money}{read_as} is implausibly high. Check whether "
            "the numbers are in cents or pence, or per MWh"
            + ("" if currency else "; if they are right, name the currency")
        )
    if not is_fee and max(sizes) < _LOWEST_PEAK_EUR_PER_KWH * per_euro:
        return (
            f"the highest price, {max(sizes):.2g} {money}{read_as}, is implausibly low. Check "
            "whether the numbers are in whole currency per kWh"
        )
    return None
