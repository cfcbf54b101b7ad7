import csv
import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

from scheduler_service.calibration.readings.measurements import read_measurements
from scheduler_service.cli.history import history
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.hydraulics.model.export_units import export_units
from scheduler_service.hydraulics.model.units import FLOW_PER_CFS, Units
from scheduler_service.site.load import load_site
from tests.support.servers import run_command
from tests.support.sites import VILLAGE, write_site

QUICK = ("--max-evaluations", 30, "--workers", 1)
KINKED = "lift 0 70\nlift 30 66\nlift 40 44\nlift 80 38\nlift 100 10"


@pytest.mark.parametrize(
    ("sections", "outcome", "words"),
    [
        ({}, "agrees", "Tank levels differ by at most"),
        ({"CURVES": KINKED}, "differs", "would count as agreeing"),
        ({"EMITTERS": "Farm 0.1"}, "not_run", "cannot simulate emitters (Farm)"),
    ],
)
def test_the_outcome_is_shown_everywhere_and_leaves_the_plan_valid(
    tmp_path, sections, outcome, words
):
    outputs = ("--json", "p.json", "--report", "p.html")
    site = write_site(tmp_path, **sections)
    done = run_command("plan", site, *QUICK, "--cross-check", *outputs, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    plan, page = (
        json.loads((tmp_path / "p.json").read_text("utf-8")),
        (tmp_path / "p.html").read_text("utf-8"),
    )
    assert (plan["feasible"], plan["cross_check"]["outcome"]) == (True, outcome)
    assert words in " ".join(done.stdout.split())
    assert words in page
    assert ("wntr less EPANET, m" in page) == (outcome != "not_run")


@pytest.mark.parametrize(
    ("flags", "cure"),
    [(["--local"], "Add --csv"), (["--cross-check-limit", 5], "Add --cross-check")],
)
def test_an_option_that_would_do_nothing_is_refused(tmp_path, flags, cure):
    done = run_command("plan", write_site(tmp_path), *flags)
    assert done.returncode == 2
    assert cure in done.stderr


def test_wntr_is_imported_only_by_the_process_that_runs_it():
    modules = "cli.main", "cli.timeline", "web.plan_report", "planning.results.cross_check"
    imports = "; ".join(f"import scheduler_service.{name}" for name in modules)
    subprocess.run(
        [sys.executable, "-c", f"{imports}; import sys; sys.exit('wntr' in sys.modules)"],
        check=True,
    )


def test_a_local_table_is_in_feet_and_tells_the_repeated_hour_apart(tmp_path):
    site = write_site(
        tmp_path,
        'timezone = "America/Chicago"\n[pumps.A]\nmin_speed = 0.9',
        OPTIONS="Units GPM",
        PIPES=VILLAGE["PIPES"]
        .replace(" 300 ", " 6 ")
        .replace(" 250 ", " 6 ")
        .replace(" 200 ", " 4 "),
    )
    outputs = ("--json", "-", "--csv", tmp_path / "p.csv", "--local")
    done = run_command("plan", site, *QUICK, "--start", "2026-11-01T00:00", *outputs)
    assert done.stdout, done.stderr
    plan = json.loads(done.stdout)
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text("ascii").splitlines()))
    assert [row["start"] for row in rows[1:4]] == [
        "2026-11-01T01:00:00-05:00",
        "2026-11-01T01:00:00-06:00",
        "2026-11-01T02:00:00-06:00",
    ]
    assert plan["start"] == "2026-11-01T05:00:00Z"
    for header, si, per_si in (
        ("end_level:Tower [ft]", plan["tanks"]["Tower"]["level_m"][1:], 3.28084),
        ("flow:A [GPM]", plan["pumps"]["A"]["flow_lps"], 15.8503),
        ("discharge_pressure:A [psi]", plan["pumps"]["A"]["discharge_pressure_m"], 1.4216),
    ):
        assert any(si)
        assert [float(row[header]) for row in rows] == pytest.approx(
            [per_si * v for v in si], rel=1e-4
        )


@pytest.mark.parametrize(
    ("local", "header", "second_time"),
    [
        (False, "time,flow:Feed [L/s],level:Tower [m],pressure:Farm [m]", "2026-10-25T01:30:00Z"),
        (
            True,
            "time,flow:Feed [m3/h],level:Tower [m],pressure:Farm [bar]",
            "2026-10-25T02:30:00+01:00",
        ),
    ],
)
def test_history_reads_back_over_a_clock_change(tmp_path, monkeypatch, local, header, second_time):
    site = write_site(tmp_path, 'timezone = "Europe/Berlin"', OPTIONS="Units CMH\nPressure bar")
    first = datetime(2026, 10, 25, 0, 30, tzinfo=UTC)
    values = {("flow", "Feed"): 0.02, ("level", "Tower"): 3.0, ("pressure", "Farm"): 35.0}
    readings = [
        Reading(kind, element, value + hour, first + timedelta(hours=hour))
        for hour in (0, 1)
        for (kind, element), value in values.items()
    ]
    monkeypatch.setattr(
        "scheduler_service.daemon.storage.history.read_history", lambda *_: readings
    )
    history(site, output=tmp_path / "h.csv", local=local)
    lines = (tmp_path / "h.csv").read_text("ascii").splitlines()
    assert (lines[0], lines[2].split(",")[0]) == (header, second_time)
    read = read_measurements(load_site(site), tmp_path / "h.csv")
    assert (read.origin, len(read.series)) == (first, 3)
    for series in read.series:
        value = values[series.kind, series.element]
        assert series.time_s.tolist() == [0, 3600]
        assert series.values == pytest.approx([value, value + 1], rel=1e-5)


@pytest.mark.parametrize("keyword", FLOW_PER_CFS)
def test_every_flow_unit_has_an_ascii_name_and_the_models_size(keyword):
    units = Units(keyword, "m", 1.0)
    name, m3s = export_units(units)["flow"]
    assert name.isascii()
    assert m3s == pytest.approx(units.m3s_per_flow, rel=1e-4)
