"""Whether a new plan changes what an operator was told to expect."""

from datetime import timedelta

from scheduler_service.planning.plan import Plan

_MATERIAL_SPEED = 0.02  # a judgement: a smaller trim is not what an operator would call a change


def changes_a_run(old: Plan, new: Plan, within: timedelta) -> bool:
    """Only pumps and valves that both plans schedule are compared: the rest is not advice."""
    half_step = timedelta(seconds=new.step_s / 2)
    until = min(old.expires_at, new.issued_at + within)
    moments = [t + half_step for t in new.step_starts if new.issued_at <= t + half_step < until]
    pumps = [
        name
        for name, pump in new.pumps.items()
        if pump.scheduled and name in old.pumps and old.pumps[name].scheduled
    ]
    valves = [
        (old.valves[name].states, valve.states)
        for name, valve in new.valves.items()
        if valve.scheduled and name in old.valves and old.valves[name].scheduled
    ]
    return any(
        round(abs(old.speed_at(pump, moment) - new.speed_at(pump, moment)), 6) > _MATERIAL_SPEED
        for pump in pumps
        for moment in moments
    ) or any(
        before[old.step_at(moment)] != after[new.step_at(moment)]
        for before, after in valves
        for moment in moments
    )
