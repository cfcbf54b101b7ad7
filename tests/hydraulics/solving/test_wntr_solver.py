from dataclasses import replace
from datetime import timedelta

import pytest

from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.hydraulics.solving.simulation import replay
from scheduler_service.hydraulics.solving.wntr_solver.comparison import (
    compare_solvers,
    measure_agreement,
)
from scheduler_service.hydraulics.solving.wntr_solver.run import run_in_wntr
from tests.support.sites import MONDAY, VILLAGE, write_model

TIMERS = "LINK A CLOSED AT TIME 5:20\nLINK A OPEN AT TIME 14:10"
RULE = "RULE 1\nIF SYSTEM TIME >= 20\nTHEN PUMP A SETTING IS 0"


def village(folder, **sections):
    return read_network(write_model(folder, **{"CONTROLS": TIMERS} | sections))


def compared(folder, **sections):
    network = village(folder, **sections)
    return compare_solvers(network, network.inp, MONDAY)


def plus(section, lines):
    return {section: f"{VILLAGE[section]}\n{lines}"}


SAID_ANOTHER_WAY = {
    "switches between steps": {},
    "efficiency curve": plus("CURVES", "eta 20 40\neta 80 70") | plus("ENERGY", "Pump A Effic eta"),
    "two-point curve": {"CURVES": "lift 10 60\nlift 90 35"},
    "reservoir pattern": {"RESERVOIRS": "Well 5 day"} | plus("TIMES", "Pattern Start 7:00"),
    "speeds of 0 and 1": {"CONTROLS": "LINK A 0 AT TIME 5\nLINK A 1 AT TIME 14", "STATUS": "B 0"},
    "rule with a speed of 0": {"RULES": RULE},
    "rule by the clock": {"RULES": RULE.replace("TIME >= 20", "CLOCKTIME >= 10 PM")}
    | plus("TIMES", "Start ClockTime 1 AM"),
    "rule by the next day's clock": {"RULES": RULE.replace("TIME >= 20", "CLOCKTIME = 2 PM")}
    | plus("TIMES", "Start ClockTime 6 PM"),
    "disabled rule": {"RULES": f"{RULE}\nDISABLED"},
    "disabled control": {"CONTROLS": f"{TIMERS}\nLINK B OPEN AT TIME 2 DISABLED"},
    "minutes": {"CONTROLS": "LINK A CLOSED AT TIME 320 MIN\nLINK A OPEN AT TIME 14"},
    "clock times": {"CONTROLS": "LINK A CLOSED AT CLOCKTIME 11 PM\nLINK A OPEN AT CLOCKTIME 8 AM"}
    | plus("TIMES", "Start ClockTime 6 PM"),
    "range of links": {"STATUS": "A B Closed", "CONTROLS": "LINK A OPEN AT TIME 6"},
    "saved by EPANET 2.3": {"LEAKAGE": ""} | plus("OPTIONS", "Backflow Allowed Yes"),
    "a slip in the map": {"LABELS": "somewhere"},
    "specific gravity": plus("OPTIONS", "Specific Gravity 1.1"),
}


@pytest.mark.parametrize("sections", SAID_ANOTHER_WAY.values(), ids=SAID_ANOTHER_WAY)
def test_the_solvers_agree(tmp_path, sections):
    check = compared(tmp_path, **sections)
    assert (check.outcome, check.reason, check.notes) == ("agrees", None, [])
    assert abs(check.tanks["Tower"].difference_m) < 0.005
    assert check.wntr_energy_kwh == pytest.approx(check.epanet_energy_kwh, rel=0.002)
    assert check.epanet_energy_kwh > 100


def test_a_drives_loss_counts_in_both(tmp_path):
    network = replace(village(tmp_path), drive_efficiencies={"A": 0.8})
    check = compare_solvers(network, network.inp, MONDAY)
    assert check.outcome == "agrees"
    assert check.wntr_energy_kwh == pytest.approx(
        compared(tmp_path).wntr_energy_kwh / 0.8, rel=1e-4
    )


def test_a_curve_with_a_kink_really_differs_and_is_named(tmp_path):
    check = compared(tmp_path, CURVES="lift 0 70\nlift 30 66\nlift 40 44\nlift 80 38\nlift 100 10")
    assert check.outcome == "differs"
    assert abs(check.tanks["Tower"].difference_m) > 0.3
    assert "smooth curve to the points of a pump's curve (A)" in check.notes[0]


def test_a_run_that_is_an_hour_longer_is_measured_where_it_ends(tmp_path):
    network = village(tmp_path)
    ours = replay(network, network.inp)
    theirs = run_in_wntr(village(tmp_path, CONTROLS=TIMERS.replace("5:20", "6:20")))
    check = measure_agreement(network, ours, theirs, MONDAY)
    pumped_m = ours.pump_flow_m3s[5, 0] * 3600 / network.tanks["Tower"].mean_area_m2
    assert check.outcome == "differs"
    assert check.tanks["Tower"].difference_m == pytest.approx(pumped_m, rel=0.05)
    assert timedelta(hours=6) < check.tanks["Tower"].time - MONDAY < timedelta(hours=15)


def test_energy_alone_can_differ(tmp_path):
    network = village(tmp_path)
    theirs = run_in_wntr(village(tmp_path, ENERGY="Global Efficiency 73"))
    check = measure_agreement(network, replay(network, network.inp), theirs, MONDAY)
    assert check.tanks["Tower"].agrees
    assert check.outcome == "differs"


def valve(kind_and_setting):
    pipes = VILLAGE["PIPES"].rpartition("\n")[0]
    return {"PIPES": pipes, "VALVES": f"Lane Town Farm 200 {kind_and_setting} 0"}


@pytest.mark.parametrize(
    ("sections", "reason"),
    [
        (plus("OPTIONS", "Headloss D-W"), "Darcy-Weisbach"),
        (valve("GPV loss") | plus("CURVES", "loss 0 0\nloss 50 5"), "general purpose valves (Lane)"),
        (valve("PRV 200") | plus("OPTIONS", "Pressure kPa"), "which are in kPa"),
        ({"CONTROLS": "LINK A 0.95 AT TIME 3"}, "other than full speed (A)"),
        ({"PUMPS": "A Well Out HEAD lift PATTERN flat\nB Well Out HEAD lift"}, "a pattern (A)"),
        ({"EMITTERS": "Farm 0.5"}, "emitters (Farm)"),
        ({"LEAKAGE": "Lane 10 0"}, "pipe leakage (Lane)"),
        ({"TANKS": "Tower 45 3 0 4 18 0 * YES"}, "tanks that spill (Tower)"),
        ({"PIPES": VILLAGE["PIPES"].replace("Lane", '"Mill Lane"')}, "such as 'Mill Lane'"),
        ({"OPTIONS": "Units LPS\nHeadl H-W\nSpec Grav 1\nDemand Mult 1"}, "cannot read the model"),
    ],
)  # fmt: skip
def test_what_wntr_cannot_run_is_named(tmp_path, sections, reason):
    check = compared(tmp_path, **sections)
    assert (check.outcome, check.tanks, check.wntr_energy_kwh) == ("not_run", {}, None)
    assert reason in check.reason


def test_a_run_that_does_not_converge_is_not_compared(tmp_path, monkeypatch):
    import wntr

    run_sim = wntr.sim.WNTRSimulator.run_sim
    monkeypatch.setattr(
        wntr.sim.WNTRSimulator, "run_sim", lambda self: run_sim(self, solver_options={"MAXITER": 1})
    )
    assert compared(tmp_path).reason == "wntr's solver does not converge at the start"
