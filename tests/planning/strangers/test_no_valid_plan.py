"""What `plan` does when the first search finds nothing valid."""

import tomllib
from pathlib import Path

import pytest

from scheduler_service.site.load import load_site
from tests.support.sites import VILLAGE, make_site

MODELS = Path(__file__).parent / "models"
THIRSTY = {"JUNCTIONS": "Out 0 0\nTown 10 60 day\nFarm 12 10 flat"}
DAY = "{start = 2026-06-01T00:00:00Z, end = 2026-06-02T00:00:00Z}"


def merged(tables, more):
    return tables | {
        key: merged(tables.get(key, {}), value) if isinstance(value, dict) else value
        for key, value in more.items()
    }


def as_toml(tables, path=()):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k} = {v.isoformat()}" for k, v in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        return str(value).lower() if isinstance(value, bool) else repr(value)

    return "\n".join(
        as_toml(value, (*path, key))
        if isinstance(value, dict)
        else f"{'.'.join(map(repr, (*path, key)))} = {text(value)}"
        for key, value in tables.items()
    )


@pytest.mark.parametrize(
    ("settings", "sections", "key"),
    [
        ("[min_pressure]\nTown = 60", {}, "[min_pressure]"),
        ("[max_pressure]\nTown = 20", {}, "[max_pressure]"),
        ("[tanks.Tower]\nend_level = 5.5\n[planning]\nhorizon = '2h'", {}, "end_level"),
        ("[stations.well]\npumps = ['A', 'B']\nmax_running = 1", THIRSTY, "max_running = 2"),
        (f"[pumps.B]\noutages = [{DAY}]", THIRSTY, "outages = []"),
        ("[pumps.B]\nscheduled = false", THIRSTY | {"CONTROLS": ""}, "scheduled = true"),
        ("[pumps.B]\nmax_starts = 0", THIRSTY, "max_starts = 1"),
    ],
)
def test_the_cure_once_pasted_gives_a_valid_plan(tmp_path, solve, settings, sections, key):
    plan = solve(make_site(tmp_path, settings, **sections))
    assert not plan.feasible
    assert key in plan.diagnosis[0].cure
    cured = merged(tomllib.loads(settings), tomllib.loads(plan.diagnosis[0].cure))
    assert solve(make_site(tmp_path, as_toml(cured), **sections)).feasible


def test_too_much_demand_is_called_beyond_the_network(solve):
    plan = solve(load_site(MODELS / "no-cure-named" / "model.inp"))
    (finding,) = plan.diagnosis
    assert "beyond the network" in finding.cause
    assert "# It holds with all demand cut to 91%" in finding.cure


def test_an_empty_tank_is_named_without_what_follows_from_it(tmp_path, solve):
    plan = solve(make_site(tmp_path, JUNCTIONS="Out 0 0\nTown 10 200 day\nFarm 12 10 flat"))
    assert len(plan.violations) > 1
    assert [finding.asset for finding in plan.diagnosis] == ["Tower"]
    assert not tomllib.loads(plan.diagnosis[0].cure)


def test_the_nearest_plan_keeps_the_rest_of_the_town_supplied(solve):
    plan = solve(load_site(MODELS / "nearest-all-off" / "model.inp"))
    assert {violation.asset for violation in plan.violations} == {"HIGH"}
    assert "No pump can fill HIGH" in plan.diagnosis[0].cure


def test_a_default_end_level_is_lowered_and_a_stated_one_is_not(tmp_path, solve):
    short = f"[planning]\nhorizon = '2h'\n[pumps.'*']\noutages = [{DAY}]\n"
    plan = solve(make_site(tmp_path, short))
    assert plan.feasible
    assert plan.tanks["Tower"].end_level_m < 3
    assert any("default end level is lowered for Tower" in note for note in plan.warnings)
    assert not solve(make_site(tmp_path, f"{short}[tanks.Tower]\nend_level = 3")).feasible


def test_a_band_too_narrow_for_the_grid_is_left_to_the_own_controls(tmp_path, solve):
    settings = "[planning]\nstep = '6h'\n[tanks.Tower]\nmin_level = 2.9\nmax_level = 4.1"
    plan = solve(make_site(tmp_path, settings))
    assert plan.feasible
    assert not any(pump.scheduled for pump in plan.pumps.values())
    assert any("A, B are left to the model's own controls" in note for note in plan.warnings)


def test_only_the_troublesome_station_is_left_to_them(tmp_path, solve):
    hill = {
        "JUNCTIONS": VILLAGE["JUNCTIONS"] + "\nUp 0 0\nHamlet 20 4 flat",
        "TANKS": VILLAGE["TANKS"] + "\nHill 50 1 0 2 3 0",
        "PIPES": VILLAGE["PIPES"] + "\nClimb Up Hill 100 200 120\nDrop Hill Hamlet 100 200 120",
        "PUMPS": VILLAGE["PUMPS"] + "\nC Well Up HEAD lift",
        "CONTROLS": VILLAGE["CONTROLS"]
        + "\nLINK C OPEN IF NODE Hill BELOW 0.6\nLINK C CLOSED IF NODE Hill ABOVE 1.6",
    }
    plan = solve(make_site(tmp_path, "[tanks.Hill]\nmin_level = 0.5", **hill), 400)
    assert plan.feasible
    assert [name for name, pump in plan.pumps.items() if not pump.scheduled] == ["C"]
    assert plan.baseline.saving > 0


def test_own_controls_that_break_a_switching_limit_are_no_way_out(tmp_path, solve):
    settings = "[planning]\nstep = '6h'\n[tanks.Tower]\nmin_level = 2.9\nmax_level = 4.1\n"
    plan = solve(make_site(tmp_path, f"{settings}[pumps.'*']\nmax_starts = 1"))
    assert not plan.feasible
    assert plan.pumps["A"].scheduled
