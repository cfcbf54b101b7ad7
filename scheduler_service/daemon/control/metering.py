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
        return planned.power_kw[step]
    hours = sum((run.end - run.start).total_seconds() for run in planned.runs) / 3600
    return planned.energy_kwh / hours if hours else state.site.network.pumps[pump].typical_kw
