"""The tiers and the ratchet of a URDB rate: what makes its bill depend on earlier use."""

from itertools import pairwise
from typing import Any

from connectors.payloads import to_number
from tariffs.ratchet import Ratchet
from tariffs.tiers import Tier

_USUAL_LOOKBACK_MONTHS = 11  # with the month being billed, a year
_LONGEST_LOOKBACK_MONTHS = 120
_ENERGY_UNITS = ("kwh", "kwh daily")


def price_of(tier: dict[str, Any]) -> float:
    return to_number(tier.get("rate") or 0) + to_number(tier.get("adj") or 0)


def later_tiers(rate: dict[str, Any], key: str, notes: list[str]) -> list[tuple[Tier, ...]]:
    """For each period of the structure `key`. One whose tiers cannot be billed gets a note."""
    by_period = []
    for period in rate.get(key) or []:
        try:
            by_period.append(_tiers(period, key == "energyratestructure"))
        except ValueError as error:
            notes.append(f"the tiers of its {key} {error}, so the first tier's price is used")
            by_period.append(())
    return by_period


def _tiers(period: list[dict[str, Any]], is_energy: bool) -> tuple[Tier, ...]:
    tiers, floor = [], 0.0
    for lower, upper in pairwise(period):
        try:
            limit, change = to_number(lower["max"]), price_of(upper) - price_of(lower)
        except (TypeError, LookupError, AttributeError, ValueError):
            raise ValueError("lack a max or a rate") from None
        unit = str(lower.get("unit") or "kWh") if is_energy else "kWh"
        if unit.lower() not in _ENERGY_UNITS:
            raise ValueError(f"are in {unit[:20]}, which is not modelled")
        if limit <= floor:
            raise ValueError("do not each have a higher max than the one before")
        tiers.append(Tier(limit, change, unit.lower().endswith("daily")))
        floor = limit
    return tuple(tier for tier in tiers if tier.change)


def read_ratchet(rate: dict[str, Any], notes: list[str]) -> Ratchet | None:
    """Adds a note for whatever the rate leaves open."""
    by_month = [
        _share("demandratchetpercentage", v) for v in _year(rate, "demandratchetpercentage")
    ]
    share = _share("lookbackpercent", rate.get("lookbackpercent"))
    marked = [bool(_number("lookbackmonths", v)) for v in _year(rate, "lookbackmonths")]
    shares = tuple(
        max(own, share if counts or not any(marked) else 0.0)
        for own, counts in zip(by_month, marked, strict=True)
    )
    months = _number("lookbackrange", rate.get("lookbackrange"))
    if not any(shares):
        if months or any(marked):
            notes.append("it has a lookback but no lookbackpercent, so no ratchet is billed")
        return None
    if not (months == int(months) and 0 <= months <= _LONGEST_LOOKBACK_MONTHS):
        raise ValueError(f"lookbackrange should be whole months, up to {_LONGEST_LOOKBACK_MONTHS}")
    if not months and not any(marked):
        notes.append(
            f"it has no lookbackrange, so demand ratchets last {_USUAL_LOOKBACK_MONTHS} months"
        )
    if len(set(by_month)) > 1:
        notes.append(
            "each demandratchetpercentage is taken as the share of that month's peak that later "
            "months pay for. Check that against the rate sheet"
        )
    return Ratchet(shares, int(months) or _USUAL_LOOKBACK_MONTHS)


def _year(rate: dict[str, Any], key: str) -> list[Any]:
    values = rate.get(key) or [0] * 12
    if not (isinstance(values, list) and len(values) == 12):
        raise ValueError(f"{key} should list 12 values, from January")
    return values


def _number(key: str, value: Any) -> float:
    try:
        return 1.0 if value is True else to_number(value or 0)
    except ValueError:
        raise ValueError(f"{key} should hold numbers, not {str(value)[:20]!r}") from None


def _share(key: str, value: Any) -> float:
    """URDB writes 80% as 0.8. A ratchet cannot exceed the peak, so 80 means the same."""
    if not 0 <= (number := _number(key, value)) <= 100:
        raise ValueError(f"{key} should be a share of the peak, like 0.8")
    return number / 100 if number > 1 else number
