from datetime import timedelta

import pytest

from scheduler_service.planning.plan import Plan, PumpPlan, Run
from scheduler_service.simulation.plan_changes import changes_a_run
from tests.support.sites import MONDAY

HOUR = timedelta(hours=1)


def plan(start_h, scheduled=True, pump="A"):
    run = Run(start=MONDAY + start_h * HOUR, end=MONDAY + 20 * HOUR)
    return Plan.model_construct(
        issued_at=MONDAY,
        start=MONDAY,
        expires_at=MONDAY + 24 * HOUR,
        step_s=3600,
        step_starts=[MONDAY + n * HOUR for n in range(24)],
        pumps={pump: PumpPlan.model_construct(runs=[run], scheduled=scheduled)},
    )


@pytest.mark.parametrize(
    ("start_h", "changes"), [(3, [True, True]), (4, [False, True]), (12, [False, False])]
)
def test_a_change_counts_if_it_comes_soon_enough(start_h, changes):
    assert [changes_a_run(plan(15), plan(start_h), h * HOUR) for h in (4, 12)] == changes


@pytest.mark.parametrize("other", [plan(1, scheduled=False), plan(1, pump="B")])
def test_only_pumps_that_both_plans_schedule_are_compared(other):
    assert not changes_a_run(plan(3), other, 4 * HOUR)
    assert not changes_a_run(other, plan(3), 4 * HOUR)
