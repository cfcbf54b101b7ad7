"""The steady error in each tank's predicted outflow, such as a worn pump or a biased forecast makes.

It is carried into the next prediction, as offset-free model predictive control does. Otherwise each
replan would correct the same error again, and change the plan each time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from connectors.times import DAY_S, HOUR_S
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.state.tanks.water_balance import Movement
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

# It is a mean over a day, since the error rises and falls with the pumping. At first it begins
# from no error, with the weight of some hours.
_MEMORY_S, _PRIOR_S = DAY_S, 6 * HOUR_S
_SHORTEST_S, _LONGEST_S = 600, 2 * HOUR_S  # of one sample
_MOST_UNPLANNED_S = 90  # in a sample: pumps follow their advice a little late
_NEAR_WALL = 0.02  # of the range: a full or empty tank hides the error
_LARGEST = 1 / (12 * HOUR_S)  # of the tank's volume, each second
_SMALLEST = 0.01 / DAY_S  # likewise; less is noise


@dataclass
class _Mean:
    m3s: float = 0.0
    weight_s: float = _PRIOR_S


@dataclass
class _Sample:
    first: Reading
    expected_m: float = 0.0
    allowed_for_m3: float = 0.0  # by the correction that the plans already held
    unplanned_s: float = 0.0


class OutflowErrors:
    def __init__(self, writer: Writer) -> None:
        self._means: Fact[dict[str, _Mean]] = Fact(writer, "outflow_errors", dict[str, _Mean], {})
        self._model = Fact(writer, "outflow_errors_model", str, "")
        self._samples: dict[str, _Sample] = {}
        self._model_version = 0

    def reconcile(self, site: Site) -> None:
        """The errors belong to one model, and are learnt again for another."""
        self._model_version = site.model_version
        if self._model.value != site.network.digest:
            self._model.set(site.network.digest)
            self._means.set({})
            self._samples.clear()

    def corrections_m3s(self, site: Site) -> dict[str, float]:
        """How much more leaves each tank than the model says."""
        found = {}
        for name, mean in self._means.value.items():
            tank = site.network.tanks[name]
            volume_m3 = tank.mean_area_m2 * tank.range_m
            if abs(mean.m3s) > _SMALLEST * volume_m3:
                found[name] = min(max(mean.m3s, -_LARGEST * volume_m3), _LARGEST * volume_m3)
        return found

    def expect(self, plan: Plan | None, movements: Mapping[str, Movement], seconds: float) -> None:
        if plan is not None and plan.model_version != self._model_version:
            self._samples.clear()  # they would show the old model's error, which the new one cures
        for name, sample in self._samples.items():
            sample.expected_m += movements[name].rise_m
            sample.unplanned_s += 0 if movements[name].is_as_planned else seconds
            sample.allowed_for_m3 += (
                plan.tanks[name].extra_outflow_lps / 1000 * seconds if plan else 0
            )

    def note(self, site: Site, reading: Reading) -> None:
        """A level that is believed."""
        name, sample = reading.element, self._samples.get(reading.element)
        seconds = (reading.time - sample.first.time).total_seconds() if sample else -1
        if 0 <= seconds < _SHORTEST_S:
            return
        self._samples[name], tank = _Sample(reading), site.network.tanks[name]
        if (
            sample is None
            or not 0 < seconds <= _LONGEST_S
            or sample.unplanned_s > _MOST_UNPLANNED_S
        ):
            return
        before_m, now_m, wall_m = (
            sample.first.value or 0,
            reading.value or 0,
            _NEAR_WALL * tank.range_m,
        )
        levels_m = (before_m, now_m, before_m + sample.expected_m)
        if not all(tank.floor_m + wall_m < level_m < tank.top_m - wall_m for level_m in levels_m):
            return
        missing_m3 = tank.volume_m3(levels_m[2]) - tank.volume_m3(now_m) + sample.allowed_for_m3
        mean = self._means.value.setdefault(name, _Mean())
        mean.weight_s = min(mean.weight_s + seconds, _MEMORY_S)
        mean.m3s += (missing_m3 - mean.m3s * seconds) / mean.weight_s
        self._means.save()

    def forget_after(self, now: datetime) -> None:
        self._samples = {n: s for n, s in self._samples.items() if s.first.time <= now}
