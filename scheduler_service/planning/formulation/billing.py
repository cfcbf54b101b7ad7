"""What a run costs: energy, demand charges and carbon, on the simulation's clock."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import groupby
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from connectors.errors import InputError
from connectors.times import format_utc
from scheduler_service.hydraulics.solving.simulation import Floats, History
from scheduler_service.planning.formulation.pricing import PriceTable
from scheduler_service.site.meters import Carbon, Meter
from scheduler_service.site.model import Site
from scheduler_service.site.model_prices import ModelPrices
from tariffs.coverage import PREVIOUS_DAY, Covered, cover
from tariffs.price_list import PriceList
from tariffs.prices import PriceSource
from tariffs.tariff import DemandCharge, Tariff

PeakKey = tuple[str, str, datetime]  # meter, demand charge, and the start of the billing period


@dataclass(frozen=True)
class BillingNews:
    """What a running daemon knows beyond the tariff files."""

    live: PriceList | None = None  # where these reach, they replace the energy price
    earlier: Mapping[str, PriceList] = field(default_factory=dict)  # what each file held before
    peaks_kw: Mapping[PeakKey, float] | None = None  # None: as the site file states them


@dataclass(frozen=True)
class PeakCharge:
    """One demand charge, on one meter, for one billing period."""

    meter: str
    name: str
    period_start: datetime
    per_kw: float
    window_s: int
    so_far_kw: float
    pumps: NDArray[np.bool_]
    edges_s: Floats  # of the windows; the run's ends may cut the outer ones short
    other_kw: Floats  # by window; minus infinity in one that does not count

    def peak_kw(self, run: History) -> float:
        pumps_kw = run.means(run.pump_kw[:, self.pumps], self.edges_s).sum(axis=1)
        return float((pumps_kw + self.other_kw).max())

    def cost(self, run: History) -> float:
        return self.per_kw * max(0.0, self.peak_kw(run) - self.so_far_kw)


@dataclass(frozen=True)
class Bill:
    energy: float
    demand_charge: float
    carbon: float
    carbon_kg: float | None

    @property
    def total(self) -> float:
        return self.energy + self.demand_charge + self.carbon


@dataclass(frozen=True)
class Billing:
    prices: PriceTable
    peaks: tuple[PeakCharge, ...]
    carbon_kg: PriceTable | None  # per kWh
    carbon_price_per_kg: float

    @property
    def prices_with_carbon(self) -> PriceTable:
        if self.carbon_kg is None or not self.carbon_price_per_kg:
            return self.prices
        return self.prices.plus(self.carbon_kg, self.carbon_price_per_kg)

    def bill(self, run: History) -> Bill:
        kg = None if self.carbon_kg is None else float(self.carbon_kg.cost(run).sum())
        return Bill(
            energy=float(self.prices.cost(run).sum()),
            demand_charge=sum(peak.cost(run) for peak in self.peaks),
            carbon=(kg or 0) * self.carbon_price_per_kg,
            carbon_kg=kg,
        )


def build_billing(
    site: Site, start: datetime, horizon_s: int, news: BillingNews
) -> tuple[Billing, list[str]]:
    """Also returns a note on every fallback, and on whatever is not modelled."""
    end = start + timedelta(seconds=horizon_s)
    covered = {
        tariff: tariff.priced(start, end, site.fallback_price, _energy_sources(tariff, news))
        for tariff in dict.fromkeys(pump.tariff for pump in site.pumps.values())
    }
    by_pump = [covered[pump.tariff].prices for pump in site.pumps.values()]
    notes = [note for each in covered.values() for note in each.notes]
    notes += news.live.notes if news.live else ()
    peaks = tuple(
        peak
        for name, meter in site.meters.items()
        for charge in meter.tariff.demand_charges
        for peak in _peak_charges(site, name, meter, charge, start, end, news)
    )
    if news.peaks_kw is None and any(
        not peak.so_far_kw and peak.period_start < start for peak in peaks
    ):
        notes.append(
            "No peak so far is given for this billing period, so the plan bears a whole demand "
            "charge. Set peak_so_far_kw under [meters]."
        )
    carbon_kg, carbon_price = None, 0.0
    if site.carbon is not None:
        intensity, carbon_price = _intensity(site.carbon, start, end), site.carbon.price_per_kg
        carbon_kg = PriceTable.build([intensity.prices] * len(site.pumps), start, horizon_s)
        notes += intensity.notes
    billing = Billing(PriceTable.build(by_pump, start, horizon_s), peaks, carbon_kg, carbon_price)
    return billing, list(dict.fromkeys(notes))


def _energy_sources(tariff: Tariff, news: BillingNews) -> list[PriceSource]:
    own, live = tariff.energy, news.live if tariff.is_live else None
    # A model without prices says zero, which must not pass for one beyond the live prices.
    if live is not None and isinstance(own, ModelPrices) and not own.per_kwh:
        return [live]
    earlier = news.earlier.get(own.name)
    if earlier is not None:
        earlier = replace(earlier, name="what it held before")
    return [source for source in (live, own, earlier) if source is not None]


def _peak_charges(
    site: Site,
    name: str,
    meter: Meter,
    charge: DemandCharge,
    start: datetime,
    end: datetime,
    news: BillingNews,
) -> Iterator[PeakCharge]:
    first, window = charge.window_start(start), timedelta(seconds=charge.window_s)
    starts = [first + n * window for n in range(-((first - end) // window))]
    edges_s = np.array([(moment - start).total_seconds() for moment in (*starts, end)]).clip(0)
    load = PriceTable.build([meter.other_load_kw.prices(start, end)], start, int(edges_s[-1]))
    load_kw = load.per_kw(edges_s)[:, 0] * 3600 / np.diff(edges_s)
    counted = (n for n, moment in enumerate(starts) if charge.applies.at(moment))
    for period, windows in groupby(counted, lambda n: charge.period_start(starts[n])):
        if news.peaks_kw is not None:
            so_far_kw = news.peaks_kw.get((name, charge.name, period), 0.0)
        else:
            so_far_kw = meter.peaks_so_far_kw.get(charge.name, 0.0) if period <= start else 0.0
        yield PeakCharge(
            meter=name,
            name=charge.name,
            period_start=period,
            per_kw=charge.per_kw,
            window_s=charge.window_s,
            so_far_kw=max(so_far_kw, charge.above_kw),
            pumps=np.isin(list(site.pumps), meter.pumps),
            edges_s=edges_s,
            other_kw=np.where(np.isin(range(len(starts)), list(windows)), load_kw, -np.inf),
        )


def _intensity(carbon: Carbon, start: datetime, end: datetime) -> Covered:
    """Unlike a missing price, a missing intensity never holds a plan up."""
    source = carbon.kg_per_kwh
    try:
        found = cover([source], start, end, PREVIOUS_DAY)
        substitute = "the latest day's"
    except InputError:
        assert isinstance(source, PriceList)
        found = cover([source], start, end, fmean(entry.per_kwh for entry in source.entries))
        substitute = "its mean"
    note = f"{source.name} has gaps before {format_utc(end)}, so {substitute} intensity is used."
    return Covered(found.prices, [note] if found.notes else [])
