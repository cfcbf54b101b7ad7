"""How wrong past demand forecasts have been, and the demand margin that follows from that."""

from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from scheduler_service.daemon.state.outlook.hourly import HOUR, HourlyHistory, hour_floor
from scheduler_service.daemon.state.outlook.metered_demand import area_demand_m3s
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.hydraulics.analysis.balance import balance_areas
from scheduler_service.site.model import Site

Source = Literal["incoming", "history", "patterns"]

SCORED_HOURS = 6  # storage feels an error in volume, not one in a single hour
_SCORE_EVERY = timedelta(hours=3)
_MOST_SCORES, _LEAST_SCORES = 112, 6  # two weeks, and 18 hours
_MARGIN_QUANTILE = 0.9


class ExpectedDemand(BaseModel):
    """What a plan expected, kept until the meters show what came."""

    source: Source
    start: datetime
    demand_m3s: dict[str, list[float]]  # by area and hour
    meters: list[str]  # which the areas follow from


class _Score(BaseModel):
    is_incoming: bool
    mae_m3s: float  # hourly, summed over the areas
    volume_error: float  # as a share of the expected volume


class _Record(BaseModel):
    source: Source = "patterns"
    pending: list[ExpectedDemand] = Field(default_factory=list)
    scores: list[_Score] = Field(default_factory=list)
    held_margin: float | None = None  # by the last plan, if less than was wanted


class ForecastScores:
    def __init__(self, writer: Writer) -> None:
        self._stored = Fact(writer, "forecast_record", _Record, _Record())
        self._record = self._stored.value

    @property
    def source(self) -> Source:
        return self._record.source

    @property
    def held_margin(self) -> float | None:
        return self._record.held_margin

    def error(self, is_incoming: bool) -> float | None:
        """What the volume error seldom exceeds; None until enough forecasts have been scored."""
        errors = [score.volume_error for score in self._scores(is_incoming)]
        if len(errors) < _LEAST_SCORES:
            return None
        return float(np.quantile(errors, _MARGIN_QUANTILE))

    def margin(self, site: Site, is_incoming: bool) -> float:
        return round(min(self.error(is_incoming) or 0, site.forecast.max_margin), 2)

    def is_due(self, now: datetime) -> bool:
        """Whether a plan made now should have its demand scored."""
        hour = hour_floor(now)
        return not any(abs(hour - e.start) < _SCORE_EVERY - HOUR for e in self._record.pending)

    def note_plan(
        self, source: Source, expected: ExpectedDemand | None, held_margin: float | None
    ) -> None:
        self._record.source, self._record.held_margin = source, held_margin
        self._record.pending += [expected] if expected else []
        self._stored.save()

    def score(self, site: Site, hourly: HourlyHistory, now: datetime) -> None:
        """Score the forecasts whose hours are over. One for areas that have gone scores nothing."""
        record, over = self._record, now - (SCORED_HOURS + 0.25) * HOUR
        scores = [_score(site, hourly, each) for each in record.pending if each.start <= over]
        record.pending = [each for each in record.pending if over < each.start <= now + HOUR]
        record.scores = [*record.scores, *filter(None, scores)][-_MOST_SCORES:]
        self._stored.save()

    def to_status(self) -> dict[str, object]:
        is_incoming = self.source == "incoming"
        scores, error = self._scores(is_incoming), self.error(is_incoming)
        mae_lps = 1000 * float(np.mean([score.mae_m3s for score in scores])) if scores else None
        return {
            "source": self.source,
            "scored": len(scores),
            "mae_lps": mae_lps and round(mae_lps, 2),
            "error_percent": error and round(100 * error, 1),
        }

    def _scores(self, is_incoming: bool) -> list[_Score]:
        return [score for score in self._record.scores if score.is_incoming == is_incoming]


def _score(site: Site, hourly: HourlyHistory, forecast: ExpectedDemand) -> _Score | None:
    mae_m3s = missed_m3s = expected_m3s = 0.0
    for area in balance_areas(site.network, set(forecast.meters)):
        expected = np.array(forecast.demand_m3s.get(area.name, np.nan))
        errors = (
            area_demand_m3s(site.network, hourly, area, forecast.start, SCORED_HOURS) - expected
        )
        if (known := np.isfinite(errors)).mean() >= 0.5:
            mae_m3s += abs(errors[known]).mean()
            missed_m3s += abs(errors[known].mean())
            expected_m3s += expected[known].mean()
    if expected_m3s <= 0:
        return None
    is_incoming = forecast.source == "incoming"
    return _Score(is_incoming=is_incoming, mae_m3s=mae_m3s, volume_error=missed_m3s / expected_m3s)
