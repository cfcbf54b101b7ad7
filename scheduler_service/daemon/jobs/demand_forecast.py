"""The demand to plan for, and how wrong such forecasts have been. This runs in the job's process."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from connectors.public_holidays import holidays_for
from connectors.tables.series import TimeSeries
from connectors.times import HOUR_S
from scheduler_service.daemon.state.hourly import HOUR, hour_floor
from scheduler_service.daemon.storage.reader import stored_readings
from scheduler_service.daemon.storage.store import HOURS_KEPT
from scheduler_service.hydraulics.analysis.balance import Area, balance_areas
from scheduler_service.hydraulics.editing.demand import DemandSeries, Zone, zone_demands_m3s
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site

Source = Literal["incoming", "history", "patterns"]

_METER_ALIVE_WITHIN = timedelta(days=1)
_LEAST_HOURS = 3
_MULTIPLIER_RANGE = (0.05, 20.0)
_MOST_ROWS = 40_000
SCORED_HOURS = 6  # storage feels an error in volume, not one in a single hour
_SCORE_EVERY = timedelta(hours=3)
_MOST_SCORES, _LEAST_SCORES = 112, 6
_MARGIN_QUANTILE = 0.9


class Expectation(BaseModel):
    source: Source
    start: datetime
    demand_m3s: dict[str, list[float]]  # by area and hour
    meters: list[str]  # which the areas follow from


class Score(BaseModel):
    is_incoming: bool
    mae_m3s: float  # hourly, summed over the areas
    volume_error: float  # as a share of the expected volume


class ForecastRecord(BaseModel):
    """Stored as it stands, so fields may be added but never changed."""

    source: Source = "patterns"
    pending: list[Expectation] = Field(default_factory=list)
    scores: list[Score] = Field(default_factory=list)
    held_margin: float | None = None  # by the last plan, if less than was wanted

    @property
    def relevant(self) -> list[Score]:
        return [score for score in self.scores if score.is_incoming == (self.source == "incoming")]

    @property
    def error(self) -> float | None:
        """What the volume error seldom exceeds; None until enough forecasts have been scored."""
        errors = [score.volume_error for score in self.relevant]
        return (
            float(np.quantile(errors, _MARGIN_QUANTILE)) if len(errors) >= _LEAST_SCORES else None
        )

    def to_status(self) -> dict[str, object]:
        scores, error = self.relevant, self.error
        mae_lps = 1000 * float(np.mean([score.mae_m3s for score in scores])) if scores else None
        return {
            "source": self.source,
            "scored": len(scores),
            "mae_lps": mae_lps and round(mae_lps, 2),
            "error_percent": error and round(100 * error, 1),
        }


@dataclass(frozen=True)
class DemandOutlook:
    forecasts: Sequence[Forecast]
    zones: dict[str, Zone]
    margin: float
    warnings: list[str]
    record: ForecastRecord


def look_ahead(
    site: Site, incoming: Sequence[Forecast], record: ForecastRecord, now: datetime
) -> DemandOutlook:
    """Whatever goes wrong in forecasting, planning goes on."""
    try:
        return _look_ahead(site, incoming, record, now)
    except Exception as error:
        warning = f"Forecasting failed with {error!r}, so the model's patterns fill in."
        return DemandOutlook(incoming, {}, _margin(site, record), [warning], record)


def _margin(site: Site, record: ForecastRecord) -> float:
    return round(min(record.error or 0, site.forecast.max_margin), 2)


def _look_ahead(
    site: Site, incoming: Sequence[Forecast], record: ForecastRecord, now: datetime
) -> DemandOutlook:
    past, start = _Past(site, now), hour_floor(now)
    hours = max(site.planning.horizon_s // HOUR_S + 2, SCORED_HOURS + 1)
    has_whole = any(forecast.zone is None for forecast in incoming)
    own = (
        _own_forecasts(site, past, start, hours)
        if site.forecast.automatic and not has_whole
        else []
    )
    forecasts, zones = [*incoming, *own], {a.name: Zone(a.junctions) for a in past.areas}
    record = past.scored(record)
    record.source = "incoming" if incoming else "history" if own else "patterns"
    if past.areas and not any(abs(start - e.start) < _SCORE_EVERY - HOUR for e in record.pending):
        series = [f.on_clock(zones | site.zones, start + HOUR) for f in forecasts]
        expected = _modelled_m3s(site, past.areas, start + HOUR, SCORED_HOURS, series)
        by_area = {
            area.name: each.tolist() for area, each in zip(past.areas, expected, strict=True)
        }
        record.pending.append(
            Expectation(
                source=record.source, start=start + HOUR, demand_m3s=by_area, meters=past.meters
            )
        )
    warnings = []
    if not forecasts:
        warnings.append("There is no demand forecast, so the model's patterns are used.")
    elif own:
        days = max(len(past.demand_m3s(area)) for area in past.areas) / 24
        warnings.append(
            f"Demand is forecast from {days:.1f} days of its history"
            + (", with the model's patterns." if days < 21 else ".")
        )
    return DemandOutlook(forecasts, zones, _margin(site, record), warnings, record)


class _Past:
    def __init__(self, site: Site, now: datetime) -> None:
        self._network, self._now = site.network, now
        self._hourly: dict[tuple[str, str], dict[datetime, float]] = defaultdict(dict)
        self._demands: dict[Area, dict[datetime, float]] = {}
        self._read(site, "flow")
        lately = now - _METER_ALIVE_WITHIN
        self.meters = sorted(
            link for (_, link), hours in self._hourly.items() if max(hours) > lately
        )
        self.areas = balance_areas(site.network, set(self.meters))
        if self.areas:
            self._read(site, "level")

    def demand_m3s(self, area: Area) -> dict[datetime, float]:
        """For each hour in which all of the area's meters and gauges were heard."""
        if area not in self._demands:
            hours = self._hourly["flow", area.inflows[0][0]]
            balances = ((hour, self._balance_m3s(area, hour)) for hour in hours)
            self._demands[area] = {hour: m3s for hour, m3s in balances if not np.isnan(m3s)}
        return self._demands[area]

    def scored(self, record: ForecastRecord) -> ForecastRecord:
        over = self._now - (SCORED_HOURS + 0.25) * HOUR
        scores = [self._score(each) for each in record.pending if each.start <= over]
        return ForecastRecord(
            held_margin=record.held_margin,
            pending=[e for e in record.pending if over < e.start <= self._now + HOUR],
            scores=[*record.scores, *filter(None, scores)][-_MOST_SCORES:],
        )

    def _read(self, site: Site, kind: Literal["flow", "level"]) -> None:
        for each in stored_readings(
            site.state_dir, self._now - HOURS_KEPT, self._now, kind, "hours"
        ):
            self._hourly[kind, each.element][each.time] = each.value or 0.0

    def _balance_m3s(self, area: Area, hour: datetime) -> float:
        m3s = sum(
            sign * self._hourly["flow", link].get(hour, np.nan) for link, sign in area.inflows
        )
        for name in area.tanks:
            levels_m, volume_m3 = self._hourly["level", name], self._network.tanks[name].volume_m3
            before_m, after_m = (levels_m.get(time, np.nan) for time in (hour, hour + HOUR))
            m3s -= (volume_m3(after_m) - volume_m3(before_m)) / HOUR_S
        return m3s

    def _score(self, expectation: Expectation) -> Score | None:
        hours = [expectation.start + n * HOUR for n in range(SCORED_HOURS)]
        mae_m3s = missed_m3s = expected_m3s = 0.0
        for area in balance_areas(self._network, set(expectation.meters)):
            expected = np.array(expectation.demand_m3s.get(area.name, np.nan))
            errors = np.array([self._balance_m3s(area, hour) for hour in hours]) - expected
            if (known := np.isfinite(errors)).mean() >= 0.5:
                mae_m3s += abs(errors[known]).mean()
                missed_m3s += abs(errors[known].mean())
                expected_m3s += expected[known].mean()
        if expected_m3s <= 0:
            return None
        is_incoming = expectation.source == "incoming"
        return Score(
            is_incoming=is_incoming, mae_m3s=mae_m3s, volume_error=missed_m3s / expected_m3s
        )


def _own_forecasts(site: Site, past: _Past, start: datetime, hours: int) -> list[Forecast]:
    """As multipliers, which keep the model's shape within each hour and among the junctions."""
    if not (areas := [area for area in past.areas if len(past.demand_m3s(area)) >= _LEAST_HOURS]):
        return []
    from scheduler_service.forecasting.forecaster import forecast  # slow to import

    demands = [past.demand_m3s(area) for area in areas]
    first = min(min(each) for each in demands) - 48 * HOUR
    times = [first + n * HOUR for n in range((start - first) // HOUR + hours + 48)]
    modelled = _modelled_m3s(site, areas, first, len(times), [])
    found = forecast(
        [
            TimeSeries(a.name, list(d), list(d.values()))
            for a, d in zip(areas, demands, strict=True)
        ],
        site.zone,
        start,
        hours * HOUR_S,
        holidays_for(site.zone, site.forecast.holidays),
        priors=[
            TimeSeries(a.name, times, m.tolist()) for a, m in zip(areas, modelled, strict=True)
        ],
        step_s=HOUR_S,
        most_rows=_MOST_ROWS,
    )
    forecasts = []
    for area, each in zip(areas, modelled, strict=True):
        ahead = each[times.index(start) :][:hours]
        ratios = np.divide(found.values[area.name], ahead, out=np.ones(hours), where=ahead > 0)
        multipliers = np.nan_to_num(ratios, nan=1).clip(*_MULTIPLIER_RANGE)
        forecasts.append(Forecast(area.name, start, HOUR_S, tuple(multipliers.tolist()), False))
    return forecasts


def _modelled_m3s(
    site: Site,
    areas: Sequence[Area],
    start: datetime,
    hours: int,
    forecasts: Sequence[DemandSeries],
) -> list[Floats]:
    """Each area's hourly demand, as a plan made in that hour would take it."""
    parts = max(1, HOUR_S // max(site.network.times.pattern_step_s, 300))
    step_s = HOUR_S // parts
    moments = (start + timedelta(seconds=n * step_s) for n in range(hours * parts))
    model_times_s = [site.clock.model_time_s(moment) for moment in moments]
    groups = [area.junctions for area in areas]
    demands = zone_demands_m3s(site.network, model_times_s, step_s, forecasts, groups)
    return [demand.reshape(hours, parts).mean(axis=1) for demand in demands]
