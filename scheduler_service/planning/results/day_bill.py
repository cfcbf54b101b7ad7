"""Bill one day of the plant beside the same day under its own controls."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from connectors.times import HOUR_S, format_utc
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats, History
from scheduler_service.planning.formulation.billing import Billing
from scheduler_service.planning.results.demand_charges import share_of_period
from scheduler_service.planning.results.savings import DayBill, DayPeak
from scheduler_service.site.model import Site, Window


def day_span(day: date, zone: ZoneInfo) -> Window:
    """From local midnight to the next, which is 23 or 25 hours when the clocks change."""
    start, end = (datetime.combine(day + timedelta(days=n), time(), zone) for n in (0, 1))
    return Window(start.astimezone(UTC), end.astimezone(UTC))


def volumes_m3(network: Network, levels_m: Floats) -> Floats:
    tanks = zip(network.tanks.values(), levels_m, strict=True)
    return np.array([tank.volume_m3(level_m) for tank, level_m in tanks])


def gained_m3(network: Network, run: History) -> Floats:
    return volumes_m3(network, run.level_m[-1]) - volumes_m3(network, run.level_m[0])


def bill_day(
    site: Site,
    span: Window,
    billing: Billing,
    runs: tuple[History, History],
    storage_adjustment: float,
    unexplained: tuple[float, float] = (0.0, 0.0),
) -> DayBill:
    """`runs` are the plant's and the own controls'.

    `unexplained` is the cost and the kWh that meters show beyond the model. Both runs bear it.
    """
    bills = [billing.bill(run) for run in runs]
    ours, theirs = (round(each.energy + each.water + unexplained[0], 2) for each in bills)
    our_kwh, their_kwh = (
        round(float(run.integrate(run.pump_kw).sum()) / HOUR_S + unexplained[1], 1) for run in runs
    )
    return DayBill(
        bill=ours,
        own_bill=theirs,
        storage_adjustment=round(storage_adjustment, 2),
        energy_kwh=our_kwh,
        own_energy_kwh=their_kwh,
        peaks=[
            DayPeak(
                charge=f"{peak.meter}/{peak.name}/{format_utc(peak.period_start)}",
                share=share_of_period(site, peak, span),
                cost=peak.cost(runs[0]),
                own_cost=peak.cost(runs[1]),
            )
            for peak in billing.peaks
        ],
    )
