"""How a plant under advice fared against the same plant on its own controls."""

from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.simulation import History
from scheduler_service.planning.baseline import storage_adjustment
from scheduler_service.planning.billing import BillingNews, build_billing
from scheduler_service.simulation.plant import Plant
from scheduler_service.site.model import Site


@dataclass(frozen=True)
class Account:
    cost: float
    energy_kwh: float
    starts: int


@dataclass(frozen=True)
class Scorecard:
    advised: Account
    unaided: Account
    saving: float  # with the difference in final storage priced in


def score(site: Site, advised: Plant, unaided: Plant) -> Scorecard:
    start, end = advised.start, advised.now
    duration_s = round((end - start).total_seconds())
    billing, _ = build_billing(site, start, duration_s, BillingNews())
    prices = billing.prices

    def account(history: History) -> Account:
        starts = np.diff((history.pump_kw > 0).astype(int), axis=0, prepend=0) > 0
        energy_kwh = float(history.integrate(history.pump_kw).sum()) / 3600
        return Account(billing.bill(history).total, energy_kwh, int(starts.sum()))

    ours, theirs = account(advised.history), account(unaided.history)
    adjustment = storage_adjustment(
        site.network, unaided.history, advised.history, prices.mean_per_kwh
    )
    return Scorecard(ours, theirs, theirs.cost + adjustment - ours.cost)
