"""A tariff from the OpenEI Utility Rate Database."""

from collections.abc import Iterator, Mapping
from typing import Any

from connectors.errors import InputError, list_some
from connectors.payloads import to_number, to_time
from connectors.times import DAY_S
from tariffs.calendar import DAYS_OF_YEAR, TimeOfUse
from tariffs.readers.terms import Terms
from tariffs.readers.urdb_tiers import later_tiers, price_of, read_ratchet
from tariffs.tariff import DemandCharge, Tariff
from tariffs.tiers import EnergyTiers, Tier

Rate = dict[str, Any]
Schedule = list[list[int]]  # a period for each month and hour

_STRUCTURES = ("energyratestructure", "demandratestructure", "flatdemandstructure")
_USUAL_WINDOW_MINUTES = 15
_KW_PER_HP = 0.7457
_UNMODELLED = {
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
    notes: list[str] = []
    schedules = _schedules(rate, "energy", prices)
    energy = _time_of_use("energy", schedules, dict(enumerate(prices)), terms)
    energy_tiers = []
    if any(by_period := later_tiers(rate, "energyratestructure", notes)):
        numbers = _time_of_use("period", schedules, {n: n for n in range(len(prices))}, terms)
        energy_tiers.append(EnergyTiers(numbers, tuple(by_period), terms.billing_day))
    charges = tuple(_demand_charges(rate, terms, notes))
    return Tariff(
        name=str(rate.get("name") or name),
        energy=energy,
        currency="USD" if rate.get("country", "USA") == "USA" else None,
        demand_charges=charges,
        valid_from=to_time(rate["startdate"]) if rate.get("startdate") else None,
        valid_until=to_time(rate["enddate"]) if rate.get("enddate") else None,
        notes=(*dict.fromkeys(notes), *_notes(rate, terms, bool(charges))),
        energy_tiers=tuple(energy_tiers),
    )


def _first_tiers(rate: Rate, key: str) -> list[float]:
    """Each period's price: its first tier's rate and adjustment."""
    try:
        tiers = [period[0] for period in rate.get(key) or []]
        if key == "energyratestructure" and any(tier.get("rate") is None for tier in tiers):
            raise ValueError
        return [price_of(tier) for tier in tiers]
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


def _demand_charges(rate: Rate, terms: Terms, notes: list[str]) -> Iterator[DemandCharge]:
    window_s = round(60 * to_number(rate.get("demandwindow") or _USUAL_WINDOW_MINUTES))
    if window_s < 60 or DAY_S % window_s:
        raise ValueError("demandwindow should be a number of minutes that divides a day")
    kinds = []
    ratchet, is_ratcheted = read_ratchet(rate, notes), False
    if prices := _first_tiers(rate, "flatdemandstructure"):
        given = rate.get("flatdemandmonths") or ([0] * 12 if len(prices) == 1 else None)
        months = [[period] * 24 for period in _periods("flatdemandmonths", given, 12, prices)]
        unit = _unit(rate, "flatdemandunit")
        is_ratcheted = ratchet is not None and not unit.endswith("daily")
        tiers = later_tiers(rate, "flatdemandstructure", notes)
        kinds.append(("flat demand", prices, tiers, [months, months], unit, is_ratcheted))
    if prices := _first_tiers(rate, "demandratestructure"):
        schedules = _schedules(rate, "demand", prices)
        tiers, unit = later_tiers(rate, "demandratestructure", notes), _unit(rate, "demandrateunit")
        kinds.append(("demand period", prices, tiers, schedules, unit, False))
        if is_ratcheted:
            notes.append("its ratchet is applied to flat demand, and not to time-of-use demand")
    if ratchet and not is_ratcheted:
        notes.append(
            "demand ratchets are modelled only on a monthly flat demand charge; it has none"
        )
    for label, prices, tiers, schedules, unit, has_ratchet in kinds:
        unit_kw = _KW_PER_HP if unit.startswith("hp") else 1
        for period, (price, later) in enumerate(zip(prices, tiers, strict=True)):
            free_units = 0.0
            if price == 0 and later:  # as a floor, the search sees where the free tier ends
                free_units, price, later = later[0].above, later[0].change, later[1:]
            if price < 0:
                notes.append(f"not modelled: the credit of {label} {period + 1}")
            elif price > 0 or has_ratchet:  # a free month's peak still sets the ratchet
                yield DemandCharge(
                    name=f"{label} {period + 1}",
                    per_kw=price / unit_kw,
                    window_s=window_s,
                    applies=_time_of_use(label, schedules, {period: 1.0}, terms),
                    period="day" if unit.endswith("daily") else "month",
                    billing_day=terms.billing_day,
                    above_kw=free_units * unit_kw,
                    tiers=tuple(Tier(t.above * unit_kw, t.change / unit_kw) for t in later),
                    ratchet=ratchet if has_ratchet else None,
                )


def _unit(rate: Rate, key: str) -> str:
    return str(rate.get(key) or rate.get("demandunits") or "kW").lower()


def _notes(rate: Rate, terms: Terms, has_demand_charges: bool) -> Iterator[str]:
    def is_set(value: Any) -> bool:
        return any(map(is_set, value)) if isinstance(value, list) else bool(value)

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
