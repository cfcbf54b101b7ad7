"""The manual's own commands, code and links, as they are written."""

import re
import shlex
import subprocess
import sys
from datetime import timedelta

import pytest

from scheduler_service.site.load import load_site
from tests.support.servers import run_command
from tests.support.sites import MONDAY, ROOT, model_text
from tests.support.twins import record, with_roughness

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BRIEF = ["--max-evaluations", "60", "--workers", "1"]
SHORTENED = {
    "demo": [*BRIEF, "--hours", "1"],
    "plan": BRIEF,
    "backtest": [*BRIEF, "--days", "1"],
    "design": BRIEF,
}
WRITING_FLAGS = ("--json", "--csv", "--inp", "--output", "--report")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("pump-sch")]


@pytest.fixture
def folder(tmp_path):
    """The files that the manual takes a user to have."""
    (model := tmp_path / "north.inp").write_text(model_text())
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


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda page: page.name)
@pytest.mark.long
def test_the_commands_work_in_their_order(page, folder, mosquitto, connect, start_daemon):
    if not any(command[0] == "init" for command in commands(page)):
        assert run_command("init", "north.inp", cwd=folder).returncode == 0
    for command in commands(page):
        if command[0] == "run":
            site = folder / command[1]
            local = f"[mqtt]\nport = {mosquitto.port}\n[service]\nhttp = '127.0.0.1:0'"
            site.write_text(re.sub(r"(?ms)^\[(mqtt|service)\].*", "", site.read_text()) + local)
            scada = connect(mosquitto, "pump-scheduler/north")
            start_daemon(site)
            assert scada.first_plan()["feasible"]
            continue
        done = run_command(*command, *SHORTENED.get(command[0], []), cwd=folder)
        assert done.returncode == 0, (command, done.stdout, done.stderr)
        for flag in set(WRITING_FLAGS) & set(command):
            assert (folder / command[command.index(flag) + 1]).stat().st_size


def test_the_python_example(tmp_path):
    run_command("demo", "--copy-to", "example", cwd=tmp_path)
    (code,) = blocks(ROOT / "docs/getting-started.md", "python")
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.stdout.startswith("True "), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
