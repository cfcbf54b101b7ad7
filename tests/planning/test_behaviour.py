"""What the search does with each further kind of limit."""

from datetime import timedelta

import pytest

from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.planning.results.export import running_shares
from scheduler_service.planning.starting_points import from_plan
from tests.support.sites import MONDAY, VILLAGE, make_problem, make_site

HOUR = timedelta(hours=1)


def chart(plan, pump):
    return "".join(".#"[int(share)] for share in running_shares(plan, plan.pumps[pump]))


def window(first_h, last_h):
    return f"[{{start = 2026-06-01T{first_h:02}:00:00Z, end = 2026-06-01T{last_h:02}:00:00Z}}]"


def test_outages_and_forced_runs(tmp_path, solve):
    plan = solve(
        make_site(
            tmp_path,
            f"[pumps.A]\noutages = {window(0, 12)}\n[pumps.B]\nforced_runs = {window(17, 19)}",
        )
    )
    assert plan.feasible
    assert (chart(plan, "A")[:12], chart(plan, "B")[17:19]) == ("." * 12, "##")


@pytest.mark.parametrize("cap", ["max_running = 1", "max_kw = 45"])
def test_a_station_cap_keeps_the_second_pump_off(tmp_path, solve, cap):
    def most_running(plan):
        return max(
            column.count("#") for column in zip(chart(plan, "A"), chart(plan, "B"), strict=True)
        )

    capped = solve(make_site(tmp_path, f"[stations.S]\npumps = ['A', 'B']\n{cap}"))
    assert (capped.feasible, most_running(capped)) == (True, 1)
    assert most_running(solve(make_site(tmp_path))) == 2


def test_a_cost_for_each_start_is_paid_and_avoided(tmp_path, solve):
    free, dear = (
        solve(make_site(tmp_path)),
        solve(make_site(tmp_path, "[pumps.'*']\nstart_cost = 40")),
    )
    starts = [sum(pump.starts for pump in plan.pumps.values()) for plan in (free, dear)]
    assert starts[1] == 1 < starts[0]
    assert dear.cost.total == pytest.approx(dear.cost.energy + 40)


def test_a_maximum_pressure_holds_the_tank_down_at_night(tmp_path, solve):
    plan, unlimited = (
        solve(make_site(tmp_path, "[max_pressure]\nTown = 38.3")),
        solve(make_site(tmp_path)),
    )
    assert plan.feasible
    night_m = [max(each.tanks["Tower"].level_m[:5]) for each in (plan, unlimited)]
    assert night_m[0] < 3.8 < night_m[1]  # the town lies 35 m below the tank's floor


def test_runs_and_rests_are_carried_in(tmp_path, solve):
    settings = "[pumps.'*']\nmin_run = '3h'\nmin_rest = '3h'\n"
    settings += "[pumps.A]\nrunning_for = '1h'\n[pumps.B]\nresting_for = '1h'"
    plan = solve(make_site(tmp_path, settings), start=MONDAY + 16 * HOUR)
    assert (plan.feasible, chart(plan, "A")[:3], chart(plan, "B")[:2]) == (True, "##.", "..")


def test_equal_pumps_share_the_work(tmp_path, solve):
    plan = solve(make_site(tmp_path, "[stations.S]\npumps = ['A', 'B']\nmax_running = 1"))
    assert abs(chart(plan, "A").count("#") - chart(plan, "B").count("#")) <= 3


def test_a_demand_margin_holds_both_ways_and_is_priced(tmp_path, solve):
    site = make_site(tmp_path, "[planning]\ndemand_margin = '12%'\n[tanks.Tower]\nmin_level = 1")
    plan = solve(site, 600)
    assert plan.feasible
    assert plan.demand_margin.extra_cost == pytest.approx(
        plan.cost.total - plan.demand_margin.cost_without
    )
    assert plan.demand_margin.extra_cost > 0
    swing_m = 0.12 * 2592 / 254.5  # a day's error in demand, over the tank's area
    assert plan.tanks["Tower"].level_m[-1] - 0.8 * swing_m > 1


def test_negative_prices_are_used_but_spilling_water_is_not_rewarded(tmp_path, solve):
    (tmp_path / "t.toml").write_text(
        "[[bands]]\nhours = '08:00-20:00'\nprice_per_kwh = -1\n[[bands]]\nprice_per_kwh = 0.1"
    )
    site = make_site(
        tmp_path,
        "tariff = 't.toml'\n[tanks.Tower]\nmay_fill = true",
        TANKS="Tower 45 3 0 6 18 0 * YES",
    )
    plan = solve(site, 400)
    assert plan.feasible
    assert plan.cost.total < -200
    pumped_m3, stored_m3 = (
        sum(p.volume_m3 for p in plan.pumps.values()),
        254.5 * (plan.tanks["Tower"].level_m[-1] - 3),
    )
    assert (
        pumped_m3 - stored_m3 - 2592 < 400
    )  # running flat out through those hours would spill 1,500 m³


@pytest.mark.parametrize(("level", "running"), [(0.3, "##"), (5.8, "..")])
def test_a_tank_outside_its_band_recovers_at_once_whatever_the_price(
    tmp_path, solve, level, running
):
    site = make_site(
        tmp_path, f"[tanks.Tower]\ninitial_level = {level}\nmin_level = 2\nmax_level = 5"
    )
    plan = solve(site, 300, start=MONDAY + (16 if level < 2 else 0) * HOUR)
    assert (plan.feasible, chart(plan, "A")[:2], chart(plan, "B")[:2]) == (True, running, running)
    assert any("Recovering comes before cost: it is back inside after" in w for w in plan.warnings)


def test_a_warm_start_is_valid_with_hardly_any_search(tmp_path, solve):
    site = make_site(tmp_path, "[pumps.'*']\nmax_starts = 3")
    first = solve(site)
    assert solve(site, 1, previous=first).cost.total == pytest.approx(first.cost.total)
    shifted = from_plan(make_problem(tmp_path, start=MONDAY + 5 * HOUR), first)
    assert "".join(".#"[bit] for bit in shifted[0]) == chart(first, "A")[5:] + chart(first, "A")[:5]


@pytest.mark.parametrize(("horizon", "step"), [("168h", "2h"), ("24h", "5min"), ("6h", "1h")])
def test_long_horizons_and_short_steps(tmp_path, solve, horizon, step):
    site = make_site(
        tmp_path, f"[planning]\nhorizon = '{horizon}'\nstep = '{step}'\n[pumps.'*']\nmax_starts = 2"
    )
    plan = solve(site, 60)
    assert plan.feasible
    assert len(plan.tanks["Tower"].level_m) == site.planning.horizon_s // site.planning.step_s + 1


def test_pumps_in_series_are_switched_together(tmp_path, solve):
    sections = {
        "JUNCTIONS": VILLAGE["JUNCTIONS"] + "\nBetween 0 0",
        "PUMPS": "A Well Between POWER 12\nB Between Out POWER 12",
        "STATUS": "",
        "CONTROLS": "",
    }
    plan = solve(
        make_site(tmp_path, **sections),
        300,
        forecasts=[Forecast(None, MONDAY, 86400, (1.0,), False)],
    )
    assert plan.feasible
    assert chart(plan, "A") == chart(plan, "B")
    assert "#" not in chart(plan, "A")[16:20]
