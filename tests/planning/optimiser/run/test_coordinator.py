"""When a search stops, on a clock that moves a second with each time slice."""

from types import SimpleNamespace

import numpy as np
import pytest

from scheduler_service.planning.optimiser.run import coordinator
from scheduler_service.planning.optimiser.run.messages import Incumbent, SliceResult
from scheduler_service.search.workers import InlineWorkers


@pytest.mark.parametrize(
    ("violation", "thinned_at_s", "stopped_at_s"), [(0, 2, 5), (0, 7, 7), (0, 99, 9), (1, 99, 5)]
)
def test_only_a_valid_plan_that_runs_flat_out_earns_more_time(
    monkeypatch, violation, thinned_at_s, stopped_at_s
):
    clock = SimpleNamespace(now_s=0)
    clock.time = clock.monotonic = lambda: clock.now_s

    def run_slice(request):
        clock.now_s += 1
        schedule = np.array([[1, clock.now_s < thinned_at_s]])
        incumbent = Incumbent((violation, schedule.sum()), schedule, None)
        return SliceResult(b"", 1, incumbent, 1, -np.inf, True, 0)

    monkeypatch.setattr(coordinator, "time", clock)
    monkeypatch.setattr(coordinator, "_run_in_worker", run_slice)
    monkeypatch.setattr(coordinator.jit, "is_cached", lambda _: True)
    settings = coordinator.SearchSettings("auto", {}, 0, 5, 9, None, bool, lambda *_: None)
    outcome = coordinator.search(None, [], settings, InlineWorkers())
    assert (clock.now_s, outcome.warnings) == (stopped_at_s, [])
