"""The data of the page's map and trends. HTTP threads work it out on request, and share it."""

import threading
import time
from collections.abc import Callable, Hashable
from datetime import timedelta
from typing import Generic, TypeVar

import numpy as np

from scheduler_service.daemon.control.reporting.publisher import Json
from scheduler_service.daemon.http.operator_view import operator_state
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.daemon.storage.reader import stored_means, stored_readings
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Kind
from scheduler_service.web.operator.predictions import SLOT, Predictions, chart_span
from scheduler_service.web.operator.pressures import map_layout, map_pressures
from scheduler_service.web.operator.trends import Measured, trends

_Value = TypeVar("_Value")
_HOUR = timedelta(hours=1)
_FRESH_S = 30.0
_REST_PER_WORK = 10  # so that a large model takes a tenth of one core, however many are watching


class Cached(Generic[_Value]):
    """One value, made again when its key changes or it is older than `fresh_s`."""

    def __init__(self, fresh_s: float = np.inf, rest_per_work: float = 0.0) -> None:
        self._fresh_s, self._rest_per_work = fresh_s, rest_per_work
        self._lock = threading.Lock()
        self._kept: tuple[Hashable, _Value] | None = None
        self._stale_at = self._rested_at = 0.0

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        with self._lock:
            began, kept = time.monotonic(), self._kept
            if kept is None or (
                began >= self._rested_at and (kept[0] != key or began >= self._stale_at)
            ):
                self._kept = kept = key, make()
                ended = time.monotonic()
                self._stale_at = ended + self._fresh_s
                self._rested_at = ended + self._rest_per_work * (ended - began)
            return kept[1]


class ChartData:
    def __init__(self) -> None:
        self._layout, self._predictions = Cached[Json](), Cached[Predictions]()
        self._pressures = Cached[Json](_FRESH_S, _REST_PER_WORK)
        self._trends = Cached[Json](_FRESH_S, _REST_PER_WORK)

    def layout(self, site: Site) -> Json:
        return self._layout.get((site.digest, site.network.digest), lambda: map_layout(site))

    def pressures(self, taken: Snapshot, site: Site) -> Json:
        links = (*taken.status["pumps"].values(), *taken.status["valves"].values())
        key = _key(taken, site), tuple((link["advised"], link["measured"]) for link in links)
        return self._pressures.get(key, lambda: map_pressures(operator_state(taken, site, "map")))

    def trends(self, taken: Snapshot, site: Site) -> Json:
        return self._trends.get(_key(taken, site), lambda: self._make_trends(taken, site))

    def _make_trends(self, taken: Snapshot, site: Site) -> Json:
        state = operator_state(taken, site, "trends")
        start, end = chart_span(state)
        slots, folder = (end - start) // SLOT, site.state_dir
        measured: dict[tuple[str, str], Floats] = {}
        kinds: tuple[Kind, ...] = ("flow", "power", "pressure")
        for kind in kinds:
            for name, time_s, value in stored_means(folder, kind, start, state.now, SLOT):
                slot = int(time_s - start.timestamp()) // SLOT.seconds
                _put(measured, (kind, name), slots, slot, value)
        hours: dict[tuple[str, str], Floats] = {}
        for kind in ("flow", "level"):
            for each in stored_readings(folder, start, state.now, kind, "hours"):
                count = -((start - end) // _HOUR) + 1
                _put(hours, (kind, each.element), count, (each.time - start) // _HOUR, each.value)
        measured, hours = _of_this_site(site, measured), _of_this_site(site, hours)
        metered = tuple(sorted(name for kind, name in measured if kind == "flow"))
        key = site.digest, site.network.digest, state.plan and state.plan.sequence
        predictions = self._predictions.get(
            (key, start, end, metered), lambda: Predictions(state, metered)
        )
        return trends(state, predictions, measured, hours)


def _key(taken: Snapshot, site: Site) -> Hashable:
    slot = taken.now.timestamp() // SLOT.seconds
    return site.digest, site.network.digest, taken.plan and taken.plan.sequence, slot


def _put(series: Measured, key: tuple[str, str], size: int, at: int, value: float | None) -> None:
    if 0 <= at < size and value is not None:
        series.setdefault(key, np.full(size, np.nan))[at] = value


def _of_this_site(site: Site, series: Measured) -> Measured:
    """The store may hold flows in links that the model has since lost."""
    links = site.network.links
    return {key: each for key, each in series.items() if key[0] != "flow" or key[1] in links}
