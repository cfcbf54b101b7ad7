"""The operator page and the reports, in Chromium."""

import json
import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from scheduler_service.daemon.http import schemas as api_schema
from scheduler_service.planning.plan import Plan
from scheduler_service.simulation.plant.departures import with_slow_pumps
from scheduler_service.site.load import load_site
from tests.planning.equipment.works import EVERYTHING, with_import
from tests.support.pages import confirm, fill_in, fits_the_screen, open_tab
from tests.support.servers import http, run_command
from tests.support.sites import MONDAY, model_text, write_model, write_site
from tests.support.twins import record

PUMP, TANK = "<svg/onload=alert(1)>", "T&'<b>{{7*7}}"


@pytest.fixture
def hostile_site(live_site):
    path = live_site()
    text = re.sub(r"(?m)\bB\b", PUMP, model_text()).replace("Tower", TANK)
    path.with_suffix(".inp").write_text(text)
    return path


def test_an_operator_watches_and_commands_by_keyboard(page, hostile_site, scada, start_daemon):
    daemon = start_daemon(hostile_site)
    scada.wait("status")
    contact = json.loads((hostile_site.parent / "state/contact.json").read_text())
    page.goto(contact["url"])
    expect(page.locator("#condition")).to_contain_text(f"No level has arrived for tank {TANK}")
    scada.send(f"in/level/{TANK}", 3)
    expect(page.locator("#condition")).to_contain_text("All is well")
    expect(page.locator("figcaption")).to_have_text(f"{TANK}, m: 3.00 now")
    expect(page.locator(".timeline .name")).to_have_text(["Price", "A", PUMP])
    assert page.locator("#cards").bounding_box()["y"] < 300
    assert fits_the_screen(page)

    reply = page.locator("#reply")
    open_tab(page, "plan")
    replan = page.get_by_role("button", name="Replan")
    page.get_by_label("Token").fill("wrong")
    replan.press("Enter")
    expect(reply).to_have_text("Refused: the token is wrong.")
    page.get_by_label("Token").fill(contact["token"])
    replan.press("Enter")
    expect(reply).to_contain_text("is in force")
    expect(page.locator("#plans")).to_contain_text("a request")
    open_tab(page, "overrule")
    fill_in(page.locator("#order"), "Outage", link=PUMP)
    page.get_by_role("button", name="Send").press("Enter")
    confirm(page)
    expect(reply).to_contain_text("Taken")
    open_tab(page, "system")
    expect(page.locator("#events")).to_contain_text(f"{PUMP} has an outage")
    page.get_by_role("button", name="Roll back").press("Enter")
    confirm(page)
    expect(reply).to_contain_text("nothing to undo")
    page.get_by_role("button", name="Calibrate").press("Enter")
    expect(reply).to_contain_text("0 usable")

    def get(route):
        return json.loads(http(contact["url"] + route)[1])

    assert {"/api/plans", "/api/outage", "/healthz"} < get("/openapi.json")["paths"].keys()
    assert api_schema.Status.model_validate(get("/api/status")).pumps.keys() == {"A", PUMP}
    assert api_schema.Input.model_validate(get("/api/inputs")[0]).value == 3
    assert api_schema.Event.model_validate(get("/api/events")[-1]).event == "outage"
    assert Plan.model_validate(get("/api/plans?limit=200")[-1]).sequence == 1
    daemon.stop()
    expect(page.get_by_role("alert")).to_be_visible()
    expect(page.get_by_text("All is well")).to_be_hidden()


@pytest.mark.parametrize(
    ("command", "headline"),
    [(["plan"], "Valid"), (["backtest", "--days", 1, "--start", "2026-06-01T00:00Z"], "Saved")],
)
@pytest.mark.long
def test_a_report_stands_alone_and_keeps_ids_as_text(page, hostile_site, command, headline):
    report = hostile_site.with_name("report.html")
    done = run_command(
        *command, hostile_site, "--max-evaluations", 60, "--workers", 1, "--report", report
    )
    assert done.returncode == 0, done.stderr
    page.goto(report.as_uri())
    expect(page.locator(".banner")).to_contain_text(headline)
    expect(page.locator(".timeline .name").last).to_have_text(PUMP)
    assert page.locator("script, b, img").count() == 0
    assert page.locator(".timeline path.planned").count() > 0
    assert fits_the_screen(page)


@pytest.mark.long
def test_a_report_shows_speeds_valves_sources_and_water_age(page, tmp_path):
    site, report = write_site(tmp_path, EVERYTHING, **with_import()), tmp_path / "report.html"
    done = run_command("plan", site, "--max-evaluations", 200, "--workers", 1, "--report", report)
    assert done.returncode == 0, done.stderr
    page.goto(report.as_uri())
    names = ["Price", "Intake <b>1", "B", "Import valve"]
    expect(page.locator(".timeline .name")).to_have_text(names)
    expect(page.get_by_role("row", name="Chalk well")).to_contain_text("2,000 m³ left for that day")
    ages = re.compile(r"(\d+%){2}(\d+ h){2}")
    expect(page.get_by_role("row", name=re.compile("^Hill tower"))).to_contain_text(ages)
    expect(page.get_by_text("Under the own controls, the oldest")).to_contain_text("at Farm")
    assert page.locator("b").count() == 0
    assert fits_the_screen(page)


@pytest.mark.long
def test_the_operator_page_shows_speeds_valves_and_sources(page, live_site, scada, start_daemon):
    site = live_site(EVERYTHING)
    write_model(site.parent, **with_import())
    start_daemon(site)
    scada.wait("status")
    contact = json.loads((site.parent / "state/contact.json").read_text())
    page.goto(contact["url"])
    scada.send("in/valve/V", 8)
    scada.send("in/speed/A", 0.9)
    scada.send("in/level/Tower", 3)
    names = ["Price", "Intake <b>1", "B", "Import valve"]
    expect(page.locator(".timeline .name")).to_have_text(names)
    expect(page.locator("#sources")).to_contain_text(re.compile(r"Chalk well.* m³, [\d,]+ left"))
    expect(page.locator("#valves td").nth(2)).to_have_text("8")
    open_tab(page, "system")
    expect(page.locator("#inputs")).to_contain_text("Intake <b>1, speed90%")
    page.get_by_label("Token").fill(contact["token"])
    open_tab(page, "overrule")
    fill_in(page.locator("#order"), "Force a valve", position="at a setting", setting="12")
    page.get_by_role("button", name="Send").click()
    confirm(page)
    expect(page.locator("#overrides")).to_contain_text("Import valve is forced to 12")
    expect(page.locator("#condition")).to_contain_text("Set Import valve to 12")
    fill_in(page.locator("#order"), "Outage", link="Import valve")
    page.get_by_role("button", name="Send").click()
    confirm(page)
    expect(page.locator("#reply")).to_contain_text("Take Import valve out of service")
    open_tab(page, "now")
    expect(page.locator(".timeline .note").last).to_have_text("out of service")
    expect(page.locator("figcaption")).to_contain_text("Hill tower")
    assert page.locator("b").count() == 0
    assert fits_the_screen(page)


@pytest.mark.long
def test_the_operator_page_shows_pump_health(page, live_site, scada, start_daemon):
    site = load_site(path := live_site("[pumps.A]\nlabel = 'Intake <b>1'"))
    start_daemon(path)
    scada.wait("status")
    page.goto(json.loads((path.parent / "state/contact.json").read_text())["url"] + "#system")
    expect(page.locator("#pump-health")).to_have_text("")
    truth = record(site, with_slow_pumps(site.network, 0.05), 48, 900)
    shift = datetime.now(UTC).replace(hour=0, minute=0, second=0) - timedelta(days=2) - MONDAY
    sets = {}
    for kind, name, time, value in truth.points([("level", "Tower"), ("pump", "A"), ("pump", "B")]):
        entry = sets.setdefault(time, {"time": (time + shift).isoformat()})
        entry.setdefault(f"{kind}s", {})[name] = value
    scada.send("cmd/calibrate", {"readings": list(sets.values())})
    row = page.locator("#pump-health").get_by_role("row", name="Intake <b>1")
    expect(row).to_contain_text(re.compile(r"± [\d.]+%not metered"))
    expect(page.locator("#pump-health")).to_contain_text("* Assumed")
    expect(page.locator("#fit")).to_contain_text("Level up to 24 h ahead")
    assert page.locator("b").count() == 0
    assert fits_the_screen(page)


def test_a_design_report_maps_every_link(page, hostile_site):
    catalogue, report = hostile_site.with_name("pipes.csv"), hostile_site.with_name("report.html")
    catalogue.write_text("diameter_mm,cost_per_m,name\n150,1,<img src=x>\n300,3,<b>big\n")
    flags = (
        "--catalogue",
        catalogue,
        "--min-pressure",
        20,
        "--max-evaluations",
        50,
        "--report",
        report,
    )
    assert run_command("design", hostile_site.with_suffix(".inp"), *flags).returncode == 0
    page.goto(report.as_uri())
    assert [page.locator(f".map .{kind}").count() for kind in ("sized", "existing")] == [3, 2]
    expect(page.locator("table").first).to_contain_text("<img src=x>")
    assert page.locator("script, b, img").count() == 0
