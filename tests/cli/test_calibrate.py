import json
from html.parser import HTMLParser

import pytest

from connectors.errors import InputError
from scheduler_service.calibration.readings.measurements import read_measurements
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
    assert (tags.count("svg"), tags.count("script")) == (4, 0)
    refused = run_command("calibrate", "town.inp", "m.csv", "--output", "town.inp", cwd=tmp_path)
    assert (refused.returncode, "already an input" in refused.stderr) == (2, True)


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
