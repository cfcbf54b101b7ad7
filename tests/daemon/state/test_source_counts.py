"""Counting what a source has given."""

from datetime import UTC, datetime, timedelta

import pytest

from scheduler_service.daemon.state.sources.source_counts import SourceCounts
from scheduler_service.daemon.storage.store import Store
from scheduler_service.daemon.storage.writer import Writer
from tests.support.sites import MONDAY, make_site

TICK, HOUR = timedelta(minutes=10), timedelta(hours=1)


@pytest.fixture
def writer(tmp_path):
    store = Store(tmp_path / "state", is_durable=False)
    yield Writer(store, MONDAY)
    store.close()


def start(writer, site, now):
    writer.flush()
    counts = SourceCounts(writer)
    counts.reconcile(site, now)
    return counts


def draw(counts, m3s, since, until):
    for n in range((until - since) // TICK + 1):
        counts.follow("Well", m3s, lambda: 2.0, since + n * TICK)


def test_a_day_of_25_hours_and_a_new_licence_year(tmp_path, writer):
    settings = "timezone = 'Europe/London'\n[sources.Well]\nlicence_year_starts = '10-26'"
    midnight = datetime(2026, 10, 24, 23, tzinfo=UTC)
    counts = start(writer, make_site(tmp_path, settings), midnight - HOUR)
    draw(counts, 1.0, midnight - HOUR, midnight + 26 * HOUR)
    late = counts.use("Well", midnight + 24.5 * HOUR)
    assert (late.today_m3, late.this_year_m3) == (24.5 * 3600, 25.5 * 3600)
    next_day, _ = counts.latest("Well")
    assert (next_day.today_m3, next_day.this_year_m3) == (3600, 3600)


def test_a_stop_counts_high_and_the_sites_figure_applies_only_when_it_changes(tmp_path, writer):
    site = make_site(tmp_path, "[sources.Well]\ndrawn_today_m3 = 100\ndrawn_this_year_m3 = 5000")
    draw(start(writer, site, MONDAY), 1.0, MONDAY, MONDAY + HOUR)
    counts = start(writer, site, now := MONDAY + 2 * HOUR)
    draw(counts, 1.0, now, now)
    assert counts.use("Well", now).today_m3 == 100 + 3600 + 7200
    site = make_site(tmp_path, "[sources.Well]\ndrawn_today_m3 = 100\ndrawn_this_year_m3 = 90000")
    counts.reconcile(site, now)
    draw(counts, 1.0, now, now)
    use = counts.use("Well", now)
    assert (use.today_m3, use.this_year_m3) == (10900, 90000)


def test_changes_are_counted_from_step_to_step(tmp_path, writer):
    counts = start(writer, make_site(tmp_path, "[sources.Well]"), MONDAY)
    for hour, m3s in enumerate([1.0, 1.05, 2.0, 0.0]):
        draw(counts, m3s, MONDAY + hour * HOUR, MONDAY + (hour + 1) * HOUR)
    use = counts.use("Well", MONDAY + 3 * HOUR)
    assert (use.changes_today, use.flow_m3s) == (1, 2.0)
    assert counts.latest("Well")[0].changes_today == 2
