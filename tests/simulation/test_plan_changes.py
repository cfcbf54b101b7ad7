from datetime import timedelta

import pytest

from scheduler_service.planning.plan import Plan, PumpPlan, Run, ValvePlan
from scheduler_service.simulation.scoring.plan_changes import changes_a_run
from tests.support.sites import MONDAY

HOUR = timedelta(hours=1)


def plan(start_h, scheduled=True, pump="A", speed=1.0, shut_h=24):
    run = Run(start=MONDAY + start_h * HOUR, end=MONDAY + 20 * HOUR)
    return Plan.model_construct(
        issued_at=MONDAY,
        start=MONDAY,
        expires_at=MONDAY + 24 * HOUR,
        step_s=3600,
        step_starts=[MONDAY + n * HOUR for n in range(24)],
        pumps={
            pump: PumpPlan.model_construct(
                runs=[run], scheduled=scheduled, speed=1.0, speeds=[speed] * 24
            )
        },
        valves={
            "V": ValvePlan(
                states=["open"] * shut_h + ["closed"] * (24 - shut_h),
                scheduled=scheduled,
                switches=0,
            )
        },
    )


@pytest.mark.parametrize(
    ("start_h", "changes"), [(3, [True, True]), (4, [False, True]), (12, [False, False])]
)
def test_a_change_counts_if_it_comes_soon_enough(start_h, changes):
    assert [changes_a_run(plan(15), plan(start_h), h * HOUR) for h in (4, 12)] == changes


@pytest.mark.parametrize(
    ("other", "changes"),
    [
        ({"speed": 0.98}, False),
        ({"speed": 0.95}, True),
        ({"shut_h": 3}, True),
        ({"shut_h": 4}, False),
    ],
)
def test_a_valve_or_a_material_speed_is_a_change(other, changes):
    assert changes_a_run(plan(1), plan(1, **other), 4 * HOUR) == changes


@pytest.mark.parametrize("other", [plan(1, scheduled=False, shut_h=1), plan(1, pump="B")])
def test_only_pumps_that_both_plans_schedule_are_compared(other):
    assert not changes_a_run(plan(3), other, 4 * HOUR)
    assert not changes_a_run(other, plan(3), 4 * HOUR)
