import json
from datetime import timedelta

import pytest

from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.simulation.backtest.report import backtest_report
from scheduler_service.simulation.backtest.run import BacktestOptions, run_backtest
from scheduler_service.simulation.plant.truth import Mismatch
from scheduler_service.site.model import Window
from tests.support.servers import run_command
from tests.support.sites import MONDAY, make_site, write_site

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
LIMITS = (
    "[pumps.'*']\nmax_starts = 3\n[tanks.Tower]\nmin_level = 1\n[service]\nreplan_every = '4h'\n"
)


def test_each_way_in_which_the_plant_differs_has_a_flag_and_a_line(tmp_path):
    flags = (
        "--days 0.25 --max-evaluations 5 --start 2026-06-01T00:00Z --json - --no-noise --no-trip "
        "--no-burst --demand-error 0 --roughness-error 0 --demand-bias -4% --pump-wear 2.5% "
        "--tank-area-error 0 --gauge-fault offset --gauge-fault-hours 2 --no-backstop --mapped-meters"
    )
    done = run_command("backtest", write_site(tmp_path, LIMITS), *flags.split())
    assert json.loads(done.stdout)["plant"] == [
        "Demand is 4% below the model's throughout.",
        "Every pump is worn, and turns 2.5% slow.",
        "The level gauge of Tower reads 1.20 m high from Mon 01 Jun 01:00 to Mon 01 Jun 03:00.",
        "Only the levels, and the sensors that the site maps, are reported.",
        "There is no level backstop.",
    ]


def test_a_tank_that_starts_at_its_floor_and_rises_has_not_been_empty(tmp_path, workers):
    site = make_site(tmp_path, TANKS="Tower 45 0 0 6 18 0")
    search_options = SearchOptions(max_evaluations=20, time_limit_s=100)
    trial = BacktestOptions(
        span=Window(MONDAY, MONDAY + HOUR), mismatch=Mismatch(), search_options=search_options
    )
    baseline = run_backtest(site, trial, workers).result.baseline
    assert (baseline.hours_empty, baseline.empty_tanks) == (0, [])


@pytest.mark.long
def test_three_days_are_safe_and_save_most_of_what_foresight_does(tmp_path, workers):
    trial = BacktestOptions(
        span=Window(MONDAY, MONDAY + 3 * DAY),
        mismatch=Mismatch(),
        search_options=SearchOptions(max_evaluations=120, time_limit_s=220),
        with_foresight=True,
    )
    result = run_backtest(make_site(tmp_path, LIMITS), trial, workers).result
    assert (result.safe, result.end) == (True, trial.span.end)
    assert result.saving == pytest.approx(result.baseline.cost - result.advised.cost, abs=0.02)
    assert result.saving_percent > 10
    assert result.share_of_foresight_percent > 80
    assert result.advised.hours_empty == result.control.starts_advised_over_limit == 0
    assert result.control.demand_margin_percent > 0
    assert not (tmp_path / "state").exists()


@pytest.mark.long
def test_recorded_demand_that_no_pump_can_meet_is_reported_as_unsafe(tmp_path):
    rows = "".join(f"2026-06-01T{hour:02}:00Z,200\n" for hour in range(24))
    (demand := tmp_path / "demand.csv").write_text(f"time,total [L/s]\n{rows}")
    common = ("backtest", write_site(tmp_path, LIMITS), "--demand", demand, "--max-evaluations", 10)
    assert "Choose --start and --days" in run_command(*common).stderr
    done = run_command(*common, "--days", 0.25, "--json", "-")
    assert done.returncode == 3, done.stderr
    result = json.loads(done.stdout)
    assert (result["safe"], result["advised"]["empty_tanks"]) == (False, ["Tower"])


@pytest.mark.long
def test_the_days_add_up_to_the_saving_and_the_report_marks_the_faults(tmp_path, workers):
    site = make_site(tmp_path, LIMITS)
    trial = BacktestOptions(
        span=Window(MONDAY + 12 * HOUR, MONDAY + 36 * HOUR),
        mismatch=Mismatch(),
        search_options=SearchOptions(max_evaluations=15, time_limit_s=200),
    )
    done = run_backtest(site, trial, workers)
    second, first = done.result.days
    assert first.saving + second.saving == pytest.approx(done.result.saving, abs=0.05)
    assert first.notes == ["Only 12:00 to 24:00.", "Trip of A, 20:00 to 24:00."]
    assert second.notes[1:] == ["Trip of A, 00:00 to 02:00.", "Burst at Town, 04:00 to 10:00."]
    report = backtest_report(site, done)
    assert "Burst at Town, 04:00 to 10:00." in report
    assert '<path class="trip"' in report
