from dataclasses import replace

import numpy as np
import pytest

from scheduler_service.planning.formulation.fallbacks import within_limits
from scheduler_service.planning.optimiser.evaluation.evaluator import Evaluator
from scheduler_service.planning.optimiser.evaluation.switching import build_switching
from scheduler_service.planning.verify import switching_violations, verify
from scheduler_service.site.model import PumpHistory
from tests.support.sites import MONDAY, make_problem, schedule_of


@pytest.mark.parametrize("repair", ["fallback", "search"])
def test_any_schedule_is_brought_within_the_switching_limits_after_any_history(tmp_path, repair):
    rng, problem = np.random.default_rng(0), make_problem(tmp_path)
    evaluator = Evaluator(problem)
    for _ in range(400):
        pumps = {}
        for name, pump in problem.pumps.items():
            ages_s = tuple(sorted(3600.0 * rng.uniform(1, 24, rng.integers(5))))
            history = PumpHistory(bool(rng.integers(2)), 1800.0 * rng.integers(1, 9), ages_s)
            pumps[name] = replace(
                pump,
                max_starts=int(rng.integers(1, 5)),
                min_run_s=3600 * int(rng.integers(4)),
                min_rest_s=3600 * int(rng.integers(4)),
                history=history,
            )
        posed = replace(problem, pumps=pumps)
        schedule = (rng.random((2, 24)) < rng.random()).astype(np.uint8)
        if repair == "fallback":
            schedule = within_limits(posed, schedule)
        else:
            evaluator.switching = build_switching(posed, evaluator.coding)
            evaluator.count_switching(schedule[None])
        assert switching_violations(posed, posed.runs(schedule)) == []


def test_a_tank_below_its_band_may_not_sink_further_before_it_returns(tmp_path):
    problem = make_problem(tmp_path, "[tanks.Tower]\ninitial_level = 3.7\nmin_level = 4", MONDAY)
    late, prompt = (
        ("....####################", "....##.................."),
        ("####....####..######..##", "." * 24),
    )
    (breach,) = [
        v for v in verify(problem, schedule_of(*late)).violations if v.limit == "min_level"
    ]
    assert breach.amount == pytest.approx(0.3 + 4 * 3600 * 0.018 / (np.pi * 81), abs=0.01)
    early = [v for v in verify(problem, schedule_of(*prompt)).violations if v.limit == "min_level"]
    assert all(v.time.hour > 4 for v in early)
