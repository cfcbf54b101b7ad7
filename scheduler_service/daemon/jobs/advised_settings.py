"""Fill the gaps in measured speeds and valve states with what the stored plans advised."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from scheduler_service.calibration.readings.measurements import Measurements, Series
from scheduler_service.calibration.readings.settings import held_values, ranged_pumps
from scheduler_service.daemon.storage.reader import stored_documents
from scheduler_service.hydraulics.solving.simulation import Floats, valve_number
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

_PLANS_AT_FIRST = 64


def with_advised_settings(site: Site, measured: Measurements) -> Measurements:
    """Each such series then has a value at every reading's time: NaN where nothing tells."""
    wanted = [
        *(("speed", name) for name in ranged_pumps(site)),
        *(("valve", name) for name in site.scheduled_valves),
    ]
    if not wanted or not measured.series:
        return measured
    time_s = np.unique(np.concatenate([series.time_s for series in measured.series]))
    found = {(series.kind, series.element): series for series in measured.series}
    on_change = {(s.kind, s.element) for s in site.sensors if s.max_silence_s is not None}
    plans, advised = None, []
    for key in wanted:
        values = np.full(len(time_s), np.nan)
        if key in found:
            values = held_values(found[key], time_s, is_sampled=key not in on_change)
        if (gaps := np.isnan(values)).any() and not site.service.shadow:
            plans = _plans_since(site, measured.origin) if plans is None else plans
            values[gaps] = _advised(plans, key[1], measured.origin.timestamp() + time_s[gaps])
            advised += [":".join(key)] if np.isfinite(values[gaps]).any() else []
        found[key] = Series(*key, time_s, values)
    return replace(measured, series=list(found.values()), advised=tuple(advised))


def _plans_since(site: Site, start: datetime) -> list[Plan]:
    """The oldest first, from the one that was in force at `start`."""
    most = _PLANS_AT_FIRST
    while len(texts := stored_documents(site.state_dir, "plans", most)) == most:
        if Plan.model_validate_json(texts[-1]).issued_at <= start:
            break
        most *= 2
    return [Plan.model_validate_json(text) for text in reversed(texts)]


def _advised(plans: Sequence[Plan], link: str, stamps_s: Floats) -> Floats:
    """NaN where no plan was in force, or where it left the link to its own controls."""
    values = np.full(len(stamps_s), np.nan)
    for plan in plans:
        values[is_later := stamps_s >= plan.issued_at.timestamp()] = np.nan
        by_step = np.array(_planned(plan, link))
        steps = ((stamps_s - plan.start.timestamp()) // plan.step_s).astype(int)
        holds = is_later & (steps >= 0) & (steps < len(by_step))
        values[holds] = by_step[steps[holds]]
    return values


def _planned(plan: Plan, link: str) -> list[float]:
    modes = [z.mode for z in plan.control_zones.values() if link in (*z.pumps, *z.valves)]
    if "handed_back" in modes or not (modes or plan.feasible):
        return []
    if (pump := plan.pumps.get(link)) and pump.scheduled:
        return [plan.speed_at(link, moment) for moment in plan.step_starts]
    if (valve := plan.valves.get(link)) and valve.scheduled:
        return [valve_number(state) for state in valve.states]
    return []
