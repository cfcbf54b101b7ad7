"""The manual's own commands and links, as they are written."""

import json
import re
import shlex
from datetime import timedelta

import pytest

from scheduler_service.site.load import load_site
from tests.support.servers import eventually, run_command
from tests.support.sites import MONDAY, ROOT, model_text
from tests.support.twins import record, with_roughness

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BRIEF = ["--max-evaluations", "60", "--workers", "1"]
SHORTENED = {
    "demo": [*BRIEF, "--hours", "1"],
    "plan": BRIEF,
    "backtest": [*BRIEF, "--days", "1"],
    "design": BRIEF,
    "listen": ["--seconds", "1"],
}
WRITING_FLAGS = ("--json", "--csv", "--inp", "--output", "--report")
NEED_A_DAEMON = {
    *("run", "status", "replan", "outage", "override", "what-if"),
    *("approve", "acknowledge", "log", "history", "savings"),
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


def commands(page):
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"(?m)^ *pump-scheduler (.*)", text)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.fixture
def folder(tmp_path):
    """The files that the manual takes a user to have: tank Tower, with pumps P1 and P2."""
    text = re.sub(r"(?<![\w-])A\b", "P1", re.sub(r"(?<![\w-])B\b", "P2", model_text()))
    (model := tmp_path / "north.inp").write_text(text)
    site = load_site(model)
    truth = record(site, with_roughness(site.network, lambda _: 0.8)).values
    hours = [f"{MONDAY + timedelta(hours=n):%Y-%m-%dT%H:%MZ}" for n in range(24 * 22)]
    tables = {
        "readings.csv": [
            "time,pressure:Town [m]",
            *(f"{n}:00,{truth['pressure', 'Town'][n]:.2f}" for n in range(24)),
        ],
        "inflow.csv": ["time,North", *(f"{t},{9 + n % 24}" for n, t in enumerate(hours[:-24]))],
        "weather.csv": ["time,Air", *(f"{t},{n % 17}" for n, t in enumerate(hours))],
        "pipes.csv": blocks(ROOT / "docs/pipe-sizing.md", "csv")[0].splitlines(),
    }
    for name, lines in tables.items():
        (tmp_path / name).write_text("\n".join(lines))
    return tmp_path


class Plant:
    """The broker, daemon and SCADA around north.toml, brought to the state that a command expects."""

    def __init__(self, folder, request):
        self._folder, self._fixture = folder, request.getfixturevalue
        self._daemon = self._scada = None
        self._wants_approval = False

    def prepare(self, command):
        """Returns the command, with the number of the waiting plan in place of the manual's."""
        name = command[0]
        if name == "approve" and not self._wants_approval:
            self._start_with_approval()
        elif name in NEED_A_DAEMON and self._daemon is None:
            self._start()
            assert self._scada.first_plan()["feasible"]
        elif (name == "listen" or "--connect" in command) and self._daemon is None:
            self._write_site()
        if "level_low" in command:
            self._scada.send("in/level/Tower", 0.2)
            self._scada.wait("events", lambda event: event["event"] == "level_low")
        if name == "approve":
            waiting = eventually(lambda: self._status()["awaiting_approval"], "a waiting plan")
            return [str(waiting["sequence"]) if word.isdigit() else word for word in command]
        return command

    def _write_site(self, service=""):
        site, port = self._folder / "north.toml", self._fixture("mosquitto").port
        kept = re.sub(r"(?ms)^\[(mqtt|service)\].*", "", site.read_text("utf-8"))
        local = f"[mqtt]\nport = {port}\n[service]\nhttp = '127.0.0.1:0'\n{service}"
        site.write_text(kept + local, "utf-8")
        return site

    def _start(self, service=""):
        self._scada = self._fixture("connect")(self._fixture("mosquitto"), "pump-scheduler/north")
        self._daemon = self._fixture("start_daemon")(self._write_site(service))

    def _start_with_approval(self):
        """In a new state folder, since only a first plan is sure to wait for approval."""
        if self._daemon is not None:
            self._daemon.stop()
        self._start("approval = true\nstate_dir = 'approving'")
        self._scada.wait("status", lambda status: status["state"] == "waiting")
        self._scada.send("in/level/Tower", 3)
        self._wants_approval = True

    def _status(self):
        return json.loads(run_command("status", "north.toml", "--json", cwd=self._folder).stdout)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if commands(page) and page.name != "tutorial.md"],  # see test_tutorial
    ids=lambda page: page.name,
)
@pytest.mark.long
def test_the_commands_work_in_their_order(page, folder, request):
    if not any(command[0] == "init" for command in commands(page)):
        assert run_command("init", "north.inp", cwd=folder).returncode == 0
    plant = Plant(folder, request)
    for command in map(plant.prepare, commands(page)):
        if command[0] == "run":
            assert command == ["run", "north.toml"]  # which `prepare` has started
            continue
        done = run_command(*command, *SHORTENED.get(command[0], []), cwd=folder)
        assert done.returncode == 0, (command, done.stdout, done.stderr)
        for flag in set(WRITING_FLAGS) & set(command[:-1]):
            assert (folder / command[command.index(flag) + 1]).stat().st_size


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page).lower())
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert not broken
