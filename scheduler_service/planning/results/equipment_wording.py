"""A plan's speeds, valve states and sources in words, for the terminal and the pages."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import groupby
from typing import TypeVar

from scheduler_service.planning.plan import Plan, PumpPlan, SourcePlan, ValvePlan, ValveState
from scheduler_service.planning.results.wording import money

_Value = TypeVar("_Value")


def spells(plan: Plan, values: Sequence[_Value]) -> Iterator[tuple[datetime, datetime, _Value]]:
    """Each span for which a value, given for each step, stays the same."""
    start = plan.start
    for value, steps in groupby(values):
        end = start + timedelta(seconds=plan.step_s * len(list(steps)))
        yield start, end, value
        start = end


def state_words(state: ValveState) -> str:
    return state if isinstance(state, str) else f"{state:g}"


def openings(valve: ValvePlan) -> list[float]:
    """For drawing each step: 0 is closed, 1 is open, and settings lie between in rising order."""
    settings = sorted({state for state in valve.states if not isinstance(state, str)})
    heights: dict[ValveState, float] = {"closed": 0.0, "open": 1.0}
    heights |= {state: n / (len(settings) + 1) for n, state in enumerate(settings, start=1)}
    return [heights[state] for state in valve.states]


def speed_words(pump: PumpPlan) -> str:
    """Empty for a pump without a range, or one that does not run."""
    used = [speed for speed in pump.speeds or () if speed]
    ends = dict.fromkeys(f"{pick(used):.0%}" for pick in (min, max) if used)
    return " to ".join(ends)


def valve_note(valve: ValvePlan) -> str:
    switches = f"{valve.switches} {'switch' if valve.switches == 1 else 'switches'}"
    return switches if valve.scheduled else "own controls"


def licence_words(source: SourcePlan) -> str:
    """What was left at the plan's start."""
    left = (("that day", source.left_today_m3), ("that year", source.left_this_year_m3))
    return " and ".join(f"{m3:,.0f} m³ left for {period}" for period, m3 in left if m3 is not None)


def source_words(plan: Plan) -> Iterator[str]:
    for name, source in plan.sources.items():
        text = f"Source {source.label or name}: {source.volume_m3:,.0f} m³"
        text += f" for {money(source.cost, plan.currency)}." if source.cost else "."
        left = licence_words(source)
        yield f"{text} At the start its licence has {left}." if left else text
