"""The prices in a model's [ENERGY] section."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from scheduler_service.hydraulics.editing.scenario import ModelClock
from scheduler_service.hydraulics.model.network import Network
from tariffs.prices import Price, merge_equal


@dataclass(frozen=True, eq=False)
class ModelPrices:
    name: str
    network: Network
    clock: ModelClock
    per_kwh: float
    pattern: str | None

    def prices(self, start: datetime, end: datetime) -> list[Price]:
        return merge_equal(self._by_period(start, end))

    def _by_period(self, start: datetime, end: datetime) -> Iterator[Price]:
        times, offset_s = self.network.times, 0
        while (since := start + timedelta(seconds=offset_s)) < end:
            (model_time_s,) = self.clock.model_times_s(start, [offset_s])
            into_period_s = (model_time_s + times.pattern_start_s) % times.pattern_step_s
            offset_s += times.pattern_step_s - into_period_s
            per_kwh = self.per_kwh * self.network.pattern_value(self.pattern, model_time_s)
            yield Price(since, min(end, start + timedelta(seconds=offset_s)), per_kwh)
