"""What energy tiers add to the first tier's prices, on the simulation's clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.simulation import Floats, History
from scheduler_service.planning.formulation.pricing import PriceTable
from scheduler_service.site.meters import Meter
from scheduler_service.site.model import Site
from tariffs.tiers import EnergyTiers

_PROBE_KWH = 1.0  # the marginal rate is the cost of this much more


@dataclass(frozen=True)
class TieredMonth:
    """One meter's energy tiers, for the part of one billing month that a run covers."""

    tiers: EnergyTiers
    days: int
    pumps: NDArray[np.bool_]
    edges_s: Floats
    periods: NDArray[np.int64]  # the time-of-use period between each pair of edges
    base_kwh: Floats  # by period: the energy so far, and the other load during the run
    marginal_per_kwh: Floats  # by period: what the tier in force adds to the first tier's price

    def marginal_prices(self, horizon_s: int) -> PriceTable:
        edges_s = np.union1d(self.edges_s, [0, horizon_s])
        per_kwh = np.zeros((len(edges_s) - 1, len(self.pumps)))
        rows = np.searchsorted(edges_s, self.edges_s[:-1])
        per_kwh[rows] = np.outer(self.marginal_per_kwh[self.periods], self.pumps)
        return PriceTable(edges_s, per_kwh)

    def beyond_marginal(self, run: History) -> Floats:
        """What the marginal prices miss of the run's true cost, shared among the pumps by energy."""
        kwh = run.means(run.pump_kw, self.edges_s) * np.diff(self.edges_s)[:, None] / 3600
        kwh *= self.pumps
        if (total_kwh := kwh.sum()) <= 0:
            return np.zeros(len(self.pumps))
        added_kwh = np.bincount(self.periods, kwh.sum(axis=1), len(self.base_kwh)).astype(float)
        rise = _rise(self.tiers, self.days, self.base_kwh, added_kwh)
        return (rise - self.marginal_per_kwh @ added_kwh) * kwh.sum(axis=0) / total_kwh


def tiered_months(
    site: Site, meter: Meter, start: datetime, end: datetime
) -> Iterator[TieredMonth]:
    for tiers in meter.tariff.energy_tiers:
        since, count = start, len(tiers.by_period)
        so_far_kwh = _so_far_kwh(meter, tiers, start)
        while since < end:
            first, last = tiers.month_of(since)
            until, days = min(last, end), round((last - first) / timedelta(days=1))
            spans = tiers.period_number.prices(since, until)
            edges_s = np.array(
                [(t - start).total_seconds() for t in (since, *(s.end for s in spans))]
            )
            periods = np.array([int(span.per_kwh) for span in spans])
            load = PriceTable.build(
                [meter.other_load_kw.prices(start, until)], start, int(edges_s[-1])
            )
            probes_kwh = np.eye(count) * _PROBE_KWH
            rises = [_rise(tiers, days, so_far_kwh, probe) for probe in probes_kwh]
            yield TieredMonth(
                tiers=tiers,
                days=days,
                pumps=np.isin(list(site.pumps), meter.pumps),
                edges_s=edges_s,
                periods=periods,
                base_kwh=so_far_kwh + np.bincount(periods, load.per_kw(edges_s)[:, 0], count),
                marginal_per_kwh=np.array(rises) / _PROBE_KWH,
            )
            since, so_far_kwh = until, np.zeros(count)


def tier_notes(name: str, meter: Meter, start: datetime, is_daemon: bool) -> Iterator[str]:
    """What is not known of the energy used before `start`."""
    stated, cure = meter.energy_so_far_kwh, f"energy_so_far_kwh under [meters.{name}]"
    for tiers in meter.tariff.energy_tiers:
        if tiers.month_of(start)[0] == start:
            continue
        if stated is None:
            yield (
                f"No energy so far is given for meter {name}, so its energy tiers start from "
                f"nothing. Set {cure}."
            )
            continue
        if is_daemon:
            yield (
                f"The daemon does not count meter {name}'s energy towards its tiers. Keep {cure} "
                "up to date, above all when a billing period starts."
            )
        used = {tiers.by_period[n] for n in np.flatnonzero(_so_far_kwh(meter, tiers, start))}
        if not isinstance(stated, tuple) and len(used) > 1:
            yield (
                f"Meter {name}'s tiers differ by time of use, and its energy so far is taken as an "
                f"even load. For the exact cost, list the kWh of each period as {cure}."
            )


def _so_far_kwh(meter: Meter, tiers: EnergyTiers, start: datetime) -> Floats:
    """By time-of-use period. A single figure is spread evenly over the month so far."""
    first, kwh = tiers.month_of(start)[0], np.zeros(len(tiers.by_period))
    if not (stated := meter.energy_so_far_kwh) or first == start:
        return kwh
    if isinstance(stated, tuple):
        return np.array(stated)
    for span in tiers.period_number.prices(first, start):
        kwh[int(span.per_kwh)] += stated * ((span.end - span.start) / (start - first))
    return kwh


def _rise(tiers: EnergyTiers, days: int, before_kwh: Floats, added_kwh: Floats) -> float:
    after = tiers.surcharge((before_kwh + added_kwh).tolist(), days)
    return after - tiers.surcharge(before_kwh.tolist(), days)
