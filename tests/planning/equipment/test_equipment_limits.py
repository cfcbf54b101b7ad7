"""Each limit on speeds, valves, sources and turnover, on schedules made by hand."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from scheduler_service.planning.results.write_up import cost_of
from scheduler_service.planning.verify import verify
from tests.planning.equipment.works import BYPASS, run_in_epanet, with_import
from tests.support.sites import MONDAY, make_problem

OFF, HALVES = [0] * 24, [1] * 12 + [0] * 12
IMPORT = '[valves.V]\nstates = ["closed", 10, 12]\n'


def checked(problem, speeds, *valves):
    rows = [problem.pumps["A"].codes(speeds), OFF]
    rows += [
        [v.states.index(s) for s in row]
        for v, row in zip(problem.valves.values(), valves, strict=True)
    ]
    return verify(problem, np.array(rows, dtype=np.uint16))


def broken(result, limit):
    return [each for each in result.violations if each.limit == limit]


def replayed(folder, problem, result):
    (folder / "planned.inp").write_text(problem.scheduled_model(result.schedule).text)
    return run_in_epanet(folder / "planned.inp")


def test_a_speed_under_the_range_is_refused(tmp_path):
    problem = make_problem(tmp_path, "[pumps.A]\nmin_speed = 0.9")
    slowest = checked(problem, [0.9] * 24)
    assert not broken(slowest, "min_speed")
    assert broken(verify(problem, slowest.schedule + (slowest.schedule > 0)), "min_speed")


def test_a_drive_costs_its_loss_on_top_of_epanets_energy(tmp_path):
    problem = make_problem(tmp_path, '[pumps.A]\nmin_speed = 0.8\ndrive_efficiency = "80%"')
    result = checked(problem, [0.9] * 7 + [0] * 17)
    run = replayed(tmp_path, problem, result)
    assert run.setting_A[0] == pytest.approx(0.9)
    assert cost_of(problem, result).energy == pytest.approx(
        0.1 * run.kw_A @ run.seconds / 3600 / 0.8
    )


# At a speed of 0.9 the pump gives about 33 L/s, which is 36 L/s at full speed.
@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("min_flow = 34\nmax_flow = 42", None),
        ('min_flow = "60%"\nmax_flow = "150 m3/h"', None),
        ('min_flow = "90%"', "min_flow"),
        ("max_flow = 34", "max_flow"),
    ],
)
def test_a_flow_window_scales_with_speed(tmp_path, line, limit):
    problem = make_problem(tmp_path, f"[pumps.A]\nmin_speed = 0.8\n{line}")
    result = checked(problem, [0.9] + [0] * 23)
    assert 31 < replayed(tmp_path, problem, result).lps_A[0] < 34
    assert {v.limit for v in result.violations if v.asset == "A"} == {limit} - {None}


@pytest.mark.parametrize(
    ("most", "cyclic", "changes"), [(2, "false", 2), (1, "false", 2), (2, "true", 3)]
)
def test_changes_of_speed_are_counted_and_charged_but_starts_are_not(
    tmp_path, most, cyclic, changes
):
    lines = f"[planning]\ncyclic = {cyclic}\n[pumps.A]\nmin_speed = 0.8\nspeed_change_cost = 1.5\n"
    problem = make_problem(tmp_path, f"{lines}max_speed_changes = {most}")
    result = checked(problem, [1, 0.9, 0.95, *[0] * 20, 0.85])
    assert [v.amount for v in broken(result, "max_speed_changes")] == [1] * (changes - most)
    assert cost_of(problem, result).speed_changes == 1.5 * changes


@pytest.mark.parametrize(
    ("kind", "low", "high"), [("FCV", 5, 12), ("PRV", 30, 35), ("TCV", 200, 900)]
)
def test_each_kind_of_valve_takes_its_settings(tmp_path, kind, low, high):
    lines = f'[valves.V]\nstates = [{low}, {high}, "closed", "open"]'
    problem = make_problem(tmp_path, lines, **with_import(f"{kind} {low}"))
    result = checked(problem, HALVES, ["closed", low, "open", high] + ["closed"] * 20)
    run = replayed(tmp_path, problem, result)
    shut, first, wide, second = np.searchsorted(run.time_s, np.arange(4) * 3600)
    assert run.lps_V[shut] == pytest.approx(0, abs=0.01)
    assert run.lps_V[wide] > max(run.lps_V[[first, second]]) > min(run.lps_V[[first, second]]) > 1
    held = {"FCV": run.lps_V, "PRV": run.head_On - 20, "TCV": run.setting_V}[kind]
    assert held[[first, second]] == pytest.approx([low, high], abs=0.01)


@pytest.mark.parametrize(
    ("history", "is_broken"),
    [
        ("", False),
        ("state = 10", False),
        ('state = "closed"', True),
        ('switched_ago = ["2h"]', True),
        ('switched_ago = ["23h"]', False),
    ],
)
def test_switches_count_with_what_went_before(tmp_path, history, is_broken):
    problem = make_problem(tmp_path, f"{IMPORT}max_switches = 2\n{history}", **with_import())
    result = checked(problem, HALVES, [10] * 3 + [12] * 3 + ["closed"] * 18)
    assert bool(broken(result, "max_switches")) == is_broken


def test_a_valve_stays_put_in_every_step_that_its_outage_touches(tmp_path):
    outage = "outages = [{start = 2026-06-01T02:30:00, end = 2026-06-01T03:10:00, state = 7}]"
    problem = make_problem(tmp_path, IMPORT + outage, **with_import())
    assert not broken(checked(problem, HALVES, [10, 10, 7, 7] + [10] * 20), "outage")
    assert broken(checked(problem, HALVES, [10, 10, 7] + [10] * 21), "outage")
    assert broken(checked(problem, HALVES, [10, 7, 7, 7] + [10] * 20), "states")


def test_a_bypass_must_follow_its_pump(tmp_path):
    problem = make_problem(tmp_path, '[valves.Round]\nbypass_of = "A"', **BYPASS)
    assert not broken(checked(problem, HALVES, ["closed"] * 12 + ["open"] * 12), "bypass_of")
    assert broken(checked(problem, HALVES, ["closed"] * 11 + ["open"] * 13), "bypass_of")
    assert broken(checked(problem, HALVES, ["closed"] * 24), "bypass_of")


def importing(folder, lines, states=(10,) * 24, start=MONDAY, top=""):
    """10 L/s is 36 m³ an hour."""
    settings = f"{top}\n{IMPORT}[sources.Main]\n{lines}"
    problem = make_problem(folder, settings, start, **with_import())
    return problem, checked(problem, [1, 0, 0] * 8, states)


def test_water_is_charged_by_the_cubic_metre(tmp_path):
    cost = cost_of(*importing(tmp_path, "cost_per_m3 = 0.5"))
    assert cost.water == pytest.approx(432, abs=0.05)
    assert cost.total == pytest.approx(cost.energy + cost.water)


@pytest.mark.parametrize(
    ("start_h", "lines", "over_m3"),
    [
        (0, "max_m3_per_day = 865", []),
        (0, "max_m3_per_day = 800", [64]),
        (12, "max_m3_per_day = 433", []),
        (12, "max_m3_per_day = 500\ndrawn_today_m3 = 100", [32]),
        (12, "max_m3_per_day = 500\ndrawn_today_m3 = 900", [432]),
        (6, "max_m3_per_day = 200", [448, 16]),
        (0, "max_m3_per_year = 9000\ndrawn_this_year_m3 = 8000", []),
        (0, "max_m3_per_year = 9000\ndrawn_this_year_m3 = 8200", [64]),
        (
            12,
            'max_m3_per_year = 9000\ndrawn_this_year_m3 = 8500\nlicence_year_starts = "06-02"',
            [],
        ),
    ],
)
def test_a_licence_counts_each_calendar_period_apart(tmp_path, start_h, lines, over_m3):
    _, result = importing(tmp_path, lines, start=MONDAY + timedelta(hours=start_h))
    assert [v.amount for v in result.violations if v.asset == "Main"] == pytest.approx(
        over_m3, abs=0.1
    )


def test_the_day_on_which_the_clocks_go_forward_has_23_hours_of_licence(tmp_path):
    start, top = datetime(2026, 3, 29, tzinfo=UTC), 'timezone = "Europe/London"'
    _, result = importing(tmp_path, "max_m3_per_day = 792", start=start, top=top)
    (over,) = broken(result, "max_m3_per_day")
    assert over.amount == pytest.approx(36, abs=0.1)
    assert abs(over.time - (start + timedelta(hours=22))) < timedelta(minutes=1)


@pytest.mark.parametrize(
    ("lines", "limit"),
    [
        ("min_flow = 9.9\nmax_flow = 12.1\nmax_change = 2.1\nmax_changes = 2", None),
        ("min_flow = 11", "source_min_flow"),
        ('max_flow = "40 m3/h"', "source_max_flow"),
        ("max_change = 1.9", "max_change"),
        ("max_changes = 1", "max_changes"),
        ('max_changes = 0\nsteady_within = "20%"', None),
    ],
)
def test_a_sources_flow_and_its_changes(tmp_path, lines, limit):
    _, result = importing(tmp_path, lines, [10] * 8 + [12] * 8 + [10] * 8)
    assert {v.limit for v in result.violations if v.asset == "Main"} == {limit} - {None}


def test_a_sources_level_replaces_the_models_head(tmp_path):
    problem = make_problem(tmp_path, '[sources.Well]\nlevel = "10 ft"')
    assert replayed(tmp_path, problem, checked(problem, HALVES)).head_Well[0] == pytest.approx(
        3.048
    )


def test_turnover_is_the_fall_in_level_over_the_full_depth(tmp_path):
    speeds = [1, 1, 0] * 8
    problem = make_problem(tmp_path)
    level_m = replayed(tmp_path, problem, checked(problem, speeds)).head_Tower
    percent = 100 * (-np.diff(level_m)).clip(0).sum() / 6
    for asked, is_broken in ((percent - 0.5, False), (percent + 0.5, True)):
        problem = make_problem(tmp_path, f'[tanks.Tower]\nmin_turnover = "{asked:.1f}%"')
        assert bool(broken(checked(problem, speeds), "min_turnover")) == is_broken
