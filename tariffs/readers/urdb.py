"""A tariff from the OpenEI Utility Rate Database."""

from collections.abc import Iterator, Mapping
from typing import Any

from connectors.errors import InputError, list_some
from connectors.payloads import to_number, to_time
from connectors.times import DAY_S
from tariffs.calendar import DAYS_OF_YEAR, TimeOfUse
from tariffs.readers.terms import Terms
from tariffs.tariff import DemandCharge, Tariff

Rate = dict[str, Any]
Schedule = list[list[int]]  # a period for each month and hour

_STRUCTURES = ("energyratestructure", "demandratestructure", "flatdemandstructure")
_USUAL_WINDOW_MINUTES = 15
_KW_PER_HP = 0.7457
_UNMODELLED = {
    "demand ratchets": ("lookbackpercent", "demandratchetpercentage"),
    "coincident demand charges": ("coincidentratestructure",),
    "reactive power charges": ("demandreactivepowercharge",),
    "monthly fuel adjustments": ("fueladjustmentsmonthly",),
    "minimum charges": ("mincharge", "minmonthlycharge", "annualmincharge"),
    "fixed charges": ("fixedchargefirstmeter", "fixedmonthlycharge"),
    "riders and discounts": ("energyattrs", "demandattrs"),
}


def read_urdb(name: str, document: Any, terms: Terms) -> Tariff | None:
    """None if the document is not one. It may be the API's reply, or the bare rate."""
    rates = document.get("items", [document]) if isinstance(document, dict) else document
    if not isinstance(rates, list) or not all(isinstance(rate, dict) for rate in rates):
        return None
    if not rates and isinstance(document, dict):
        raise InputError(f"{name}: holds no tariff. Check the label that you requested.")
    # Some keys are in camel case in some versions of the API.
    rates = [{key.lower(): value for key, value in rate.items()} for rate in rates]
    if any("energyratestrux" in rate for rate in rates):
        raise InputError(
            f"{name}: is in the layout of URDB's bulk download. Request the rate from the API, "
            "by its label and with detail=full."
        )
    if not any(key in rate for rate in rates for key in _STRUCTURES):
        return None
    if len(rates) > 1:
        names = list_some(str(rate.get("name"))[:80] for rate in rates)
        raise InputError(f"{name}: holds {len(rates)} tariffs ({names}). Request one by its label.")
    try:
        return _tariff(name, rates[0], terms)
    except ValueError as error:
        raise InputError(f"{name}: {error}.") from None


def _tariff(name: str, rate: Rate, terms: Terms) -> Tariff:
    if not (prices := _first_tiers(rate, "energyratestructure")):
        raise ValueError("has no energyratestructure, so no price per kWh. Choose another rate")
    energy = _time_of_use(
        "energy", _schedules(rate, "energy", prices), dict(enumerate(prices)), terms
    )
    charges = tuple(_demand_charges(rate, terms))
    return Tariff(
        name=str(rate.get("name") or name),
        energy=energy,
        currency="USD" if rate.get("country", "USA") == "USA" else None,
        demand_charges=charges,
        valid_from=to_time(rate["startdate"]) if rate.get("startdate") else None,
        valid_until=to_time(rate["enddate"]) if rate.get("enddate") else None,
        notes=tuple(_notes(rate, terms, bool(charges))),
    )


def _first_tiers(rate: Rate, key: str) -> list[float]:
    """Each period's price: its first tier's rate and adjustment."""
    try:
        tiers = [period[0] for period in rate.get(key) or []]
        if key == "energyratestructure" and any(tier.get("rate") is None for tier in tiers):
            raise ValueError
        return [to_number(t.get("rate") or 0) + to_number(t.get("adj") or 0) for t in tiers]
    except (TypeError, LookupError, AttributeError, ValueError):
        raise ValueError(f"{key} should list the tiers of each period, each with a rate") from None


def _schedules(rate: Rate, kind: str, prices: list[float]) -> list[Schedule]:
    """For weekdays, then weekends."""
    schedules = []
    for key in (f"{kind}weekdayschedule", f"{kind}weekendschedule"):
        months = rate.get(key) or ([[0] * 24] * 12 if len(prices) == 1 else None)
        if not (isinstance(months, list) and len(months) == 12):
            raise ValueError(f"{key} should have 12 months of 24 hours")
        schedules.append([_periods(key, hours, 24, prices) for hours in months])
    return schedules


def _periods(key: str, given: Any, count: int, prices: list[float]) -> list[int]:
    if not (
        isinstance(given, list)
        and len(given) == count
        and all(p in range(len(prices)) for p in given)
    ):
        raise ValueError(f"{key} should have rows of {count} periods, from 0 to {len(prices) - 1}")
    return [int(period) for period in given]


def _time_of_use(
    name: str, schedules: list[Schedule], values: Mapping[int, float], terms: Terms
) -> TimeOfUse:
    days = [
        [tuple(values.get(period, 0.0) for period in hours for _ in range(60)) for hours in months]
        for months in schedules
    ]
    by_minute = {
        (day.month, day.day, kind): days[kind > 4][day.month - 1]
        for day in DAYS_OF_YEAR
        for kind in range(8)
    }
    return TimeOfUse(name, terms.zone, by_minute, terms.holidays)


def _demand_charges(rate: Rate, terms: Terms) -> Iterator[DemandCharge]:
    window_s = round(60 * to_number(rate.get("demandwindow") or _USUAL_WINDOW_MINUTES))
    if window_s < 60 or DAY_S % window_s:
        raise ValueError("demandwindow should be a number of minutes that divides a day")
    kinds = []
    if prices := _first_tiers(rate, "flatdemandstructure"):
        given = rate.get("flatdemandmonths") or ([0] * 12 if len(prices) == 1 else None)
        months = [[period] * 24 for period in _periods("flatdemandmonths", given, 12, prices)]
        kinds.append(("flat demand", prices, [months, months], _unit(rate, "flatdemandunit")))
    if prices := _first_tiers(rate, "demandratestructure"):
        schedules = _schedules(rate, "demand", prices)
        kinds.append(("demand period", prices, schedules, _unit(rate, "demandrateunit")))
    for label, prices, schedules, unit in kinds:
        for period, price in enumerate(prices):
            if price > 0:
                yield DemandCharge(
                    name=f"{label} {period + 1}",
                    per_kw=price / (_KW_PER_HP if unit.startswith("hp") else 1),
                    window_s=window_s,
                    applies=_time_of_use(label, schedules, {period: 1.0}, terms),
                    period="day" if unit.endswith("daily") else "month",
                    billing_day=terms.billing_day,
                )


def _unit(rate: Rate, key: str) -> str:
    return str(rate.get(key) or rate.get("demandunits") or "kW").lower()


def _notes(rate: Rate, terms: Terms, has_demand_charges: bool) -> Iterator[str]:
    def is_set(value: Any) -> bool:
        return any(map(is_set, value)) if isinstance(value, list) else bool(value)

    for key, noun in zip(_STRUCTURES, ("energy", "demand", "flat demand"), strict=True):
        if any(len(tiers) > 1 for tiers in rate.get(key) or []):
            yield f"its {noun} tiers are not modelled; the first tier's price is used"
    if left := [
        what for what, keys in _UNMODELLED.items() if any(is_set(rate.get(k)) for k in keys)
    ]:
        yield f"not modelled: {', '.join(left)}"
    if has_demand_charges and not rate.get("demandwindow"):
        yield f"it states no demand window, so {_USUAL_WINDOW_MINUTES} minutes is used"
    if has_demand_charges and "kva" in _unit(rate, "demandrateunit") + _unit(
        rate, "flatdemandunit"
    ):
        yield "its demand is in kVA, which is taken as kW"
    if not terms.holidays and rate.get("energyweekdayschedule") != rate.get(
        "energyweekendschedule"
    ):
        yield f"it names no time zone or holidays, so it is read in {terms.zone} and without any"
