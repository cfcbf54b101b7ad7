"""From a schedule that breaks some limit to the best one that the ranking of limits allows.

The order of giving way is: end levels, the demand margin and reserve, and only then the user's own
limits. Each is given up for the tanks or the zone concerned alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from scheduler_service.hydraulics.analysis.control_zones import ControlZone
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.fallbacks import (
    from_own_controls,
    with_pumps,
    within_limits,
)
from scheduler_service.planning.ranked import easing
from scheduler_service.planning.ranked.around_caps import around_caps
from scheduler_service.planning.ranked.attempts import Attempt, Attempts
from scheduler_service.planning.ranked.severity import AIMS

_EASED_SHARE, _BEST_EFFORT_SHARE = 0.15, 0.25  # of the time limit, for each further search
MOST_SHARE = max(3 * _EASED_SHARE, _EASED_SHARE + _BEST_EFFORT_SHARE)  # that all of them can take


def give_way(attempts: Attempts, nearest: Attempt, others: Sequence[Schedule] = ()) -> Attempt:
    """`others` are more schedules worth trying, such as the plan in force."""
    attempt = nearest
    if attempt.serious and not attempt.holds:
        attempt = with_fallbacks(attempts, attempt, others)
        if not attempt.serious:  # so the search was only short
            attempt = _improved(attempts, attempt)
    if attempt.holds:
        return attempt
    return _best_effort(attempts, attempt) if attempt.serious else _eased(attempts, attempt)


def with_fallbacks(
    attempts: Attempts, attempt: Attempt, others: Sequence[Schedule] = ()
) -> Attempt:
    """The least harmful blend, zone by zone, of this schedule and those that need no search."""
    return _best_by_zone(attempts, attempt, [*others, *_fallbacks(attempts, attempt)])


def _eased(attempts: Attempts, attempt: Attempt) -> Attempt:
    """For a schedule that breaks only limits of our own choosing, or end levels."""
    if any(violation.limit in AIMS for violation in attempt.result.violations):
        problem = easing.with_reachable_ends(attempt.problem, attempt.result)
        attempt = _improved(attempts, attempts.check(problem, attempt.schedule))
    if attempt.holds:
        return attempt
    return _improved(attempts, _admitted(attempts, attempt))


def _best_effort(attempts: Attempts, attempt: Attempt) -> Attempt:
    """Make the breach as small as it can be, then make the other zones cheap."""
    troubled = attempts.zones_of(attempt.serious)
    problem = _admitted(attempts, attempt).problem
    tanks = {
        name: replace(attempts.stated.tanks[name], end_m=problem.tanks[name].end_m)
        for zone in troubled
        for name in zone.tanks
        if not problem.tanks[name].is_waived
    }
    problem = easing.without_margin_for(easing.with_tanks(problem, tanks), tanks)
    searched = attempts.search(problem, [attempt.schedule], _BEST_EFFORT_SHARE)
    others = [attempt.schedule]
    if problem.has_water_limits and attempts.total_severity(searched).supply:
        # A search weighs a licence against an empty tank, but the ranking must not.
        lenient = replace(problem, is_lenient=True)
        others.append(attempts.search(lenient, others, _EASED_SHARE).schedule)
    attempt = _best_by_zone(attempts, searched, others)
    troubled = attempts.zones_of(attempt.serious)
    held = {link for zone in troubled for link in zone.links}
    if attempt.holds or not troubled or held >= problem.pumps.keys():
        return _admitted(attempts, attempt)
    # A search ranks any breach before any cost, so the rest is searched without these zones.
    problem = easing.waived(easing.frozen(problem, attempt.schedule, held), troubled)
    return _improved(attempts, _admitted(attempts, attempts.check(problem, attempt.schedule)))


def _admitted(attempts: Attempts, attempt: Attempt) -> Attempt:
    """The same schedule, with the limits of our own choosing eased to what it reaches."""
    problem = easing.with_reachable_ends(attempt.problem, attempt.result)
    problem = easing.with_reachable_margins(problem, attempts.stated, attempt.result)
    return attempt if attempt.holds else attempts.check(problem, attempt.schedule)


def _improved(attempts: Attempts, attempt: Attempt) -> Attempt:
    """Search on from it, but accept nothing that is less safe."""
    found = attempts.search(attempt.problem, [attempt.schedule], _EASED_SHARE)
    new_zones = set(attempts.zones_of(found.serious)) - set(attempts.zones_of(attempt.serious))
    is_worse = attempts.total_severity(found).is_clearly_worse_than(
        attempts.total_severity(attempt)
    )
    return attempt if new_zones or is_worse or (attempt.holds and not found.holds) else found


def _fallbacks(attempts: Attempts, attempt: Attempt) -> Iterator[Schedule]:
    """The model's own controls on the grid, and the troubled zones' pumps flat out and stopped."""
    problem = attempt.problem
    yield from_own_controls(problem, attempts.prepared.own_controls)
    pumps = [link for zone in attempts.zones_of(attempt.serious) for link in zone.links]
    yield with_pumps(problem, attempt.schedule, pumps, True)
    if any(breach.limit == "max_kw" for breach in attempt.serious):
        yield from around_caps(problem, attempt.schedule, attempt.result.trace)
    if any(breach.limit in ("full", "max_level", "max_pressure") for breach in attempt.serious):
        yield with_pumps(problem, attempt.schedule, pumps, False)


def _best_by_zone(attempts: Attempts, attempt: Attempt, others: Sequence[Schedule]) -> Attempt:
    """Give each troubled zone the rows of whichever schedule serves it best."""
    problem, troubled = attempt.problem, attempts.zones_of(attempt.serious)

    def spliced(rows: Sequence[tuple[ControlZone, Schedule]]) -> Attempt:
        schedule = attempt.schedule.copy()
        for zone, source in rows:
            inside = problem.rows_of(zone.links)
            schedule[inside] = source[inside]
        schedule = schedule if problem.cyclic else within_limits(problem, schedule)
        known = (each for each in tried if np.array_equal(each.schedule, schedule))
        return next(known, None) or attempts.check(problem, schedule)

    tried = [attempt]
    for other in others if troubled else ():
        tried.append(spliced([(zone, other) for zone in troubled]))
    best = [(z, min(tried, key=lambda each: attempts.severity(each, z)).schedule) for z in troubled]
    tried.append(spliced(best))
    return min(tried, key=attempts.total_severity)
