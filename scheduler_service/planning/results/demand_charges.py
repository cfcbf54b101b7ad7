"""The part of a billing period's demand charge that falls to a run of a few days."""

from datetime import timedelta

from scheduler_service.planning.formulation.billing import PeakCharge
from scheduler_service.site.model import Site, Window

# From the start of a billing period, each of these lands inside the next.
_INTO_NEXT = {"day": timedelta(hours=36), "month": timedelta(days=45), "year": timedelta(days=400)}


def share_of_period(site: Site, peak: PeakCharge, span: Window) -> float:
    """How much of the charge's billing period lies in `span`."""
    charge = next(c for c in site.meters[peak.meter].tariff.demand_charges if c.name == peak.name)
    begins = peak.period_start
    ends = charge.period_start(begins + _INTO_NEXT[charge.period])
    return (min(ends, span.end) - max(begins, span.start)) / (ends - begins)
