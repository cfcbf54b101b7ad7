"""Levels, demand, prices and outages from Python, as the conditions of one plan."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import fmean
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from connectors.errors import InputError
from connectors.times import format_duration, format_utc
from scheduler_service.api.arguments import check_known, is_number, moment
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.equipment import ValveOutage
from scheduler_service.site.model import Site, Window
from tariffs.price_list import PriceList, build_price_list
from tariffs.prices import Price
from tariffs.readers.plausibility import doubt_about

if TYPE_CHECKING:
    import pandas as pd

Values: TypeAlias = "pd.Series | Mapping[datetime, float] | Sequence[float]"
Demand: TypeAlias = "Values | pd.DataFrame | Mapping[str, Values]"
Outages: TypeAlias = Mapping[str, Sequence[tuple[datetime | str, datetime | str]]]

_UNLIKELY_DEMAND = 10  # times the model's own; a slip of the unit is 15 times at least


@dataclass(frozen=True)
class _Steps:
    start: datetime
    step: timedelta
    values: tuple[float, ...]


def checked_levels(site: Site, levels_m: Mapping[str, float]) -> dict[str, float]:
    for name, level_m in levels_m.items():
        check_known("levels_m", "tank", name, site.tanks)
        tank = site.network.tanks[name]
        if not (is_number(level_m) and tank.is_plausible(level_m)):
            raise InputError(
                f"levels_m: {level_m} is outside tank {name}'s range of {tank.floor_m:g} to "
                f"{tank.top_m:g} m. Give the depth of water in metres."
            )
    return {name: float(level_m) for name, level_m in levels_m.items()}


def forecasts(
    site: Site, start: datetime, demand_m3s: "Demand | None", demand_factor: "Demand | None"
) -> list[Forecast]:
    found: dict[str | None, Forecast] = {}
    for name, given in (("demand_m3s", demand_m3s), ("demand_factor", demand_factor)):
        for zone, values in _by_zone(site, name, given):
            place = name if zone is None else f"{name}[{zone!r}]"
            if zone in found:
                raise InputError(f"{place}: that demand is given twice. Keep one.")
            steps = _steps(site, start, place, values)
            if min(steps.values) < 0:
                raise InputError(f"{place}: holds {min(steps.values):g}. Give 0 or more.")
            step_s, is_flow = steps.step.total_seconds(), name == "demand_m3s"
            found[zone] = Forecast(zone, steps.start, step_s, steps.values, is_flow)
    return list(found.values())


def demand_doubts(site: Site, given: Sequence[Forecast]) -> Iterator[str]:
    network = site.network
    usual_m3s = network.demand_multiplier * sum(
        max(demand.base_m3s, 0) * fmean(network.patterns.get(demand.pattern or "", [1]))
        for junction in network.junctions.values()
        for demand in junction.demands
    )
    for each in given:
        if each.is_flow and 0 < _UNLIKELY_DEMAND * usual_m3s < (mean_m3s := fmean(each.values)):
            yield (
                f"demand_m3s averages {mean_m3s:.3g}, and the whole model draws {usual_m3s:.3g} "
                "m³/s. Check its unit."
            )


def price_list(site: Site, start: datetime, per_kwh: Values) -> PriceList:
    name = "prices_per_kwh"
    if not any(pump.tariff.is_live for pump in site.pumps.values()):
        raise InputError(f"{name}: every pump has a tariff of its own, so none would use these.")
    steps = _steps(site, start, name, per_kwh)
    prices = [
        (name, Price(steps.start + n * steps.step, steps.start + (n + 1) * steps.step, value))
        for n, value in enumerate(steps.values)
    ]
    doubt = doubt_about(build_price_list(name, prices), site.currency)
    return build_price_list(name, prices, notes=[f"{name}: {doubt}."] if doubt else [])


def outage_windows(
    site: Site, given: Outages
) -> tuple[dict[str, list[Window]], dict[str, list[ValveOutage]]]:
    """Those of pumps, and those of valves, which stay closed."""
    pumps, valves = {}, {}
    for link, pairs in given.items():
        check_known("outages", "pump or scheduled valve", link, [*site.pumps, *site.valves])
        place = f"outages[{link!r}]"
        if link not in site.scheduled_links:
            raise InputError(f"{place}: it is on its own controls, so has no outages. Schedule it.")
        windows = [_window(place, pair) for pair in pairs]
        if link in site.valves:
            valves[link] = [ValveOutage(each.start, each.end, "closed") for each in windows]
            continue
        forced = site.pumps[link].forced_runs
        if any(a.start < b.end and b.start < a.end for a in windows for b in forced):
            raise InputError(f"{place}: overlaps one of the site's forced runs. Shorten one.")
        pumps[link] = windows
    return pumps, valves


def idle_outages(site: Site, start: datetime, *by_link: Mapping[str, Any]) -> Iterator[str]:
    end = start + timedelta(seconds=site.planning.horizon_s)
    for link, windows in (item for outages in by_link for item in outages.items()):
        if windows and not any(each.start < end and each.end > start for each in windows):
            yield f"No outage of {link} falls within the plan, which starts at {format_utc(start)}."


def _window(place: str, pair: object) -> Window:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"{place}: should be a list of windows, like [(start, end)].")
    window = Window(moment(place, pair[0], None), moment(place, pair[1], None))
    if window.end <= window.start:
        raise InputError(f"{place}: a window does not end after its start. Correct it.")
    return window


def _by_zone(site: Site, name: str, given: Any) -> Iterator[tuple[str | None, Values]]:
    items = list(given.items()) if hasattr(given, "items") else []
    if items and all(hasattr(v, "__len__") and not isinstance(v, str) for _, v in items):
        for zone, values in items:
            check_known(name, "demand zone", zone, site.zones)
            yield zone, values
    elif given is not None:
        yield None, given


def _steps(site: Site, start: datetime, place: str, given: Any) -> _Steps:
    """Each value holds from its time until the next. A list has one for each step of the plan."""
    step = timedelta(seconds=site.planning.step_s)
    if hasattr(given, "columns"):
        raise InputError(f"{place}: is a whole table. Give one of its columns.")
    if hasattr(given, "items"):
        points = sorted(((_stamp(place, t), v) for t, v in given.items()), key=lambda p: p[0])
        step = _even_step(place, [time for time, _ in points])
    elif isinstance(given, list | tuple | np.ndarray):
        if len(given) != (count := site.planning.horizon_s // site.planning.step_s):
            raise InputError(
                f"{place}: has {len(given)} values for the plan's {count} steps. Give one for "
                "each, or a Series with times."
            )
        points = [(start + n * step, value) for n, value in enumerate(given)]
    else:
        raise InputError(f"{place}: should be a Series, a dict by time or a list of numbers.")
    for time, value in points:
        if not is_number(value):
            raise InputError(f"{place}: has {value!r} at {format_utc(time)}. Give a number there.")
    first, last = points[0][0], points[-1][0] + step
    if last <= start or first >= start + timedelta(seconds=site.planning.horizon_s):
        raise InputError(
            f"{place}: runs from {format_utc(first)} to {format_utc(last)}, and the plan starts at "
            f"{format_utc(start)}. Give a start within that."
        )
    return _Steps(first, step, tuple(float(value) for _, value in points))


def _stamp(place: str, given: object) -> datetime:
    if isinstance(given, datetime) and given.tzinfo is None and given == given:
        raise InputError(
            f"{place}: its times have no time zone. Add one, in pandas with "
            'tz_localize("Europe/London").'
        )
    return moment(place, given, None)


def _even_step(place: str, times: list[datetime]) -> timedelta:
    if len(times) < 2:
        raise InputError(f"{place}: has under two values, so their step is unknown. Add more.")
    step = min(b - a for a, b in pairwise(times))
    for a, b in pairwise(times):
        if a == b:
            raise InputError(f"{place}: has two values for {format_utc(a)}. Keep one.")
        if step and b - a != step:
            raise InputError(
                f"{place}: has a gap from {format_utc(a + step)} to {format_utc(b)}. Give a value "
                f"every {format_duration(step.total_seconds())}."
            )
    return step
