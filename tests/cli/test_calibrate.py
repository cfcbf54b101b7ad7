import json
import re
from html import escape
from html.parser import HTMLParser

import pytest

from connectors.errors import InputError
from scheduler_service.calibration.readings.measurements import read_measurements
from scheduler_service.simulation.plant.departures import with_slow_pumps, with_tank_areas
from scheduler_service.site.load import load_site
from tests.support.servers import run_command
from tests.support.sites import make_site
from tests.support.twins import grid_model, record, with_roughness

HOSTILE = "<script>x</script>"


def test_calibrate_prints_errors_and_writes_its_three_files(tmp_path):
    (tmp_path / "town.inp").write_text(grid_model().replace("J44", HOSTILE))
    site = load_site(tmp_path / "town.inp")
    truth = record(site, with_roughness(site.network, lambda _: 0.8), flows=["Main"]).values
    rows = [
        f"{hour}:00,{truth['pressure', HOSTILE][hour]:.2f},{truth['pressure', 'J22'][hour]:.2f},"
        f"{truth['flow', 'Main'][hour] * 3600:.1f}"
        for hour in range(24)
    ]
    header = f"time,pressure:{HOSTILE},pressure:J22 [m],flow:Main [m3/h]"
    (tmp_path / "m.csv").write_text("\n".join([header, *rows]))
    outputs = ("--output", "new.inp", "--json", "c.json", "--report", "c.html")
    done = run_command("calibrate", "town.inp", "m.csv", *outputs, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "pressure:J22" in done.stdout
    assert "beats the model before" in done.stdout
    assert json.loads((tmp_path / "c.json").read_text())["held_out"]["pressure_rmse_after_m"] < 0.05
    assert load_site(tmp_path / "new.inp").network.pipes["E22"].roughness == pytest.approx(
        96, abs=4
    )
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed((tmp_path / "c.html").read_text())
    assert (tags.count("figure"), tags.count("script")) == (4, 0)
    refused = run_command("calibrate", "town.inp", "m.csv", "--output", "town.inp", cwd=tmp_path)
    assert (refused.returncode, "already an input" in refused.stderr) == (2, True)


def test_worn_plant_is_reported_by_its_labels_and_on_the_map(tmp_path):
    site = make_site(tmp_path, f"[pumps.A]\nlabel = '{HOSTILE}'\n[tanks.Tower]\nlabel = 'Hill'")
    real = with_tank_areas(with_slow_pumps(site.network, 0.04), {"Tower": 1.2})
    truth = record(site, real, 48, 900, ["A", "Feed"])
    keys = [("level", "Tower"), ("pump", "A"), ("pump", "B"), ("flow", "A"), ("flow", "Feed")]
    header = "time,level:Tower,pump:A,pump:B,flow:A [m3/s],flow:Feed [m3/s]"
    rows = [
        ",".join([f"{s // 3600}:{s // 60 % 60:02}", *(f"{truth.values[k][n]:.5f}" for k in keys)])
        for n, s in enumerate(truth.time_s)
    ]
    (tmp_path / "m.csv").write_text("\n".join([header, *rows]))
    done = run_command("calibrate", site.path, "m.csv", "--report", "c.html", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(rf"(?m)^{HOSTILE} .*%  +not metered +0\.\d+\* .*\d\*$", done.stdout)
    assert re.search(r"(?m)^B +did not run$", done.stdout)
    assert re.search(r"Level up to 24 h ahead.*\nHill +\d\.\d\d m +0\.0\d m", done.stdout)
    report = (tmp_path / "c.html").read_text()
    pump, tank = re.findall(r'<text class="change".*?>(.*)</text>', report)
    assert re.fullmatch(rf"{re.escape(escape(HOSTILE))}: head -\d+%", pump)
    assert re.fullmatch(r"Hill: area \+(19|20|21)%", tank)
    assert HOSTILE not in report


@pytest.mark.parametrize(
    "text",
    [
        "time,pressure:Town,flow:Feed\n0:00,30.5,12\n1:00,,14\n",
        "\ufeffTime;Pressure:Town [m];flow:Feed (L/s)\r\n0:00;30,5;12\r\n1:00;#N/A;14\r\n\r\n",
        "time,flow:Feed [m3/h],pressure:Town\n2026-06-01T01:00Z,50.4,\n2026-06-01T00:00Z,43.2,30.5\n",
    ],
)
def test_measurements_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "m.csv").write_bytes(text.encode())
    series = {s.name: s for s in read_measurements(make_site(tmp_path), tmp_path / "m.csv").series}
    assert series["pressure:Town"].values.tolist() == [30.5]
    assert series["flow:Feed"].time_s.tolist() == [0, 3600]
    assert series["flow:Feed"].values == pytest.approx([0.012, 0.014], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,pressure:Twon\n0:00,1\n", "line 1.*Town"),
        ("time,Town\n0:00,1\n", "is not like pressure:J4"),
        ("time,pressure:Town [L/s]\n0:00,1\n", "line 1.*unit"),
        ("time,pressure:Town\n0:00,1\n1:00,high\n", "line 3"),
        ("time,pressure:Town\n23:00,1\n0:00,1\n", "line 3.*goes back"),
        ("time,pressure:Town,pressure:Town\n0:00,1,2\n", "twice"),
    ],
)
def test_a_mistake_in_the_measurements_is_named(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_measurements(make_site(tmp_path), tmp_path / "m.csv")
