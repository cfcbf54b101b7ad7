"""The savings as a user gets them: from the command line, over HTTP, and in Chromium."""

import csv
import json
from contextlib import closing
from datetime import date

import pytest
from playwright.sync_api import expect, sync_playwright

from scheduler_service.daemon.http.command_queue import CommandQueue
from scheduler_service.daemon.http.server import HttpServer
from scheduler_service.daemon.http.snapshot import Snapshot
from scheduler_service.daemon.storage.store import Store
from scheduler_service.planning.results.savings import Day, DayBill
from tests.support.servers import http, require_binary, run_command
from tests.support.sites import MONDAY, make_site

TANK = "=1+1<img src=x>"


@pytest.fixture
def site(tmp_path):
    site = make_site(tmp_path, "[service]\nhttp = '127.0.0.1:0'")
    bills = DayBill(bill=100, own_bill=85, storage_adjustment=5, energy_kwh=9, own_energy_kwh=8)
    basis = {"bill_basis": "metered", "demand_basis": "tank levels", "followed_share": 0.998}
    days = [
        Day(day=date(2026, 5, 31), left_out=f"{TANK} ran empty."),
        Day(day=date(2026, 6, 1), bills=bills, notes=[TANK], **basis),
    ]
    with closing(Store(site.state_dir)) as store:
        store.add_entries(("savings", MONDAY, day.model_dump(mode="json")) for day in days)
        store.prune(MONDAY.replace(year=2030), MONDAY.replace(year=2030))
    return site


def test_the_command_reports_a_loss_and_keeps_text_as_text(site, tmp_path):
    done = run_command("savings", site.path, "--csv", tmp_path / "savings.csv")
    assert done.stdout.startswith("Lost 10.00 (11.1%) in 1 day"), done.stderr
    assert "The bill was 100.00, and is metered" in done.stdout
    assert "followed for 99% of the time" in done.stdout
    left_out, day, *sums = csv.DictReader((tmp_path / "savings.csv").read_text().splitlines())
    assert (left_out["left_out"], left_out["saving"]) == (f"'{TANK} ran empty.", "")
    assert (day["saving"], day["notes"]) == ("-10.0", f"'{TANK}")
    assert [row["period"] for row in sums] == ["2026-05", "2026-06", "total"]


def test_the_command_says_when_the_daemon_has_never_run(tmp_path):
    done = run_command("savings", make_site(tmp_path).path)
    assert done.returncode != 0
    assert "Has the daemon run yet?" in done.stderr


@pytest.mark.long
def test_the_routes_serve_the_same_figures_and_the_report_fits_a_tablet(site):
    snapshot = Snapshot(status={"time": MONDAY.isoformat()}, site=site)
    with closing(HttpServer(site, lambda: snapshot, CommandQueue())) as server:
        url = server.url
        total = json.loads(http(f"{url}/api/savings")[1])["total"]
        assert (total["cost"], total["own_cost"], total["saving"]) == (100, 90, -10)
        assert "total,,total,100.0,90.0,-10.0" in http(f"{url}/savings.csv")[1]
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=require_binary("chromium"))
            page = browser.new_page(viewport={"width": 768, "height": 1024})
            page.goto(f"{url}/savings")
            expect(page.locator(".banner")).to_contain_text("Lost 10.00")
            expect(page.get_by_role("row", name="Sun 31 May")).to_contain_text(f"{TANK} ran empty")
            assert page.locator("script, img").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= 768
            tables = page.locator(".wide-table").all()
            assert all(each.evaluate("t => t.scrollWidth <= t.clientWidth") for each in tables)
            browser.close()
