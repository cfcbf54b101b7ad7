"""Whether the model's own controls would serve a zone better than a plan, in the next hours."""

from datetime import timedelta

from connectors.times import DAY_S, HOUR_S
from scheduler_service.hydraulics.analysis.control_zones import ControlZone
from scheduler_service.hydraulics.model.inp import InpFile, format_time
from scheduler_service.hydraulics.solving.simulation import Trace, replay
from scheduler_service.planning.formulation.problem import SchedulingProblem, find_runs
from scheduler_service.planning.ranked.attempts import Attempt, Attempts
from scheduler_service.planning.ranked.severity import (
    PRESSURE_LIMITS,
    TANK_LIMITS,
    Severity,
    severity,
)
from scheduler_service.planning.verify import hydraulic_violations, start_times_s
from scheduler_service.planning.verify_equipment import SOURCE_LIMITS

SOON_S = 2 * HOUR_S  # a later breach is left to the replans that come before it


def better_on_own_controls(
    attempts: Attempts, attempt: Attempt, counts_levels: bool
) -> list[ControlZone]:
    """Without `counts_levels`, only pressures and the limits on pumps are compared."""
    stated, troubled = attempts.stated, attempts.zones_of(attempt.serious)
    if not troubled:
        return []
    soon_s = min(SOON_S, stated.horizon_s)

    def run_briefly(model: InpFile, with_outages: bool) -> Trace:
        outages = {name: pump.outages for name, pump in stated.pumps.items() if with_outages}
        brief = model.with_setting("TIMES", "Duration", format_time(soon_s))
        return replay(stated.network, brief, outages=outages)

    planned = run_briefly(stated.scheduled_model(attempt.schedule), False)
    own = run_briefly(attempts.prepared.own_model, True)
    on_pumps = [
        breach
        for breach in attempt.serious
        if breach.limit
        not in (
            *TANK_LIMITS,
            *PRESSURE_LIMITS,
            *SOURCE_LIMITS,
            "min_turnover",
            "max_kw",
            "max_running",
        )
        and breach.asset is not None
        and breach.time < stated.start + timedelta(seconds=soon_s)
    ]
    ours, theirs = (
        [*hydraulic_violations(stated, planned), *on_pumps],
        hydraulic_violations(stated, own),
    )

    def own_severity(zone: ControlZone) -> Severity:
        found = severity(stated, zone, theirs, own, counts_levels)
        return found._replace(equipment=found.equipment + _starts_over_limit(stated, zone, own))

    return [
        zone
        for zone in troubled
        if severity(stated, zone, ours, planned, counts_levels).is_clearly_worse_than(
            own_severity(zone)
        )
    ]


def _starts_over_limit(problem: SchedulingProblem, zone: ControlZone, run: Trace) -> int:
    over = 0
    for (name, pump), column in zip(problem.pumps.items(), problem.pump_columns, strict=True):
        if name in zone.pumps and pump.max_starts is not None:
            runs = find_runs(run.pump_kw[:-1, column] > 0, run.time_s)
            new = len(start_times_s(problem, name, runs))
            earlier = sum(ago_s < DAY_S for ago_s in pump.history.started_ago_s)
            over += min(new, max(0, new + earlier - pump.max_starts))
    return over
