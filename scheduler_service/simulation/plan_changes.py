"""Whether a new plan changes what an operator was told to expect."""

from datetime import timedelta

from scheduler_service.planning.plan import Plan


def changes_a_run(old: Plan, new: Plan, within: timedelta) -> bool:
    """Only pumps that both plans schedule are compared: the runs of others are not advice."""
    half_step = timedelta(seconds=new.step_s / 2)
    until = min(old.expires_at, new.issued_at + within)
    moments = [t + half_step for t in new.step_starts if new.issued_at <= t + half_step < until]
    pairs = [(old.pumps[name], pump) for name, pump in new.pumps.items() if name in old.pumps]
    return any(
        before.is_running(moment) != after.is_running(moment)
        for before, after in pairs
        if before.scheduled and after.scheduled
        for moment in moments
    )
