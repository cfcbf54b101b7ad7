import csv
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.planning.results.write_up import cost_of
from scheduler_service.planning.verify import verify
from scheduler_service.site.load import load_site
from tests.support.sites import (
    MONDAY,
    SHARED,
    VILLAGE,
    make_problem,
    make_site,
    needs_shared,
    schedule_of,
)

GOOD = ("######....######....####", "." * 24)


def broken(tmp_path, settings, rows=GOOD, **sections):
    result = verify(make_problem(tmp_path, settings, **sections), schedule_of(*rows))
    return {violation.limit: violation for violation in result.violations}


def test_a_good_schedule_breaks_nothing(tmp_path):
    assert not broken(tmp_path, '[pumps."*"]\nmax_starts = 3\nmin_run = "6h"\nmin_rest = "4h"')


@pytest.mark.parametrize(
    ("settings", "limit", "asset"),
    [
        (
            "[tanks.Tower]\nmin_level = 2.99\ninitial_level = 3\n[planning]\ndemand_margin = '30%'",
            "min_level",
            "Tower",
        ),
        ("[tanks.Tower]\nmax_level = 5", "max_level", "Tower"),
        ("[tanks.Tower]\nend_level = 5.9", "end_level", "Tower"),
        ("[min_pressure]\nFarm = 35", "min_pressure", "Farm"),
        ("[max_pressure]\nTown = 38", "max_pressure", "Town"),
        ("[pumps.A]\nmax_starts = 2", "max_starts", "A"),
        ("[pumps.A]\nmax_starts = 3\nstarted_ago = ['2h']", "max_starts", "A"),
        ("[pumps.A]\nmin_run = '7h'", "min_run", "A"),
        ("[pumps.A]\nmin_rest = '5h'", "min_rest", "A"),
        ("[pumps.A]\nmin_rest = '2h'\nresting_for = '1h'", "min_rest", "A"),
        ("[pumps.B]\nmin_run = '2h'\nrunning_for = '1h'", "min_run", "B"),
        (
            "[pumps.A]\noutages = [{start = 2026-06-01T05:30:00Z, end = 2026-06-01T07:00:00Z}]",
            "outage",
            "A",
        ),
        (
            "[pumps.B]\nforced_runs = [{start = 2026-06-01T05:00:00Z, end = 2026-06-01T06:00:00Z}]",
            "forced_run",
            "B",
        ),
        ("[stations.S]\npumps = ['A', 'B']\nmax_kw = 20", "max_kw", "S"),
        ("[stations.S]\npumps = ['A', 'B']\nmax_running = 0", "max_running", "S"),
        ("[planning]\ndemand_margin = '30%'", "full", "Tower"),
    ],
)
def test_each_limit_is_caught(tmp_path, settings, limit, asset):
    assert broken(tmp_path, settings)[limit].asset == asset


def test_an_empty_tank_is_named_with_its_time(tmp_path):
    found = broken(
        tmp_path, "", ("." * 24, "." * 24), JUNCTIONS="Out 0 0\nTown 10 20 flat\nFarm 12 10 flat"
    )
    empty_after = timedelta(seconds=3 * np.pi * 9**2 / 0.030)
    assert abs(found["empty"].time - MONDAY - empty_after) < timedelta(seconds=2)
    assert "cut off" in found["min_pressure"].message


def test_a_pump_against_a_full_tank_does_not_deliver(tmp_path):
    found = broken(tmp_path, "[tanks.Tower]\nmay_fill = true", ("#" * 24, "#" * 24))
    assert set(found) <= {"delivery", "simulation"}
    assert "delivery" in found


def test_a_run_across_the_end_of_a_repeating_day_is_one_start(tmp_path):
    assert not broken(tmp_path, "[planning]\ncyclic = true\n[pumps.A]\nmax_starts = 2")


def test_starts_are_counted_in_any_24_hours(tmp_path):
    settings = (
        "[planning]\nhorizon = '48h'\n[tanks.Tower]\nend_level = 1\n[pumps.A]\nmax_starts = 3"
    )
    tank = "Tower 45 3 0 6 60 0"
    evenly, bunched = "##......" * 6, "." * 16 + "##.." * 4 + "." * 16
    assert not broken(tmp_path, settings, (evenly, "." * 48), TANKS=tank)
    assert list(broken(tmp_path, settings, (bunched, "." * 48), TANKS=tank)) == ["max_starts"]


def test_cost_is_integrated_over_price_changes_inside_a_step(tmp_path):
    rows = "2026-06-01T00:00Z,2026-06-01T00:07Z,6\n2026-06-01T00:07Z,2026-06-02T00:00Z,0\n"
    (tmp_path / "p.csv").write_text(f"start,end,price_per_kwh\n{rows}")
    problem = make_problem(tmp_path, "tariff = 'p.csv'\n[planning]\nverify_step = '1h'")
    result = verify(problem, schedule_of(*GOOD))
    assert cost_of(problem, result).total == pytest.approx(result.trace.pump_kw[0, 0] * 6 * 7 / 60)


def test_the_default_pressure_gives_way_only_at_a_node_that_is_already_low(tmp_path):
    site = make_site(tmp_path, JUNCTIONS=VILLAGE["JUNCTIONS"].replace("Farm 12", "Farm 38"))
    prepared = prepare(site, Conditions(MONDAY))
    out, town, farm = prepared.problem.min_pressure_m
    assert (out, town) == (-np.inf, 14)
    assert farm == pytest.approx(prepared.own_controls.lowest_pressure.head_m[2] - 2)
    assert any("14.00 m is used" in note and "Farm" in note for note in prepared.warnings)


@pytest.mark.parametrize("settings", ["", "[min_pressure]\n'*' = 0", "[min_pressure]\nTown = 5"])
def test_a_pressure_driven_model_may_not_save_by_shorting_its_consumers(tmp_path, settings):
    options = f"{VILLAGE['OPTIONS']}\nDemand Model PDA\nMinimum Pressure 0\nRequired Pressure 20"
    # With no tower, stopping the pumps costs nothing and leaves every pressure at about zero.
    direct = {"JUNCTIONS": "Out 0 0\nTown 5 20 day", "TANKS": "", "CONTROLS": ""}
    direct |= {"PIPES": "Rise Out Town 1500 300 120 0 Open", "OPTIONS": options}
    prepared = prepare(make_site(tmp_path, settings, **direct), Conditions(MONDAY))
    assert prepared.problem.min_pressure_m[1] == pytest.approx(20)
    assert any("pressure-driven" in note for note in prepared.warnings)
    assert not verify(prepared.problem, schedule_of("#" * 24, "." * 24)).violations
    (dry,) = verify(prepared.problem, schedule_of("#" * 23 + ".", "." * 24)).violations
    assert (dry.limit, dry.asset) == ("min_pressure", "Town")


@needs_shared
def test_the_published_anytown_schedules_cost_what_was_published():
    with (SHARED / "cases/anytown_published_schedules.csv").open() as file:
        published = list(csv.DictReader(file))
    valid = 0
    for row in published:
        site = load_site(SHARED / f"cases/anytown_{row['max_starts']}.toml")
        problem = prepare(site, Conditions(site.planning.start)).problem
        result = verify(problem, schedule_of(*(row[f"pump_{pump}"] for pump in problem.pumps)))
        if not result.violations:
            valid += 1
            assert cost_of(problem, result).total / 100 == pytest.approx(
                float(row["replay_cost_epanet235"]), abs=0.02
            )
            assert cost_of(problem, result).total / 100 == pytest.approx(
                float(row["published_cost"]), abs=0.1
            )
    assert valid == 6  # the others start a pump too often or empty a tank
