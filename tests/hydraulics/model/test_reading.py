import importlib.util
from datetime import UTC
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from connectors.errors import InputError
from scheduler_service.hydraulics.editing.scenario import ModelClock, Scenario, stage
from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.hydraulics.solving.simulation import replay
from scheduler_service.planning.site_check import concerns
from scheduler_service.site.load import load_site
from tests.support.sites import MONDAY, SHARED, VILLAGE, model_text, write_model


def run_day(path):
    network = read_network(path)
    scenario = Scenario(ModelClock(ZoneInfo("UTC"), 0, 0), MONDAY.astimezone(UTC), 86400, 300)
    return replay(network, stage(network, scenario))


@pytest.mark.parametrize("units", ["CFS", "GPM", "MGD", "IMGD", "AFD", "LPM", "MLD", "CMH", "CMD"])
def test_results_are_in_si_whatever_the_flow_units(tmp_path, units):
    import wntr

    reference = run_day(path := write_model(tmp_path))
    wntr.network.write_inpfile(wntr.network.WaterNetworkModel(str(path)), str(path), units=units)
    converted = run_day(path)
    assert read_network(path).units.flow == units
    assert converted.level_m[-1] == pytest.approx(reference.level_m[-1], abs=0.01)
    assert converted.integrate(converted.pump_kw) == pytest.approx(
        reference.integrate(reference.pump_kw), rel=0.005
    )


@pytest.mark.parametrize(
    ("formula", "roughness"), [("H-W", "120"), ("D-W", "0.2"), ("C-M", "0.011")]
)
def test_power_is_lift_times_flow_over_efficiency(tmp_path, formula, roughness):
    pipes = VILLAGE["PIPES"].replace(" 120 ", f" {roughness} ")
    trace = run_day(write_model(tmp_path, PIPES=pipes, OPTIONS=f"Units LPS\nHeadloss {formula}"))
    assert trace.pump_kw.max() > 20
    assert trace.pump_kw == pytest.approx(
        9.81 * trace.pump_flow_m3s * trace.pump_lift_m / 0.75, rel=2e-3
    )


def test_an_efficiency_curve_sets_the_power(tmp_path):
    energy = "Global Efficiency 75\nPump A Efficiency poor"
    trace = run_day(
        write_model(tmp_path, CURVES="lift 50 48\npoor 10 40\npoor 90 40", ENERGY=energy)
    )
    assert trace.pump_kw[0, 0] == pytest.approx(
        9.81 * trace.pump_flow_m3s[0, 0] * trace.pump_lift_m[0, 0] / 0.4, rel=2e-3
    )


def test_a_constant_power_pump_in_si_units_gives_its_stated_power(tmp_path):
    trace = run_day(write_model(tmp_path, PUMPS="A Well Out POWER 20\nB Well Out POWER 20"))
    assert trace.pump_kw[0, 0] * 0.75 == pytest.approx(20, rel=2e-3)


def test_a_volume_curve_keeps_the_water_balance(tmp_path):
    curves = "lift 50 48\ncone 0 0\ncone 3 400\ncone 6 1600"
    path = write_model(tmp_path, TANKS="Tower 45 3 0 6 1 0 cone", CURVES=curves)
    tank, trace = read_network(path).tanks["Tower"], run_day(path)
    gained_m3 = tank.volume_m3(trace.level_m[-1, 0]) - tank.volume_m3(3)
    assert tank.volume_m3(4.5) == pytest.approx(1000)
    assert gained_m3 == pytest.approx(trace.integrate(trace.tank_inflow_m3s)[0], abs=0.1)


def test_a_model_of_duration_zero_runs_the_whole_day(tmp_path):
    snapshot = run_day(write_model(tmp_path, TIMES="Duration 0"))
    assert np.array_equal(snapshot.level_m, run_day(write_model(tmp_path)).level_m)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_accented_ids_and_paths(tmp_path, encoding):
    path = tmp_path / "modèle 水.inp"
    path.write_bytes(
        model_text().replace("Tower", "Château").replace("\n", "\r\n").encode(encoding)
    )
    assert list(read_network(path).tanks) == ["Château"]


def test_an_accented_id_of_full_length_still_fits(tmp_path):
    name = "é" * 31
    (path := tmp_path / "m.inp").write_bytes(model_text().replace("Tower", name).encode("cp1252"))
    assert list(read_network(path).tanks) == [name]


@pytest.mark.parametrize(
    ("sections", "offending", "meaning"),
    [
        (
            {"PUMPS": "A Well Out HEAD lift\nB Well Nowhere HEAD lift"},
            "B Well Nowhere",
            "203: undefined node Nowhere",
        ),
        ({"TANKS": "Tower 45 7 0 6 18 0"}, "Tower 45 7", "225: invalid lower/upper levels"),
        ({"JUNCTIONS": VILLAGE["JUNCTIONS"] + "\nIsland 3 0"}, "Island 3 0", "234"),
        (
            {"RULES": "RULE 1\nIF TANK Gone LEVEL > 1\nTHEN PUMP A STATUS IS OPEN"},
            "IF TANK Gone",
            "203",
        ),
        ({"NONSENSE": "x"}, "[NONSENSE]", "299"),
    ],
)
def test_an_epanet_error_gives_its_line_and_meaning(tmp_path, sections, offending, meaning):
    path = write_model(tmp_path, **sections)
    line = next(
        n for n, text in enumerate(path.read_text().split("\n"), 1) if text.startswith(offending)
    )
    with pytest.raises(InputError) as raised:
        read_network(path)
    assert f"line {line}: EPANET error {meaning}" in str(raised.value)


def test_nothing_is_written_beside_the_model_even_if_it_asks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_day(
        write_model(tmp_path, REPORT="File out.rpt", OPTIONS="Units LPS\nHydraulics Save h.bin")
    )
    assert [path.name for path in tmp_path.iterdir()] == ["village.inp"]


def public_models():
    examples = Path(importlib.util.find_spec("wntr").origin).parent / "library" / "networks"
    return sorted([*examples.glob("*.inp"), *SHARED.glob("*/*.inp")])


@pytest.mark.parametrize("path", public_models(), ids=lambda path: path.name)
def test_every_public_model_can_be_checked(path):
    site = load_site(path)
    said = " ".join(concerns(site, site.default_start(MONDAY)))
    assert ("no pump to schedule" in said) == (not site.pumps)
    assert ("no tanks" in said) == (not site.tanks)


@pytest.mark.parametrize(
    ("sections", "warning"),
    [
        ({"ENERGY": ""}, "Every price is zero"),
        ({"CONTROLS": "", "STATUS": "A Closed\nB Closed"}, "let Tower run empty"),
        ({"OPTIONS": "Units LPS\nTrials 1\nAccuracy 0.00001\nHeaderror 1e-30"}, "converge"),
        ({"TANKS": "Tower 45 3 0 6 0.3 0"}, "Check the diameter"),
    ],
)
def test_a_model_unfit_for_scheduling_is_warned_of(tmp_path, sections, warning):
    assert warning in " ".join(concerns(load_site(write_model(tmp_path, **sections)), MONDAY))
