"""Each meter's highest demand so far in its billing period."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from pydantic import BaseModel

from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.formulation.billing import PeakKey
from scheduler_service.site.model import Site
from tariffs.tariff import DemandCharge

_LONGEST_HOLD = timedelta(minutes=30)  # beyond it, what was drawn between two ticks is unknown


@dataclass
class _Window:
    start: datetime
    kws: float = 0.0


class _StoredPeaks(BaseModel):
    peaks: list[tuple[str, str, datetime, float]] = []  # meter, charge, billing period, kW
    stated: list[tuple[str, str, float]] = []  # what the site file last said


class PeakLog:
    """Time with no known load counts as none, so a peak is never overstated."""

    def __init__(self, writer: Writer) -> None:
        self._stored = Fact(writer, "peaks", _StoredPeaks, _StoredPeaks())
        self.peaks_kw: dict[PeakKey, float] = {row[:3]: row[3] for row in self._stored.value.peaks}
        self._stated_kw = {row[:2]: row[2] for row in self._stored.value.stated}
        self._windows: dict[tuple[str, str], _Window] = {}
        self._loads_kw: dict[str, float] = {}
        self._since: datetime | None = None

    def reconcile(self, site: Site, now: datetime) -> None:
        """Take up peaks that the site file states. Those of a removed meter stay: they are billed."""
        self.follow(site, {}, now)

    def follow(self, site: Site, loads_kw: dict[str, float], now: datetime) -> None:
        """Book the loads last given up to now, and hold these from now on."""
        since = (
            self._since
            if self._since and timedelta() <= now - self._since <= _LONGEST_HOLD
            else now
        )
        for name, meter in site.meters.items():
            for charge in meter.tariff.demand_charges:
                self._take_stated(name, charge, meter.peaks_so_far_kw.get(charge.name, 0.0), now)
                self._book(name, charge, since, now)
        self._loads_kw, self._since = loads_kw, now

    def _take_stated(self, meter: str, charge: DemandCharge, kw: float, now: datetime) -> None:
        """A figure in the site file sets the peak of the period in which it is first seen."""
        if self._stated_kw.get((meter, charge.name), 0.0) != kw:
            self._stated_kw[meter, charge.name] = kw
            if kw:
                self.peaks_kw[meter, charge.name, charge.period_start(now)] = kw
            self._save()

    def _book(self, meter: str, charge: DemandCharge, since: datetime, now: datetime) -> None:
        while since < now:
            start = charge.window_start(since)
            window = self._windows.get((meter, charge.name))
            if window is None or window.start != start:
                window = self._windows[meter, charge.name] = _Window(start)
            end = start + timedelta(seconds=charge.window_s)
            window.kws += self._loads_kw.get(meter, 0.0) * (min(now, end) - since).total_seconds()
            since = min(now, end)
            if since == end and charge.applies.at(start):
                self._raise(
                    (meter, charge.name, charge.period_start(start)), window.kws / charge.window_s
                )

    def _raise(self, key: PeakKey, kw: float) -> None:
        if kw > self.peaks_kw.get(key, 0.0):
            # The period before stays, in case the clock is set back.
            periods = sorted({key[2], *(k[2] for k in self.peaks_kw if k[:2] == key[:2])})
            for period in periods[:-2]:
                self.peaks_kw.pop((*key[:2], period), None)
            self.peaks_kw[key] = round(kw, 3)
            self._save()

    def _save(self) -> None:
        peaks = [(*key, kw) for key, kw in self.peaks_kw.items()]
        stated = [(*key, kw) for key, kw in self._stated_kw.items()]
        self._stored.set(_StoredPeaks(peaks=peaks, stated=stated))
