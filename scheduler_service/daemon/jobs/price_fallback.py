"""Prices to plan with when the real ones have run out, since a plan matters more than its cost."""

from dataclasses import replace
from statistics import median

from connectors.errors import InputError
from scheduler_service.planning.formulation.billing import build_billing
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.site.model import Site
from tariffs.coverage import PREVIOUS_DAY
from tariffs.price_list import PriceList
from tariffs.tariff import Tariff


def with_enough_prices(site: Site, conditions: Conditions) -> tuple[Site, str | None]:
    """Also returns what stands in, if anything. Raises InputError if there never was a price."""
    if (error := _missing(site, conditions)) is None:
        return site, None
    gap = str(error).partition(". ")[0]
    repeating = replace(site, fallback_price=PREVIOUS_DAY)
    if _missing(repeating, conditions) is None:
        return repeating, f"{gap}, so the latest day's prices stand in"
    news, tariffs = conditions.billing, {pump.tariff for pump in site.pumps.values()}
    lists = [news.live, *news.earlier.values(), *(tariff.energy for tariff in tariffs)]
    known = [p.per_kwh for each in lists if isinstance(each, PriceList) for p in each.entries]
    if not known:
        raise error
    usual = max(median(map(abs, known)), 1e-6)  # never so low that pumping looks free
    pumps = {n: replace(p, tariff=_without_dated_fees(p.tariff)) for n, p in site.pumps.items()}
    flat = replace(site, pumps=pumps, fallback_price=usual)
    return flat, f"{gap}, so the usual price of {usual:.4g} per kWh stands in"


def _missing(site: Site, conditions: Conditions) -> InputError | None:
    try:
        build_billing(site, conditions.start, site.planning.horizon_s, conditions.billing)
    except InputError as error:
        return error
    return None


def _without_dated_fees(tariff: Tariff) -> Tariff:
    layers = tuple(layer for layer in tariff.layers if not isinstance(layer, PriceList))
    return replace(tariff, layers=layers)
