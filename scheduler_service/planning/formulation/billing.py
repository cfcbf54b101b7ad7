"""What a run costs: energy, demand charges, carbon and water, on the simulation's clock."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from itertools import groupby
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from connectors.errors import InputError, list_some
from connectors.times import format_utc
from scheduler_service.hydraulics.solving.simulation import Floats, History
from scheduler_service.planning.formulation.pricing import PriceTable
from scheduler_service.planning.formulation.sources import outflow_m3s
from scheduler_service.planning.formulation.tiered_energy import (
    TieredMonth,
    tier_notes,
    tiered_months,
)
from scheduler_service.site.meters import Carbon, Meter
from scheduler_service.site.model import Site
from scheduler_service.site.model_prices import ModelPrices
from tariffs.coverage import PREVIOUS_DAY, Covered, cover
from tariffs.price_list import PriceList
from tariffs.prices import PriceSource
from tariffs.tariff import DemandCharge, Tariff
from tariffs.tiers import Tier, surcharge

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
    per_kw: float  # of the next kW above `so_far_kw`
    window_s: int
    so_far_kw: float
    pumps: NDArray[np.bool_]
    edges_s: Floats  # of the windows; the run's ends may cut the outer ones short
    other_kw: Floats  # by window; minus infinity in one that does not count
    tiers: tuple[Tier, ...] = ()  # those that begin above `so_far_kw`
    carried: tuple[
        tuple[float, "PeakCharge"], ...
    ] = ()  # a ratchet's shares of the run's earlier peaks

    def paid_up_to(self, kw: float) -> "PeakCharge":
        """The same charge, where demand up to `kw` is paid for in any case."""
        kw = max(kw, self.so_far_kw)
        per_kw = self.per_kw + sum(tier.change for tier in self.tiers if tier.above <= kw)
        ahead = tuple(tier for tier in self.tiers if tier.above > kw)
        return replace(self, so_far_kw=kw, per_kw=max(0.0, per_kw), tiers=ahead)

    def peak_kw(self, run: History) -> float:
        pumps_kw = run.means(run.pump_kw[:, self.pumps], self.edges_s).sum(axis=1)
        return float((pumps_kw + self.other_kw).max())

    def cost(self, run: History) -> float:
        floors_kw = (share * earlier.peak_kw(run) for share, earlier in self.carried)
        billed_kw = max(self.so_far_kw, self.peak_kw(run), *floors_kw)
        return self.per_kw * (billed_kw - self.so_far_kw) + surcharge(self.tiers, billed_kw)


@dataclass(frozen=True)
class Bill:
    energy: float
    demand_charge: float
    carbon: float
    carbon_kg: float | None
    water: float = 0.0

    @property
    def total(self) -> float:
        return self.energy + self.demand_charge + self.carbon + self.water


@dataclass(frozen=True)
class Billing:
    prices: PriceTable  # with energy tiers, the marginal rates at the start
    peaks: tuple[PeakCharge, ...]
    carbon_kg: PriceTable | None  # per kWh
    carbon_price_per_kg: float
    tiered: tuple[TieredMonth, ...] = ()
    water_per_m3: tuple[float, ...] = ()  # by reservoir

    @property
    def prices_with_carbon(self) -> PriceTable:
        if self.carbon_kg is None or not self.carbon_price_per_kg:
            return self.prices
        return self.prices.plus(self.carbon_kg, self.carbon_price_per_kg)

    def energy_costs(self, run: History) -> Floats:
        """By pump, with every tier that the run reaches."""
        return self.prices.cost(run) + sum(month.beyond_marginal(run) for month in self.tiered)

    def bill(self, run: History) -> Bill:
        kg = None if self.carbon_kg is None else float(self.carbon_kg.cost(run).sum())
        return Bill(
            energy=float(self.energy_costs(run).sum()),
            demand_charge=sum(peak.cost(run) for peak in self.peaks),
            carbon=(kg or 0) * self.carbon_price_per_kg,
            carbon_kg=kg,
            water=float(run.integrate(outflow_m3s(run)) @ self.water_per_m3)
            if any(self.water_per_m3)
            else 0.0,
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
        not site.meters[peak.meter].peaks_so_far_kw.get(peak.name) and peak.period_start < start
        for peak in peaks
    ):
        notes.append(
            "No peak so far is given for this billing period, so the plan bears a whole demand "
            "charge. Set peak_so_far_kw under [meters]."
        )
    peaks = _ratcheted(site, peaks, start, news, notes)
    prices = PriceTable.build(by_pump, start, horizon_s)
    tiered: list[TieredMonth] = []
    for name, meter in site.meters.items():
        tiered += tiered_months(site, meter, start, end)
        notes += tier_notes(name, meter, start, is_daemon=news.peaks_kw is not None)
    for month in tiered:
        prices = prices.plus(month.marginal_prices(horizon_s), 1.0)
    carbon_kg, carbon_price = None, 0.0
    if site.carbon is not None:
        intensity, carbon_price = _intensity(site.carbon, start, end), site.carbon.price_per_kg
        carbon_kg = PriceTable.build([intensity.prices] * len(site.pumps), start, horizon_s)
        notes += intensity.notes
    costs = {name: source.cost_per_m3 for name, source in site.sources.items()}
    water_per_m3 = tuple(costs.get(name, 0.0) for name in site.network.reservoirs)
    billing = Billing(prices, peaks, carbon_kg, carbon_price, tuple(tiered), water_per_m3)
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
            so_far_kw=so_far_kw,
            pumps=np.isin(list(site.pumps), meter.pumps),
            edges_s=edges_s,
            other_kw=np.where(np.isin(range(len(starts)), list(windows)), load_kw, -np.inf),
            tiers=charge.tiers,
        ).paid_up_to(charge.above_kw)


def _ratcheted(
    site: Site, peaks: tuple[PeakCharge, ...], start: datetime, news: BillingNews, notes: list[str]
) -> tuple[PeakCharge, ...]:
    """Raises each peak so far to its ratchet's floor, and notes the months that are not known."""
    result = []
    for peak in peaks:
        meter = site.meters[peak.meter]
        charges = {c.name: c for c in meter.tariff.demand_charges if c.ratchet}
        if (charge := charges.get(peak.name)) is None or charge.ratchet is None:
            result.append(peak)
            continue
        # Each season has a charge of its own, and the ratchet runs through them all.
        in_run = [p for p in peaks if p.meter == peak.meter and p.name in charges]
        this_month = charge.billing_month(start)
        seen = [
            (this_month, meter.peaks_so_far_kw.get(p.name, 0.0))
            for p in in_run
            if p.period_start <= start
        ]
        if news.peaks_kw is not None:
            seen = [
                (charge.billing_month(period), kw)
                for (name, charge_name, period), kw in news.peaks_kw.items()
                if name == peak.meter and charge_name in charges
            ]
        known_kw: dict[date, float] = {**dict(sorted(seen)), **meter.earlier_peaks_kw}
        shares = charge.ratchet.shares_for(charge.billing_month(peak.period_start))
        # What the daemon saw of a month may be only a part, so it does not silence the note.
        if unknown := [m for m in shares if m < this_month and m not in meter.earlier_peaks_kw]:
            notes.append(
                f"Meter {peak.meter}'s ratchet lacks the peaks of "
                f"{list_some(f'{month:%Y-%m}' for month in unknown)}, so its floor may be too low. "
                f"Set earlier_peaks_kw under [meters.{peak.meter}]."
            )
        floor_kw = max((share * known_kw.get(m, 0.0) for m, share in shares.items()), default=0.0)
        carried = tuple(
            (shares[month], earlier)
            for earlier in in_run
            if (month := charge.billing_month(earlier.period_start)) in shares
        )
        result.append(replace(peak.paid_up_to(floor_kw), carried=carried))
    return tuple(result)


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
