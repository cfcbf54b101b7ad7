"""What each meter with a demand charge draws: as measured, or else as the plan models it."""

from datetime import datetime

from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.planning.plan import Plan


def meter_loads_kw(
    state: PlantState, plan: Plan | None, is_followed: bool, now: datetime
) -> dict[str, float]:
    site, loads_kw = state.site, {}
    for name, meter in site.meters.items():
        if meter.tariff.demand_charges:
            kw = state.telemetry.fresh_value("power", name, now, site.service.stale_after_s)
            if kw is None:
                pumps_kw = (_pump_kw(state, plan, is_followed, pump, now) for pump in meter.pumps)
                kw = meter.other_load_kw.at(now) + sum(pumps_kw)
            loads_kw[name] = kw
    return loads_kw


def _pump_kw(
    state: PlantState, plan: Plan | None, is_followed: bool, pump: str, now: datetime
) -> float:
    planned = plan.pumps.get(pump) if plan else None
    if (running := state.measured_state(pump, now)) is None:
        running = is_followed and planned is not None and planned.is_running(now)
    if not running or plan is None or planned is None:
        return 0.0
    step = int((now - plan.start).total_seconds() // plan.step_s)
    if planned.scheduled and planned.is_running(now) and step < len(planned.power_kw):
        speed, planned_speed = state.drives.speed(pump), plan.speed_at(pump, now)
        return planned.power_kw[step] * (speed / planned_speed if speed else 1) ** 3
    if planned.speeds and (speed := state.drives.speed(pump)):  # power goes with its cube
        steps = zip(planned.power_kw, planned.speeds, strict=False)
        full_kw = max((kw / s**3 for kw, s in steps if s), default=0)
        return (full_kw or state.site.network.pumps[pump].typical_kw) * speed**3
    hours = sum((run.end - run.start).total_seconds() for run in planned.runs) / 3600
    return planned.energy_kwh / hours if hours else state.site.network.pumps[pump].typical_kw
