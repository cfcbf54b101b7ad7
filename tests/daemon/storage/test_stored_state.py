"""State that earlier code wrote. Never write these files afresh: add one for each new format."""

import json
import shutil
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest

from scheduler_service.daemon.ingest.inputs import PlanCommand, Reading, RollbackCommand
from scheduler_service.daemon.storage.reader import (
    stored_documents,
    stored_entries,
    stored_readings,
)
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.site.load import load_site
from tests.support.sites import MONDAY

STORED = Path(__file__).with_name("stored")
HOUR = timedelta(hours=1)


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_it_opens_whole_and_the_daemon_carries_on(tmp_path, workers, cleanup, number):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    site, now = load_site(tmp_path / "village.toml"), MONDAY + 3 * HOUR
    site.state_dir.mkdir(parents=True)
    shutil.copy(STORED / f"format-{number}.sqlite", site.state_dir / "state.sqlite")
    daemon = OfflineDaemon(site, now, SearchOptions(max_evaluations=100), InlinePlanner(workers))
    store, controller = cleanup.enter_context(closing(daemon)).store, daemon.controller
    state = controller.state

    assert (store.set_aside, daemon.writer.unreadable_facts) == (None, [])
    assert state.end_levels.targets_m(site, now) or number == 1
    assert (controller.in_force().sequence, controller.site.model_version) == (2, 1)
    assert "Rise Out Tower 1500 300 100" in controller.site.network.inp.text
    assert state.outages.is_out("B", MONDAY + 20 * HOUR)
    assert state.forecasts.current(now)[0].values == (1.1,) * 48
    assert state.prices.live.entries[0].per_kwh == 0.05
    if number > 2:
        assert state.outages.to_json("B", now)[-1]["reason"] == "new seal"
        assert state.pump_faults.is_dead("B")
        assert state.outflow_errors.corrections_m3s(controller.site) == {"Tower": 0.002}
    if number > 3:
        assert state.overrides.on("pump", "A", MONDAY + 5 * HOUR).value == "on"
        assert stored_entries(site.state_dir, "log")[0]["why"] == "flushing"
    assert store.peek_outbox()[1] == "plan,site=village cost=1 0"
    levels = stored_readings(site.state_dir, MONDAY, now, "level")
    assert [reading.value for reading in levels][:2] == [3.0, 3.01]
    assert bool(list(stored_readings(site.state_dir, MONDAY, now, "level", "hours"))) == (
        number > 1
    )
    assert "outage" in [
        json.loads(e)["event"] for e in stored_documents(site.state_dir, "events", 9)
    ]

    controller.handle(Reading("level", "Tower", 3.2, now))
    controller.handle(PlanCommand(1))
    daemon.settle()
    assert (controller.plan.sequence, controller.plan.pumps["B"].runs) == (3, [])
    daemon.recalibrator.handle(RollbackCommand(1))
    assert controller.site.model_version == 0
