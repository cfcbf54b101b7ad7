"""The accountant in the daemon's loop, beside a simulated plant."""

import os
from concurrent.futures import Future
from contextlib import closing
from datetime import timedelta

import pytest

from scheduler_service.daemon.control.side_jobs import savings
from scheduler_service.daemon.storage.savings import stored_savings
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import InlineWorkers, background_process
from scheduler_service.simulation.loops.offline_daemon import InlinePlanner, OfflineDaemon
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.plant import Plant
from scheduler_service.simulation.plant.truth import Mismatch, Truth
from scheduler_service.site.model import Window
from tests.support.accounts import PowerMeters, reported_and_true_savings
from tests.support.servers import eventually
from tests.support.sites import MONDAY, make_site

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
SETTINGS = (
    "[calibration]\nautomatic = false\n[service]\nreplan_every = '12h'\nkeep_history = '2d'\n"
)
pytestmark = pytest.mark.long


class Deaf(Plant):
    def obey(self, *_):
        return super().obey({})


class Crashing(InlineWorkers):
    def submit(self, *_):
        (future := Future()).set_exception(MemoryError())
        return future


def run(site, plant, until, open_process):
    """One life of the daemon."""
    search = SearchOptions(max_evaluations=15, time_limit_s=200)
    with closing(OfflineDaemon(site, plant.now, search, InlinePlanner(InlineWorkers()))) as daemon:
        accountant = savings.Accountant(
            daemon.controller, daemon.writer, lambda: daemon.now, open_process
        )
        while plant.now < until:
            daemon.drive(plant, Instruments(site))
            accountant.tick()
        eventually(lambda: accountant.tick() or not accountant.is_busy, "the day's replay")
        accountant.cancel()


# With wrong tank areas the own controls switch at other times, and so at other prices.
@pytest.mark.parametrize(("area_error", "points"), [(0, 2), (0.05, 5)])
def test_two_days_come_near_the_truth(tmp_path, area_error, points):
    site, span = make_site(tmp_path, SETTINGS), Window(MONDAY, MONDAY + 2 * DAY)
    mismatch = Mismatch(trip=False, tank_area_error=area_error)
    reported, true = reported_and_true_savings(site, span, mismatch, PowerMeters, 20)
    assert [(d.bill_basis, d.demand_basis) for d in reported.days] == [
        ("metered", "flow meters")
    ] * 2
    assert reported.total.cost == pytest.approx(true.total.cost, rel=0.01)
    assert reported.total.saving_percent == pytest.approx(true.total.saving_percent, abs=points)


def test_a_day_outlives_a_restart_and_is_replayed_once_at_low_priority(tmp_path):
    site, niceness = make_site(tmp_path, SETTINGS), []

    def open_process():
        process = background_process()
        niceness.append(process.submit(os.nice, 0).result())
        return process

    with closing(Plant(site, MONDAY, 2 * DAY, Truth(site.network))) as plant:
        run(site, plant, MONDAY + 10 * HOUR, open_process)
        run(site, plant, MONDAY + 24.2 * HOUR, open_process)
        assert (stored_savings(site).days, niceness) == ([], [])
        run(site, plant, MONDAY + 25 * HOUR, open_process)
    (day,) = stored_savings(site).days
    assert (day.period, day.left_out, day.followed_share, niceness) == ("2026-06-01", None, 1, [19])
    assert day.saving > 0


def test_a_plant_that_ignores_the_advice_is_seen_to_and_saves_nothing(tmp_path):
    site = make_site(tmp_path, SETTINGS)
    with closing(Deaf(site, MONDAY, 2 * DAY, Truth(site.network))) as plant:
        run(site, plant, MONDAY + 25 * HOUR, InlineWorkers)
    (day,) = stored_savings(site).days
    assert day.followed_share < 0.8
    assert day.saving_percent == pytest.approx(0, abs=2)


@pytest.mark.parametrize(
    ("setting", "reason"), [("shadow = true", "shadow mode"), ("", "failed with MemoryError")]
)
def test_shadow_mode_and_a_replay_that_keeps_failing_claim_nothing(tmp_path, setting, reason):
    site = make_site(tmp_path, SETTINGS + setting)
    with closing(Plant(site, MONDAY, 2 * DAY, Truth(site.network))) as plant:
        run(site, plant, MONDAY + 26 * HOUR, Crashing)
    (day,) = stored_savings(site).days
    assert day.saving is None
    assert reason in day.left_out
