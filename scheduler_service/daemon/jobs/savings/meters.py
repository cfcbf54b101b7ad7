"""Bring a replayed day into line with the flow meters and the power meters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.daemon.jobs.savings.log import SLOT_S, DayLog
from scheduler_service.daemon.state.outlook.hourly import hour_floor
from scheduler_service.daemon.state.outlook.plausibility import DEMAND_RANGE
from scheduler_service.hydraulics.analysis.balance import Area
from scheduler_service.hydraulics.editing.demand import DemandSeries, Zone, zone_demands_m3s
from scheduler_service.hydraulics.solving.simulation import Floats, History
from scheduler_service.planning.formulation.pricing import PriceTable
from scheduler_service.planning.results.savings import BillBasis, DemandBasis
from scheduler_service.site.model import Site

# Chosen, not measured.
_LEAST_FLOW_HOURS = 0.75  # of the day
_LEAST_POWER_SLOTS = 0.9
_POWER_RANGE = (0.5, 2.0)  # times the model's; outside it a unit or a list of pumps is wrong
_LEAST_SWING = 0.2  # of the mean power: with less, a steady load cannot be told from the pumps'
_MOST_MULTIPLIER = 20.0
_DEMAND_STEP_S = 300


def metered_demand_series(
    site: Site, log: DayLog, by_area_m3s: Mapping[Area, Floats]
) -> tuple[list[DemandSeries], DemandBasis]:
    """`by_area_m3s` is hourly, from the whole hour in which the day starts."""
    network, first = site.network, hour_floor(log.start)
    series, metered = [], set[str]()
    for area, measured_m3s in by_area_m3s.items():
        offsets_s = range(0, len(measured_m3s) * HOUR_S, _DEMAND_STEP_S)
        times_s = site.clock.model_times_s(first, offsets_s)
        (fine_m3s,) = zone_demands_m3s(network, times_s, _DEMAND_STEP_S, [], [area.junctions])
        modelled_m3s = fine_m3s.reshape(len(measured_m3s), -1).mean(axis=1)
        known = np.isfinite(measured_m3s) & (modelled_m3s > 0)
        if known.mean() < _LEAST_FLOW_HOURS:
            continue
        ratio = measured_m3s[known].sum() / modelled_m3s[known].sum()
        if DEMAND_RANGE[0] <= ratio <= DEMAND_RANGE[1]:
            factors = np.divide(
                measured_m3s, modelled_m3s, out=np.full(len(known), ratio), where=known
            ).clip(0, _MOST_MULTIPLIER)
            start_s = (first - log.start).total_seconds()
            zone = Zone(area.junctions)
            series.append(DemandSeries(zone, start_s, HOUR_S, tuple(factors.tolist()), False))
            metered |= area.junctions
    if not series:
        return [], "tank levels" if site.tanks else "patterns"
    is_whole = all(name in metered for name, j in network.junctions.items() if j.has_demand)
    return series, "flow meters" if is_whole else "some flow meters"


@dataclass
class PowerFit:
    factors: Floats  # by pump, on its modelled power
    unexplained_cost: float = 0.0  # of what the meters show beyond that
    unexplained_kwh: float = 0.0
    basis: BillBasis = "modelled"
    notes: list[str] = field(default_factory=list)


def fit_power(site: Site, log: DayLog, as_run: History, prices: PriceTable) -> PowerFit:
    """The scaled model and what it leaves unexplained add up to the metered bill."""
    fit, believed = PowerFit(np.ones(len(site.pumps))), 0
    edges_s = np.arange(0, log.length_s + 1, SLOT_S)
    pumps_kw, per_kw = as_run.means(as_run.pump_kw, edges_s), prices.per_kw(edges_s)
    for name, meter in site.meters.items():
        if name not in log.power:
            continue
        columns = np.isin(list(site.pumps), meter.pumps)
        measured_kw = _pumps_kw(site, log, name)
        known = np.isfinite(measured_kw)
        if known.mean() < _LEAST_POWER_SLOTS:
            fit.notes.append(f"Meter {name} has too few readings, so its bill is modelled.")
            continue
        modelled_kw = pumps_kw[:, columns].sum(axis=1)
        if (factor := _factor(modelled_kw[known], measured_kw[known])) is None:
            fit.notes.append(
                f"Meter {name} reads under half or over twice what its pumps should draw, so its "
                "bill is modelled. Check its unit, its pumps and other_load_kw."
            )
            continue
        beyond_kw = np.where(known, measured_kw - factor * modelled_kw, 0)
        fit.factors[columns] = factor
        fit.unexplained_cost += float(beyond_kw @ per_kw[:, columns].mean(axis=1))
        fit.unexplained_kwh += float(beyond_kw.sum()) * SLOT_S / HOUR_S
        believed += 1
    if believed:
        fit.basis = "metered" if believed == len(site.meters) else "partly metered"
    return fit


def _pumps_kw(site: Site, log: DayLog, meter: str) -> Floats:
    """By slot, less the other load that the site states. NaN where the meter was mostly silent."""
    kw, other = np.full(log.length_s // SLOT_S, np.nan), site.meters[meter].other_load_kw
    for slot, (seconds, kws) in log.power[meter].items():
        if seconds >= SLOT_S / 2:
            kw[slot] = kws / seconds - other.at(log.start + timedelta(seconds=slot * SLOT_S))
    return kw


def _factor(modelled_kw: Floats, measured_kw: Floats) -> float | None:
    """The kW measured for each kW modelled. A slope, so that a steady load is not taken for pumps."""
    if not modelled_kw.any():
        return 1.0
    low, high = _POWER_RANGE
    if not low <= (ratio := float(measured_kw.sum() / modelled_kw.sum())) <= high:
        return None
    # By the hour, since a reading that lags its switch by minutes would flatten the slope.
    hours = np.arange(len(modelled_kw)) * SLOT_S // HOUR_S
    x, y = (np.bincount(hours, kw) / np.bincount(hours) for kw in (modelled_kw, measured_kw))
    if x.std() < _LEAST_SWING * x.mean():
        return ratio
    # Theil-Sen's median, so that a few hours which the model gets wrong do not rescale the day.
    rise_x, rise_y = np.subtract.outer(x, x), np.subtract.outer(y, y)
    apart = rise_x > x.std()
    return float(np.clip(np.median(rise_y[apart] / rise_x[apart]), low, high))
