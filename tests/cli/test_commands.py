import csv
import json
import os
import shlex
import signal
import subprocess

import numpy as np
import pytest

from connectors.embedded_broker import free_port
from scheduler_service.site.load import load_site
from tests.support.servers import COMMAND, run_command
from tests.support.sites import ROOT, model_text, write_model, write_site

QUICK = ("--max-evaluations", 100, "--workers", 1)


def test_init_check_and_plan_as_a_new_user_would(tmp_path):
    write_model(tmp_path)
    assert run_command("init", "village.inp", cwd=tmp_path).returncode == 0
    assert "already exists" in run_command("init", "village.inp", cwd=tmp_path).stderr
    assert load_site(tmp_path / "village.toml").tanks == load_site(tmp_path / "village.inp").tanks
    assert "is in order" in run_command("check", "village.toml", cwd=tmp_path).stdout
    outputs = ("--json", "p.json", "--csv", "p.csv", "--inp", "p.inp")
    done = run_command("plan", "village.toml", *QUICK, *outputs, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Saving:" in done.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "p.csv",
        "p.inp",
        "p.json",
        "village.inp",
        "village.toml",
    ]
    plan = json.loads((tmp_path / "p.json").read_text())
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))
    assert [float(row["level:Tower [m]"]) for row in rows] == plan["tanks"]["Tower"]["level_m"][:-1]
    for name, pump in plan["pumps"].items():
        running = [
            any(run["start"] <= row["start"] < run["end"] for run in pump["runs"]) for row in rows
        ]
        assert [row[f"pump:{name}"] == "1" for row in rows] == running


def test_the_next_command_can_be_pasted_when_a_name_has_a_space(tmp_path):
    (tmp_path / "north zone.inp").write_text(model_text())
    said = run_command("init", "north zone.inp", cwd=tmp_path).stdout
    following = shlex.split(said.rpartition("pump-scheduler ")[2])
    assert "is in order" in run_command(*following, cwd=tmp_path).stdout


def test_the_written_model_gives_the_plans_levels_in_wntr(tmp_path):
    import wntr

    site = write_site(
        tmp_path, "[planning]\nstep = '20min'", LEAKAGE="", TITLE="Kept ; with its comment"
    )
    done = run_command(
        "plan",
        site,
        *QUICK,
        "--start",
        "2026-06-03T12:20Z",
        "--json",
        "-",
        "--inp",
        tmp_path / "p.inp",
    )
    plan = json.loads(done.stdout)
    model = wntr.network.WaterNetworkModel(str(tmp_path / "p.inp"))
    levels = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "w")).node["pressure"]["Tower"]
    assert plan["start"] == "2026-06-03T12:20:00Z"
    assert model.options.time.start_clocktime == 12 * 3600 + 1200
    assert np.allclose(levels[::4], plan["tanks"]["Tower"]["level_m"], atol=0.01)
    assert "Kept ; with its comment" in (tmp_path / "p.inp").read_text()


def test_no_valid_plan_exits_3_and_still_writes_the_nearest(tmp_path):
    site = write_site(tmp_path, "[min_pressure]\nFarm = 60")
    done = run_command("plan", site, *QUICK, "--json", tmp_path / "p.json")
    violations = json.loads((tmp_path / "p.json").read_text())["violations"]
    (violation,) = (each for each in violations if each["limit"] == "min_pressure")
    assert done.returncode == 3
    assert "Pressure at Farm is" in done.stdout
    assert violation["asset"] == "Farm"
    assert 20 < violation["amount"] < 30


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--algorithm", "gaa"), "Did you mean 'ga'"),
        (("--start", "tomorrow"), "--start"),
        (("--time-limit", "-1"), "is not a time"),
        (("--tariff", "absent.csv"), "absent.csv: cannot be read"),
        (("--inp", "village.inp"), "already an input"),
        (("--json", "nowhere/p.json"), "cannot be written"),
        (("--previous", "village.inp"), "is not a plan"),
    ],
)
def test_bad_arguments_exit_2_and_lose_nothing(tmp_path, flags, message):
    done = run_command("plan", write_site(tmp_path), "--workers", 1, *flags, cwd=tmp_path)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert (tmp_path / "village.inp").read_text() == model_text()


def test_ctrl_c_returns_the_best_plan_so_far(tmp_path):
    command = [
        *COMMAND,
        "plan",
        write_site(tmp_path),
        "--algorithm",
        "ga",
        "--json",
        "-",
        "--max-evaluations",
        "999999999",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        next(line for line in process.stderr if "best valid cost" in line)
        os.killpg(process.pid, signal.SIGINT)
        output, errors = process.communicate()
    plan = json.loads(output)
    assert (process.returncode, plan["feasible"], plan["search"]["stopped_by"]) == (
        0,
        True,
        "request",
    )
    assert "Traceback" not in errors


def test_check_tries_the_broker(tmp_path, mosquitto):
    reachable = run_command(
        "check", write_site(tmp_path, f"[mqtt]\nport = {mosquitto.port}"), "--connect"
    )
    absent = run_command(
        "check", write_site(tmp_path, f"[mqtt]\nport = {free_port()}"), "--connect"
    )
    assert (reachable.returncode, absent.returncode) == (0, 2)
    assert "cannot be reached" in absent.stderr


@pytest.mark.parametrize("embedded", [True, False])
@pytest.mark.long
def test_the_demo_plant_follows_the_daemons_plan(request, embedded):
    broker = (
        () if embedded else ("--broker", f"127.0.0.1:{request.getfixturevalue('mosquitto').port}")
    )
    done = run_command(
        "demo", "--hours", 3, "--max-evaluations", 400, "--time-limit", 100, "--workers", 1, *broker
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "Saving:" in done.stdout
    lines = done.stdout.splitlines()
    charts = {line.split()[0]: line.split()[1] for line in lines if line[:1] == "P"}
    for hour in range(3):
        planned = [pump for pump, chart in charts.items() if chart[hour * len(chart) // 24] in "█#"]
        state = next(line for line in lines if line.startswith(f"0{hour}:00"))
        assert state.endswith(f"running: {' '.join(planned) or 'none'}")


def test_tariff_prints_a_day_layer_by_layer_and_the_demand_charges():
    examples = ROOT / "tariffs/examples"
    uk = run_command("tariff", examples / "uk_spot_with_network_bands.toml").stdout
    assert "16:00 - 16:30 0.06615 0.11000 0.06000 0.23615" in " ".join(uk.split())
    us = run_command(
        "tariff", examples / "us_time_of_use_demand.toml", "--date", "2026-11-01"
    ).stdout
    assert f"all 25h costs {9 * 0.05 + 16 * 0.09:.4f} USD" in us
    assert "on-peak demand: 14 USD per kW of the month's highest 15min; does not count" in us


def test_a_model_goes_back_in_its_own_code_page(tmp_path):
    model = tmp_path / "wieś.INP"
    model.write_bytes(model_text().replace("Tower", "Wieża").encode("cp1250"))
    assert "name its code page" in run_command("check", model).stdout
    run_command("init", model, "--encoding", "cp1250", cwd=tmp_path)
    done = run_command("plan", "wieś.toml", *QUICK, "--json", "-", "--inp", "out.inp", cwd=tmp_path)
    assert list(json.loads(done.stdout)["tanks"]) == ["Wieża"]
    assert "Wieża".encode("cp1250") in (tmp_path / "out.inp").read_bytes()
