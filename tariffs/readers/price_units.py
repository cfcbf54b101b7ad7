"""Units of price, such as EUR/MWh and p/kWh."""

import re

_SYMBOLS = {"€": "EUR", "£": "GBP", "euro": "EUR", "p": "GBP", "pence": "GBP"}
_HUNDREDTHS = ("p", "pence", "c", "ct", "cts", "cent", "cents", "¢", "øre", "öre", "ore", "rp")
_KWH_IN = {"kwh": 1.0, "mwh": 1000.0}


def parse_price_unit(text: str) -> tuple[float, str | None]:
    """What one of the unit is per kWh, and the currency if it names one. Raises ValueError."""
    plain = re.sub(r"[ _]+", " ", text.lower())
    found = re.search(r"([^\W\d]*|[€£$¢])(?: ?/ ?| ?\bper | )([km]wh)\b", plain)
    if not found:
        raise ValueError(
            f"{text[:60]!r} gives no unit. Name one, like price_per_kwh, price [EUR/MWh] or "
            "price [p/kWh]"
        )
    money = found[1].removeprefix("euro") if "cent" in found[1] else found[1]
    scale = (0.01 if money in _HUNDREDTHS else 1) / _KWH_IN[found[2]]
    is_code = len(money) == 3 and money not in (*_HUNDREDTHS, "per", "net", "vat", "day", "fee")
    return scale, _SYMBOLS.get(money, money.upper() if is_code else None)
