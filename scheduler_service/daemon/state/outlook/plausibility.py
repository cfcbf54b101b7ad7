"""Check forecasts against modelled and measured demand, and prices against their history."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import numpy as np

from connectors.times import DAY_S, HOUR_S
from scheduler_service.daemon.state.outlook.metered_demand import MeteredDemand
from scheduler_service.daemon.state.unit_mistakes import (
    FLOW_UNITS,
    MULTIPLIER_UNITS,
    PRICE_UNITS,
    likely_unit,
    times_over,
)
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site
from tariffs.prices import Price

# The nearest unit mistakes are m³/h (3.6 times) and ML/d (0.086), so these lie just inside them.
DEMAND_RANGE = (0.3, 2.8)
_MULTIPLIER_RANGE = (0.15, 10.0)
_MEASURED_HOURS, _LEAST_MEASURED_HOURS = 168, 6
# A spike or a free afternoon moves some hours. A wrong unit moves them all, by 100 or 1,000.
_LEAST_PRICED = timedelta(hours=12)
_CHEAPEST_TIMES, _MIDDLE_TIMES = 25, 300
_USUAL_PRICES = (0.005, 1.0)  # per kWh, in the major currencies


def forecast_doubt(
    site: Site, forecast: Forecast, metered: MeteredDemand | None, now: datetime
) -> str | None:
    """Why the forecast cannot be right, if it cannot. Each day of it is judged by its mean."""
    subject = "the forecast" + (f" for {forecast.zone}" if forecast.zone else "")
    for start, hours, mean in _days(forecast, now):
        if not forecast.is_flow:
            if _MULTIPLIER_RANGE[0] <= mean <= _MULTIPLIER_RANGE[1]:
                continue
            unit = likely_unit(mean, MULTIPLIER_UNITS, within=3)
            hint = f"; is it in {unit}? A multiplier of 1 changes nothing" if unit else ""
            return f"{subject} is {times_over(mean)} the model's demand{hint}"
        day_m3s = _modelled_m3s(site, forecast.zone, start)
        modelled = [float(day_m3s.mean()), float(day_m3s[:hours].mean())]
        factor = _measured_over_modelled(site, metered) or 1.0
        usual = [*modelled, *(factor * m3s for m3s in modelled)]
        if max(usual) <= 0 or any(
            DEMAND_RANGE[0] * m <= mean <= DEMAND_RANGE[1] * m for m in usual
        ):
            continue
        ratio = mean / (modelled[1] or modelled[0])
        unit = likely_unit(ratio, FLOW_UNITS)
        hint = f"; is it in {unit} instead of L/s?" if unit else ""
        return f"{subject} is {times_over(ratio)} the model's demand{hint}"
    return None


def price_doubt(new: Sequence[Price], history: Sequence[Price]) -> str | None:
    """Why the new prices cannot be right, if they cannot."""
    if min(_span(new), _span(history)) < _LEAST_PRICED or not (usual := _quantile(history, 0.5)):
        return None
    middle = _quantile(new, 0.5)
    if _USUAL_PRICES[0] <= middle <= _USUAL_PRICES[1] and not _USUAL_PRICES[0] <= usual <= 5:
        return None  # it is the history that was in the wrong unit
    is_too_high = _quantile(new, 0.1) > _CHEAPEST_TIMES * usual or middle > _MIDDLE_TIMES * usual
    is_too_low = all(0 < price.per_kwh < usual / _CHEAPEST_TIMES for price in new)
    if not (is_too_high or is_too_low):
        return None
    unit = likely_unit(middle / usual, PRICE_UNITS, within=3.2)
    hint = f"; are they in {unit}?" if unit else ""
    return f"the new prices are {times_over(middle / usual)} the usual ones{hint}"


def _days(forecast: Forecast, now: datetime) -> Iterator[tuple[datetime, int, float]]:
    """The start, hours and mean of each of the next days that it covers."""
    per_day = max(1, round(DAY_S / forecast.step_s))
    first = max(0, int((now - forecast.start).total_seconds() // forecast.step_s))
    for at in range(first, len(forecast.values), per_day)[:8]:
        # A last, short day is taken with the hours before it, so that one peak does not decide.
        at = max(first, min(at, len(forecast.values) - per_day))
        values = forecast.values[at : at + per_day]
        hours = min(24, max(1, round(len(values) * forecast.step_s / HOUR_S)))
        yield (
            forecast.start + timedelta(seconds=at * forecast.step_s),
            hours,
            float(np.mean(values)),
        )


def _modelled_m3s(site: Site, zone: str | None, start: datetime) -> Floats:
    """Hourly, for a day."""
    return _hourly_m3s(site, _base_demands(site, zone, None), start, 24)


def _measured_over_modelled(site: Site, metered: MeteredDemand | None) -> float | None:
    """In the metered areas, over the last week."""
    measured_m3s = modelled_m3s = 0.0
    for area, m3s in metered.by_area_m3s.items() if metered else ():
        assert metered is not None
        known = np.isfinite(recent := m3s[-_MEASURED_HOURS:])
        if known.sum() >= _LEAST_MEASURED_HOURS:
            start = metered.start + timedelta(hours=len(m3s) - len(recent))
            bases = _base_demands(site, None, area.junctions)
            modelled_m3s += _hourly_m3s(site, bases, start, len(recent))[known].mean()
            measured_m3s += recent[known].mean()
    return measured_m3s / modelled_m3s if min(measured_m3s, modelled_m3s) > 0 else None


def _base_demands(
    site: Site, zone: str | None, junctions: frozenset[str] | None
) -> dict[str | None, float]:
    """By pattern."""
    bases: dict[str | None, float] = {}
    for name, junction in site.network.junctions.items():
        for demand in junction.demands if junctions is None or name in junctions else ():
            if demand.base_m3s > 0 and (zone is None or site.zones[zone].holds(name, demand)):
                bases[demand.pattern] = bases.get(demand.pattern, 0.0) + demand.base_m3s
    return bases


def _hourly_m3s(site: Site, bases: dict[str | None, float], start: datetime, hours: int) -> Floats:
    network, first_s = site.network, site.clock.model_time_s(start)
    return network.demand_multiplier * np.array(
        [
            sum(m3s * network.pattern_value(p, first_s + n * HOUR_S) for p, m3s in bases.items())
            for n in range(hours)
        ],
        dtype=float,
    )


def _span(prices: Sequence[Price]) -> timedelta:
    return sum((price.end - price.start for price in prices), timedelta())


def _quantile(prices: Sequence[Price], share: float) -> float:
    """Of their size, whatever the sign, weighted by time."""
    seconds = [(price.end - price.start).total_seconds() for price in prices]
    sizes = [abs(price.per_kwh) for price in prices]
    return float(np.quantile(sizes, share, weights=seconds, method="inverted_cdf"))
