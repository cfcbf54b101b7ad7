"""Units of price, such as EUR/MWh and p/kWh, wherever they stand in a header."""

import re
import unicodedata
from dataclasses import dataclass

from tariffs.readers.areas import AREA_WORDS
from tariffs.readers.currencies import HUNDREDTHS, ROUGHLY_PER_EURO, THOUSANDTHS, WHOLE

PRICE_WORDS = (
    r"pri[cjsx]|preis|pre[cç]i?o|prezz|preț|cena|hinta|hind|rate|[ck]ost|coût|tari|value|charge|fee"
)
_KWH_IN = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3, "gwh": 1e6}
_PER = frozenset(("/", "per", "pro", "par", "por", "pr", "je", "za", "al"))
_MONEY = {
    word: (size, code)
    for size, words in ((1.0, WHOLE), (0.01, HUNDREDTHS), (0.001, THOUSANDTHS))
    for word, code in words.items()
} | {code.lower(): (1.0, code) for code in ROUGHLY_PER_EURO}
# These are money only where a unit is expected: "Band C" is not in cents.
_ALSO_WORDS = frozenset(("all", "try", "pen", "mad", "cop", "sent", "mill", "sen", "hal", "rub"))
_MULTIPLIERS = re.compile(
    r"[x*]|(hundred|thousand|million|tenth)(th)?s?|tsd|mio|tausend|milli|scaled|[kmt](eur|usd|gbp)"
)
_HARMLESS = re.compile(
    r"(in|ex)(c|[ck]l|cluding|clusive)?|with(out)?|vat|gst|tax(es)?|mwst|ust|moms|mva|alv|btw|iva|"
    r"tva|ttc|ht|net(to)?|gross|brutto|day|ahead|dayahead|da|dam|spot|market|auction|wholesale|"
    r"retail|energy|electricity|power|strom|unit|total|import|buy|purchase|average|avg|mean|final|"
    r"actual|forecast|hourly|hour|half|quarter|min|minutes?|h|of|the|and|en|de|du|el|i|d|a|us|"
    r"network|grid|supply|system|fixed|variable|standard|all|tco|peak|off|night|agile|lmp|lbmp|rrp|epex|"
    r"nord|pool|nordpool|entsoe|bzn|local|berechnete|calculated|original|resolutions?|"
    r"(original)?auflösung(en)?|\d+([.,]\d+)?|%"
)
_SPELLINGS = (
    (r"GBp", " pence "),
    (r"(?i)(?:(k)(?:ilo)?|(m)(?:ega)?)w(?:att)?[ ·.*-]?(?:hours?|stunden?|hrs?|h)", r" \1\2wh "),
    (r"(?i)квт[ ·.*-]?(ч|год)", " kwh "),
    (r"(?i)мвт[ ·.*-]?(ч|год)", " mwh "),
    (r"(?i)\bpp kwh", "p/kwh"),
    (r"(?<=[a-z]{2})(?=[A-Z])", " "),
    (r"(?i)\b(?:US ?\$|\$ ?US\b)", " usd "),
    (r"(?i)\bAU?\$", " aud "),
    (r"(?i)\bCA?\$", " $ "),
    (r"(?i)\b(?:NZ|HK|NT|S|R)\$", " $ "),
)
_EXAMPLES = "price [EUR/MWh], price [p/kWh] or price [USD/kWh]"


@dataclass(frozen=True)
class PriceUnit:
    scale: float  # what one of the unit is, in whole currency per kWh
    currency: str | None
    label: str  # as it is shown to the user
    ignored: tuple[str, ...] = ()  # words that were taken for part of a name


@dataclass(frozen=True)
class _Word:
    text: str
    bracket: int  # which pair of brackets it stands in; 0 for none


def parse_price_unit(text: str) -> tuple[float, str | None]:
    """What one of the unit is per kWh, and the currency if it names one. Raises ValueError."""
    unit = read_price_unit(text)
    return unit.scale, unit.currency


def read_price_unit(text: str, is_below_one: bool = False) -> PriceUnit:
    """Raises ValueError if there is no unit, or a part that might change it is not understood.

    Prices per kWh that are all below one are in no small coin, so a strange remark cannot be one.
    """
    words = _words(text)
    energy = [n for n, word in enumerate(words) if word.text in _KWH_IN]
    money = [n for n in range(len(words)) if _is_money(words, n)]
    is_price = money or re.search(PRICE_WORDS, text, re.I) or any(w.text in _PER for w in words)
    if not energy or not is_price:
        raise ValueError(
            f"{text[:60]!r} gives no unit. Add the one that its numbers are in, like {_EXAMPLES}"
        )
    # The project's own column name may be kept above a unit that is stated in full.
    if len(energy) > 1 and re.match(r"price.per.kwh\s*[\[(]", text, re.I):
        del energy[0]
    if len({words[n].text for n in energy}) > 1:
        raise _unclear(text, "it names two units of energy")
    size, currency, coin = _money(text, [words[n].text for n in money])
    per, ignored = words[energy[0]].text, []
    is_settled = bool(money) or (is_below_one and per == "kwh")
    for n, word in enumerate(words):
        if n in money or word.text in _KWH_IN:
            continue
        is_known = _is_known(word.text)
        if _scales(words, n, money) or (not is_known and _may_be_money(words, n, is_settled)):
            raise _unclear(text, f"{word.text!r} is not understood, and may change the prices")
        if not is_known:
            ignored.append(word.text)
    shown = per.replace("wh", "Wh").replace("m", "M").replace("g", "G")
    label = f"{coin}/{shown}" if coin else f"whole currency per {shown}"
    return PriceUnit(size / _KWH_IN[per], currency, label, tuple(ignored))


def _unclear(text: str, why: str) -> ValueError:
    return ValueError(
        f"the unit of {text[:80]!r} is unclear: {why}. Write only the unit that its numbers are "
        f"in, like {_EXAMPLES}"
    )


def _words(text: str) -> list[_Word]:
    text = unicodedata.normalize("NFKC", text[:300]).replace("\N{MULTIPLICATION SIGN}", "*")
    for spelling, plain in _SPELLINGS:
        text = re.sub(spelling, plain, text)
    words, opened, depth = [], 0, 0
    for token in re.findall(r"[^\W\d_]+|\d+(?:[.,]\d+)?|[^\w\s.,:;|'\"&+-]", text.lower()):
        if token in "([{":
            opened, depth = opened + (depth == 0), depth + 1
        elif token in ")]}":
            depth = max(depth - 1, 0)
        else:
            words.append(_Word(token, opened if depth else 0))
    return words


def _text(words: list[_Word], n: int) -> str:
    return words[n].text if 0 <= n < len(words) else ""


def _is_money(words: list[_Word], n: int) -> bool:
    word = words[n]
    if word.text not in _MONEY:
        return False
    if word.text not in _ALSO_WORDS and (len(word.text) > 2 or not word.text.isalpha()):
        return True
    if word.text == "all":  # far more often English than Albanian
        return _text(words, n + 1) == "/"
    together = [w.text if w.bracket == word.bracket else "" for w in words]
    before, after = together[n - 1] if n else "", "".join(together[n + 1 : n + 2])
    if after in _PER or after in _KWH_IN or before in (*_KWH_IN, "in", "en"):
        return True
    if word.text in HUNDREDTHS and (before in _MONEY or after in _MONEY or after in ("d", "de")):
        return True
    # Otherwise it is a name, such as FR, if other words give the money.
    others = (w.text for w in words if w is not word)
    is_unit_place = bool(word.bracket) or word.text in ("ct", "rp", "gr")
    return is_unit_place and (word.text == "ct" or not any(other in _MONEY for other in others))


def _money(text: str, names: list[str]) -> tuple[float, str | None, str]:
    """Its size in whole currency, the currency, and what to call it."""
    if {"idr", "rupiah"} & set(names):  # Rp is also the rupiah's sign
        return 1.0, "IDR", "IDR"
    codes = {code for name in names if (code := _MONEY[name][1])}
    if len(codes) > 1:
        raise _unclear(text, f"it names {' and '.join(sorted(codes))}")
    coins = [name for name in names if _MONEY[name][0] < 1]
    if len({_MONEY[coin][0] for coin in coins}) > 1 or (coins and _has_two_units(text)):
        raise _unclear(text, "it names two units of money")
    currency = codes.pop() if codes else None
    if coins:
        return _MONEY[coins[0]][0], currency, coins[0]
    return 1.0, currency, currency or "".join(names[:1])


def _has_two_units(text: str) -> bool:
    """As in "EUR/kWh [ct/kWh]"."""
    named = re.findall(r"([^\W\d_]+|[€£$¢]) ?/ ?[km]wh", text.lower())
    return len({_MONEY[name][0] for name in named if name in _MONEY}) > 1


def _is_known(word: str) -> bool:
    is_plain = word in _PER or word in AREA_WORDS or _HARMLESS.fullmatch(word)
    return bool(is_plain or re.search(PRICE_WORDS, word))


def _scales(words: list[_Word], n: int, money: list[int]) -> bool:
    """Whether a word multiplies the unit, as in "x100", "k€", "0.01 EUR" or "EUR/MWh/day"."""
    word, before, after = words[n].text, _text(words, n - 1), _text(words, n + 1)
    is_on_money = n + 1 in money and words[n + 1].bracket == words[n].bracket
    if word in ("x", "*"):
        return after[:1].isdigit() or before[:1].isdigit()
    if word[0].isdigit():
        is_power_of_ten = re.fullmatch(r"10+|0+[.,]0*1|1[.,]000|000", word) and after != "%"
        is_placed = is_on_money or words[n].bracket or after in _KWH_IN or before in _KWH_IN
        return bool(is_power_of_ten and (is_placed or before in _PER))
    is_second_divisor = before == "/" and _text(words, n - 2) in _KWH_IN
    is_prefix = word in ("k", "m", "t") and is_on_money
    return is_prefix or is_second_divisor or bool(_MULTIPLIERS.fullmatch(word))


def _may_be_money(words: list[_Word], n: int, is_settled: bool) -> bool:
    word = words[n]
    if _text(words, n + 1) == "/" and _text(words, n + 2) in _KWH_IN:
        return True
    is_like_money = word.text in _MONEY or unicodedata.category(word.text[0]) == "Sc"
    is_placed = bool(word.bracket) or _text(words, n - 1) in ("in", *_KWH_IN)
    return not is_settled and (is_like_money or is_placed)
