"""Each tab of the operator page at two widths. One real daemon serves them all."""

import json
import re
import signal
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from pathlib import Path
from time import monotonic
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from scheduler_service.daemon.service import MAX_COMMANDS_PER_MINUTE
from scheduler_service.daemon.storage.store import Store
from scheduler_service.planning.results.savings import Day, DayBill
from tests.support.pages import confirm, fill_in, fits_the_screen, open_tab
from tests.support.servers import COMMAND, Mosquitto, Process, Scada, eventually, http
from tests.support.sites import MONDAY, write_site

INTAKE, TOWER, ZONE = "Intake <b>1", "Hill <img src=x>", ZoneInfo("America/Denver")
SETTINGS = f"""
timezone = "{ZONE.key}"
[pumps.A]
label = "{INTAKE}"
[tanks.Tower]
label = "{TOWER}"
[min_pressure]
Farm = 20
[service]
http = "127.0.0.1:0"
"""

pytestmark = [pytest.mark.long, pytest.mark.parametrize("screen", ["desktop", "tablet"])]


@dataclass
class Works:
    path: Path
    scada: Scada
    url: str
    token: str
    daemon: Process
    commanded_at: list = field(default_factory=list)

    def get(self, route):
        return json.loads(http(f"{self.url}/{route}")[1])

    def post(self, route, **body):
        self.commanded_at.append(monotonic())
        sent = json.dumps(body).encode()
        status, text = http(f"{self.url}/api/{route}", sent, Authorization=f"Bearer {self.token}")
        assert status == 200, text

    def wait(self, fits):
        return eventually(lambda: fits(self.get("api/status")), "a fitting status")

    def wait_for_room(self, commands):
        """The tests together would pass the daemon's limit on commands."""

        def recent():
            return sum(monotonic() - at < 62 for at in self.commanded_at)

        eventually(lambda: recent() + commands <= MAX_COMMANDS_PER_MINUTE, "room for commands")

    def reload(self, settings):
        before = self.daemon.log.count("was reloaded")
        self.path.write_text(settings)
        self.daemon.process.send_signal(signal.SIGHUP)
        eventually(lambda: self.daemon.log.count("was reloaded") > before, "the reload")


@pytest.fixture(scope="module")
def works(tmp_path_factory):
    folder = tmp_path_factory.mktemp("works")
    with ExitStack() as stack:
        broker = Mosquitto(folder)
        stack.callback(broker.stop)
        scada = Scada(broker.start().port, "pump-scheduler/village")
        stack.callback(scada.close)
        path = write_site(
            folder, SETTINGS.replace("[service]", f"[mqtt]\nport = {broker.port}\n[service]")
        )
        bills = DayBill(
            bill=100, own_bill=115, storage_adjustment=5, energy_kwh=9, own_energy_kwh=8
        )
        day = Day(day=MONDAY.date(), bills=bills, bill_basis="metered", followed_share=0.998)
        with closing(Store(folder / "state")) as store:
            store.add_entries([("savings", MONDAY, day.model_dump(mode="json"))])
        command = [*COMMAND, "run", path, "--workers", "1", "--max-evaluations", "100"]
        daemon = Process(command, folder / "daemon.log")
        stack.callback(daemon.stop)
        daemon.start()
        scada.first_plan()
        contact = json.loads((folder / "state/contact.json").read_text())
        yield Works(path, scada, contact["url"], contact["token"], daemon)


@pytest.fixture(autouse=True)
def opened(page, works):
    """Afterwards no label has become markup, and nothing that a test entered is left."""
    works.wait_for_room(commands=10)
    page.on("request", lambda r: r.method == "POST" and works.commanded_at.append(monotonic()))
    works.scada.send("in/level/Tower", 3)
    page.goto(f"{works.url}/#token={works.token}")
    yield
    for override in works.get("api/status")["overrides"]:
        works.post("override", cancel=override["number"])
    for pump, status in works.get("api/status")["pumps"].items():
        if status["outages"]:
            works.post("outage", pump=pump, clear=True)
    assert page.locator("b, img").count() == 0
    assert fits_the_screen(page)


def send(page, kind, reason="", **fields):
    page.locator("#reply").dispatch_event("click")  # clears the one before
    fill_in(page.locator("#order"), kind, **fields)
    page.get_by_role("button", name="Send").click()
    confirm(page, reason)
    expect(page.locator("#reply")).to_contain_text(re.compile("Taken|Refused"))
    return page.locator("#reply").inner_text()


def test_the_first_screen_says_to_stop_a_pump_that_should_not_run(page, works):
    works.post("override", pump="A", state="off", duration="1h")
    works.scada.send("in/pump/A", 1)
    to_do = page.get_by_role("list", name="To do now")
    expect(to_do).to_contain_text(f"Stop {INTAKE}. It runs, but is advised off.")
    expect(page.locator("#condition")).to_contain_text(f"Act now: Stop {INTAKE}")
    works.post("outage", pump="A", duration="1h")
    expect(to_do.locator(".urgent")).to_contain_text("although it is out of service")
    expect(to_do).to_be_in_viewport()
    expect(page.locator("#cards")).to_contain_text(f"Not as advised: {INTAKE}")
    works.scada.send("in/pump/A", 0)
    expect(to_do).to_be_hidden()


def test_overrides_are_entered_listed_logged_and_cancelled(page, works, screen):
    open_tab(page, "overrule")
    assert "Taken" in send(page, "Force a pump", f"flushing {screen}", pump="B", running="on")
    assert "Taken" in send(page, "Cap power", kw="70")
    assert "Refused" in send(page, "Tank level", level="60")
    assert "Taken" in send(page, "Tank level", level="3.5")
    assert "Taken" in send(page, "Suspend advice")
    listed = {each["kind"]: each for each in works.get("api/status")["overrides"]}
    assert [listed[kind]["value"] for kind in ("pump", "cap", "tank")] == ["on", 70, 3.5]
    rows = page.locator("#overrides").get_by_role("row")
    expect(rows.filter(has_text=TOWER).filter(has_text="is to hold")).to_contain_text("▲ But")
    expect(page.locator("#log")).to_contain_text(f"Reason: flushing {screen}")
    expect(page.locator("#condition")).not_to_contain_text("All is well")
    page.get_by_role("button", name="Resume").click()
    confirm(page)
    expect(rows).to_have_count(4)
    assert "suspend" not in {each["kind"] for each in works.get("api/status")["overrides"]}


def test_outages_are_booked_on_the_sites_clock_and_cancelled_singly(page, works):
    day = datetime.now(ZONE).date() + timedelta(days=2)
    open_tab(page, "overrule")
    for hour in (9, 15):
        times = {"from_": "a time", "start": f"{day}T{hour:02}:00", "lasts": "2h"}
        assert "Taken" in send(page, "Outage", f"seal {hour}", link=INTAKE, **times)
    row = page.locator("#outages").get_by_role("row").filter(has_text="seal 9")
    expect(row).to_contain_text(f"From {day:%a} 09:00 until {day:%a} 11:00")
    row.get_by_role("button", name="Cancel").click()
    confirm(page)
    expect(row).to_be_hidden()
    (left,) = works.get("api/status")["pumps"]["A"]["outages"]
    assert datetime.fromisoformat(left["start"]) == datetime.combine(day, time(15), ZONE)
    fill_in(page.locator("#order"), "Outage", start="2030-03-10T02:30")
    page.get_by_role("button", name="Send").click()
    expect(page.locator("#reply")).to_contain_text("clocks skip 2030-03-10 02:30")


def test_a_refresh_leaves_a_half_filled_form_alone(page, works):
    open_tab(page, "overrule")
    form = page.locator("#order")
    fill_in(form, "Cap power", lasts="8h", kw="12")
    works.post("outage", pump="B", duration="1h", reason="from elsewhere")
    expect(page.locator("#outages")).to_contain_text("from elsewhere")
    page.keyboard.type("5")
    open_tab(page, "now")
    open_tab(page, "overrule")
    expect(form.get_by_label("At most, kW")).to_have_value("125")
    expect(form.locator("[name=lasts]")).to_have_value("8h")


def test_a_what_if_stands_beside_the_present_plan_and_changes_nothing(page, works):
    open_tab(page, "what-if")
    fill_in(page.locator("#trial"), "Outage", link="B", lasts="until returned")
    page.get_by_role("button", name="Add another").click()
    page.get_by_label("Demand, % more").fill("20")
    page.get_by_role("button", name="Try it").click()
    found = page.locator("#comparison")
    expect(found).to_contain_text("Take B out of service from now until it is returned.")
    expect(found.get_by_role("row", name="Energy")).to_contain_text(re.compile(r"\+\d+ kWh"))
    expect(found.locator(".row").last).to_contain_text("→ 0.0 h")
    expect(found.locator("figcaption")).to_have_text(f"{TOWER}, m")
    assert works.get("api/status")["pumps"]["B"]["outages"] == []


def test_an_alarm_is_acknowledged_and_goes_into_the_history(page, works):
    works.post("override", suspend="site", duration="1h")
    works.post("override", tank="Tower", level=4, duration="2h")
    open_tab(page, "alarms")
    row = page.locator("#alarm-list").get_by_role("row").filter(has_text="is to hold 4.00 m")
    row = row.filter(has_text="Active")
    expect(row).to_contain_text(re.compile("Warning.*Active, not acknowledged"))
    row.get_by_role("button", name="Acknowledge").click()
    expect(row).to_contain_text("Active, acknowledged by the site's token")
    expect(page.locator("#alarm-history")).to_contain_text("Acknowledged by the site's token")


def test_a_plan_waits_for_approval_and_then_says_why_and_what_changed(page, works):
    settings = works.path.read_text()
    works.post("replan?wait=true")
    works.reload(settings + "approval = true\n")
    try:
        for button, hours in (("Reject", 5), ("Approve", 6)):
            works.wait(lambda status: not status["planning"])
            other = "off" if works.get("api/status")["pumps"]["B"]["advised"] else "on"
            for override in works.get("api/status")["overrides"]:
                other = override["value"]  # the rejected plan's order still stands
            works.post("override", pump="B", state=other, duration=f"{hours}h")
            works.wait(lambda status: status["awaiting_approval"] and not status["planning"])
            waiting = works.get("api/status")["awaiting_approval"]["sequence"]
            expect(page.locator("#approval")).to_contain_text(f"Plan {waiting} waits")
            page.get_by_role("button", name=button).click()
            confirm(page)
            expect(page.locator("#reply")).to_contain_text(f"Plan {waiting} is {button.lower()}")
            assert (works.get("api/plan")["sequence"] == waiting) == (button == "Approve")
        plan = works.get("api/plan")
        open_tab(page, "plan")
        expect(page.locator("#plans")).to_contain_text(plan["changes"][0])
        first, *_ = (run for pump in plan["pumps"].values() for run in pump["runs"])
        expect(page.locator("#runs")).to_contain_text(first["why"])
    finally:
        works.reload(settings)


def test_trends_set_the_readings_beside_the_plan(page, works):
    for route, value in (("pressure/Farm", 31.5), ("flow/A", 48), ("power/site", 33)):
        works.scada.send(f"in/{route}", value)
    open_tab(page, "trends")
    titles = ["The whole network, L/s (not measured)", "The whole site, kW", "Farm, m"]
    titles += ["Town, m (not measured)", f"{INTAKE}, L/s", "B, L/s (not measured)"]
    expect(page.locator("#trend-charts figcaption")).to_have_text(titles)
    farm = works.get("page/trends")["groups"]["Critical pressures"][0]
    assert {*farm["measured"]} == {None, 31.5}
    # The chart starts on the hour, so up to four slots come before the first plan.
    heads_m = farm["predicted"][4:]
    assert 30 < min(heads_m) < max(heads_m) < 39  # the tower's range, less friction
    page.get_by_role("searchbox", name="Find").fill("farm")
    expect(page.locator("#trend-charts canvas")).to_have_count(1)


def test_the_map_shows_the_pressure_at_the_live_level(page):
    open_tab(page, "map")
    page.locator("#map-lowest").get_by_role("button", name="Farm").click()
    # The tower's water stands 36 m above the farm, and friction takes 1 to 3 m by the hour.
    expect(page.locator("#map-pick")).to_contain_text(
        re.compile(r"Farm: 3[2-5]\.\d m in the model")
    )
    colours = """canvas => new Set(new Uint32Array(
        canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer)).size"""
    assert page.locator("#map-canvas").evaluate(colours) > 3
    page.get_by_role("searchbox", name="Find").fill("hill")
    expect(page.locator("#map-pick")).to_have_text(f"{TOWER}: a tank")


def test_savings_are_listed_and_lead_to_the_report(page):
    open_tab(page, "savings")
    expect(page.locator("#saved")).to_contain_text("Saved to date20.00")
    expect(page.get_by_role("row", name="2026-06-01")).to_contain_text("100.00120.0020.0099%")
    with page.expect_popup() as report:
        page.get_by_role("link", name="Open the report").click()
    expect(report.value.get_by_role("heading", level=1)).to_contain_text("Savings at village")
