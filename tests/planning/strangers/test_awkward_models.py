"""Small models, each with one habit of real modellers' files."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from scheduler_service.hydraulics.solving.simulation import Simulation
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.planning.site_check import concerns
from scheduler_service.site.load import load_site
from tests.support.sites import MONDAY, VILLAGE, make_site

MODELS = Path(__file__).parent / "models"
TUESDAY_MORNING = datetime(2026, 6, 2, 9, tzinfo=UTC)


def site_of(case):
    return load_site(next((MODELS / case).glob("*.toml"), None) or next((MODELS / case).iterdir()))


def said(plan):
    return " ".join(plan.warnings)


def valve_states(site, model, link):
    with Simulation(site.network, model) as simulation:
        states = {}
        while True:
            time_s = simulation.solve().time_s
            states[time_s / 3600] = simulation.link_status(site.network.links[link])
            if not simulation.advance():
                return states


@pytest.mark.parametrize(
    "case",
    [
        "closed-pump-run",
        "end-level-gravity-tank",
        "old-pump-line",
        "phantom-baseline",
        "power-pump-overpressure",
        "quoted-pump-id",
        "speed-dropped",
        "speed-in-controls",
        "valve-follows-pump",
        "valve-no-setting",
    ],
)
def test_it_gets_a_valid_schedule_at_a_sane_pressure(case, solve):
    plan = solve(
        site_of(case), 1000, start=TUESDAY_MORNING if case == "valve-no-setting" else MONDAY
    )
    assert plan.feasible
    assert any(pump.scheduled for pump in plan.pumps.values())
    assert plan.pressures.highest.pressure_m < 75
    assert (plan.baseline.saving or 0) >= 0


def test_a_pump_that_the_model_never_runs_stays_off(solve):
    plan = solve(site_of("closed-pump-run"))
    assert not plan.pumps["RETIRED"].runs
    assert "RETIRED is left to its own controls, because the model never runs it" in said(plan)


def test_a_site_that_schedules_such_a_pump_keeps_doing_so_with_a_warning(tmp_path):
    site = make_site(tmp_path, CONTROLS=VILLAGE["CONTROLS"].split("\nLINK B")[0])
    assert site.scheduled_pumps == ["A", "B"]
    assert any("B is scheduled, although the model never runs it" in note for note in site.notes)


def test_speeds_are_kept(solve):
    assert solve(site_of("speed-in-controls")).pumps["PU"].speed == 0.8
    assert not site_of("speed-dropped").pumps["BOOST"].scheduled


def test_the_end_level_of_a_tank_that_no_pump_reaches_is_lowered_alone(solve):
    plan = solve(site_of("end-level-gravity-tank"))
    assert "default end level is lowered for G (from 5.00 m" in said(plan)
    assert plan.tanks["T"].level_m[-1] >= plan.tanks["T"].level_m[0] - 0.001


def test_a_baseline_that_never_stops_its_pump_gives_no_saving(solve):
    baseline = solve(site_of("phantom-baseline")).baseline
    assert baseline.saving is None
    assert "No control in the model ever stops PU" in baseline.caveat


def test_a_plan_that_spills_is_not_valid_unless_the_site_allows_it(tmp_path, solve):
    plan = solve(site_of("overflow-tank"))
    assert not plan.feasible
    assert plan.diagnosis[0].cure == "[tanks.T1]\nmay_fill = true  # only if it may spill"
    model = (MODELS / "overflow-tank" / "m.inp").as_posix()
    (path := tmp_path / "site.toml").write_text(f'network = "{model}"\n{plan.diagnosis[0].cure}')
    plan = solve(load_site(path))
    assert plan.feasible
    assert "Tank T1 spills" in said(plan)


def test_the_margin_leaves_a_well_as_it_is():
    site = site_of("margin-scales-inflow")
    model = prepare(site, Conditions(MONDAY)).problem.model_at(1.1)
    (well,) = (words for words in model.rows("JUNCTIONS") if words[0] == "Well")
    (multiplier,) = (w[-1] for w in model.rows("OPTIONS") if w[1].lower() == "multiplier")
    assert float(multiplier) == pytest.approx(1.1)
    assert float(well[2]) * float(multiplier) == pytest.approx(-55)


def test_a_range_in_status_closes_every_pump_in_it(solve):
    plan = solve(site_of("status-range"))
    assert not plan.pumps["P2"].runs
    assert plan.baseline.energy_kwh == pytest.approx(493, abs=1)


@pytest.mark.parametrize(
    ("case", "start", "closed_for_h"),
    [("rule-clocktime-equals", TUESDAY_MORNING, 9), ("clock-opens-level-closes", None, 8)],
)
def test_a_valve_starts_as_a_plain_run_has_it(case, start, closed_for_h):
    site = site_of(case)
    model = prepare(site, Conditions(start or site.planning.start)).own_model
    states = valve_states(site, model, "V1")
    opens_h = min(hour for hour, state in states.items() if state != "CLOSED")
    assert opens_h == pytest.approx(closed_for_h, abs=0.11)


def test_the_else_of_a_rule_survives_the_loss_of_its_pump_action():
    site = site_of("rule-filltime-else")
    problem = prepare(site, Conditions(MONDAY)).problem
    states = valve_states(site, problem.scheduled_model(schedule_off(problem)), "V1")
    assert float(states[2]) == pytest.approx(4)


def schedule_off(problem):
    return np.zeros((len(problem.pumps), problem.step_count), dtype=np.uint8)


@pytest.mark.parametrize(
    ("case", "warning"),
    [
        ("efficiency-zero", "PU's efficiency curve is at or under 1%"),
        ("max-level-clamped", "max_level of 60.00 m limits nothing"),
        ("pattern-25-values", "every 25 hours drifts against the clock: day, price"),
        ("star-min-level", '[tanks."*"] min_level applies to no tank'),
    ],
)
def test_check_finds_it(case, warning):
    assert warning in " ".join(concerns(site_of(case), MONDAY))


BYPASS = {
    "PIPES": VILLAGE["PIPES"] + "\nRound Well Out 50 200 120 0 Closed",
    "CONTROLS": VILLAGE["CONTROLS"] + "\nLINK Round OPEN IF NODE Tower ABOVE 5.9",
}


@pytest.mark.parametrize(
    ("settings", "sections", "warning"),
    [
        ("", {"ENERGY": "Global Efficiency 0.75"}, "fraction"),
        ("", BYPASS, "Round"),
        (
            "[pumps.A]\nscheduled = false\n[pumps.B]\nscheduled = false\n[tanks.Tower]\nmin_level = 3.5",
            {},
            "lets tank Tower fall to 3.20 m",
        ),
    ],
)
def test_check_finds_it_in_the_village_only_once_it_is_there(tmp_path, settings, sections, warning):
    assert warning not in " ".join(concerns(make_site(tmp_path), MONDAY))
    assert warning in " ".join(concerns(make_site(tmp_path, settings, **sections), MONDAY))
