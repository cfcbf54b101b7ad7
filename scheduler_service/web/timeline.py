"""Pump runs over price periods, and tank levels inside their bands, against the site's clock."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from scheduler_service.site.model import Site
from scheduler_service.web.charts import Chart, Trace, chart
from tariffs.prices import Price

Span = tuple[datetime, datetime]
Levels = tuple[Sequence[float], Sequence[float]]  # seconds since 1970, and metres

_TICK_HOURS = (1, 2, 3, 6, 12, 24, 48, 168, 672, 1344)
_WIDTH = 1000  # of the drawing, which is stretched to fit


@dataclass(frozen=True)
class Bar:
    """A planned speed or valve state."""

    span: Span
    height: float  # a share of the full bar
    words: str


@dataclass(frozen=True)
class PumpRow:
    """A pump's row, or a valve's."""

    name: str
    prices: Sequence[Price]
    spans: Mapping[str, Sequence[Span]]  # by style: planned, ran, out or forced
    note: str
    bars: Sequence[Bar] = ()  # in place of the planned spans


@dataclass(frozen=True)
class Row:
    name: str
    paths: list[tuple[str, str]]
    note: str
    description: str  # for those who cannot see it


@dataclass(frozen=True)
class Timeline:
    ticks: list[tuple[float, str]]  # in percent
    prices: list[Row]
    pumps: list[Row]
    styles: set[str]


class Axis:
    def __init__(self, site: Site, start: datetime, end: datetime, now: datetime | None = None):
        self.site, self.start, self.end, self.now = site, start, end, now

    def timeline(self, pump_rows: Sequence[PumpRow]) -> Timeline:
        ticks = self._ticks(8)
        marks = [("grid", "".join(f"M{self._x(moment)} 0v10" for moment, _ in ticks))]
        now = [("now", f"M{self._x(self.now)} 0v10")] if self.now else []
        tariffs: dict[tuple[Price, ...], str] = {}
        for pump in pump_rows:
            if pump.prices:
                tariffs.setdefault(tuple(pump.prices), pump.name)
        prices = [
            self._price_row("Price" if len(tariffs) == 1 else f"Price, {name}", each, marks, now)
            for each, name in tariffs.items()
        ]
        pumps = []
        for pump in pump_rows:
            plain = {k: v for k, v in pump.spans.items() if k != "planned" or not pump.bars}
            bars = [(style, self._boxes(spans, 2, 6)) for style, spans in plain.items()]
            said = [
                f"{style} {self.words(*s)}" for style, spans in plain.items() for s in spans[:12]
            ]
            if pump.bars:
                bars.insert(0, ("planned", "".join(map(self._bar, pump.bars))))
                said += [f"{bar.words} {self.words(*bar.span)}" for bar in pump.bars[:12]]
            paths = [*self._price_shades(pump.prices), *marks, *bars, *now]
            pumps.append(Row(pump.name, paths, pump.note, "; ".join(said) or "does not run"))
        styles = {style for row in pumps for style, data in row.paths if data}
        return Timeline(
            [(self._x(t) * 100 / _WIDTH, label) for t, label in ticks], prices, pumps, styles
        )

    def tank_chart(self, name: str, lines: Iterable[tuple[str, Levels]], remark: str = "") -> Chart:
        """`lines` are each a style and its levels."""
        units, tank, band = (
            self.site.network.units,
            self.site.network.tanks[name],
            self.site.tanks[name],
        )
        first, last = self.start.timestamp(), self.end.timestamp()
        corners_m = np.repeat([band.min_level_m, band.max_level_m], 2)
        traces = [Trace("band", [first, last, last, first], corners_m / units.m_per_length)]
        if self.now is not None:
            walls = np.array([tank.floor_m, tank.top_m]) / units.m_per_length
            traces.append(Trace("now", [self.now.timestamp()] * 2, walls))
        for style, (times_s, levels_m) in lines:
            inside = (np.array(times_s) >= first) & (np.array(times_s) <= last)
            traces.append(
                Trace(
                    style,
                    np.array(times_s)[inside],
                    np.array(levels_m)[inside] / units.m_per_length,
                )
            )
        labels = [(moment.timestamp(), label) for moment, label in self._ticks(4)]
        title = f"{self.site.node_label(name)}, {units.length}{remark and f': {remark}'}"
        return chart(title, traces, labels)

    def step_chart(self, title: str, edges: Sequence[datetime], values: Sequence[float]) -> Chart:
        """A value between each pair of edges, on an axis from 0."""
        times_s = np.repeat([edge.timestamp() for edge in edges], 2)[1:-1]
        traces = [
            Trace("grid", times_s[[0, -1]], [0, 0]),
            Trace("after", times_s, np.repeat(values, 2)),
        ]
        return chart(title, traces, [(t.timestamp(), label) for t, label in self._ticks(4)])

    def words(self, start: datetime, end: datetime) -> str:
        zone = self.site.zone
        return f"{start.astimezone(zone):%a %H:%M} to {end.astimezone(zone):%a %H:%M}"

    def _x(self, moment: datetime) -> float:
        return round(_WIDTH * min(max((moment - self.start) / (self.end - self.start), 0), 1), 2)

    def _boxes(self, spans: Iterable[Span], top: float, height: float) -> str:
        edges = ((self._x(start), self._x(end)) for start, end in spans)
        return "".join(
            f"M{left} {top}H{right}v{height}H{left}z" for left, right in edges if left < right
        )

    def _bar(self, bar: Bar) -> str:
        height = round(6 * bar.height, 2)
        return self._boxes([bar.span], round(8 - height, 2), height) if height else ""

    def _price_shades(self, prices: Sequence[Price]) -> list[tuple[str, str]]:
        """The darker, the dearer: above a quarter and above two thirds of the prices' range."""
        low, high = (pick((p.per_kwh for p in prices), default=0) for pick in (min, max))
        shades = []
        for style, share in (("medium", 0.2), ("dear", 0.67)):
            spans: list[Span] = []
            for price in (p for p in prices if p.per_kwh > low + share * (high - low)):
                start = spans.pop()[0] if spans and spans[-1][1] == price.start else price.start
                spans.append((start, price.end))
            shades.append((style, self._boxes(spans, 0, 10)))
        return shades

    def _price_row(
        self,
        name: str,
        prices: Sequence[Price],
        under: list[tuple[str, str]],
        over: list[tuple[str, str]],
    ) -> Row:
        least, most = min(p.per_kwh for p in prices), max(p.per_kwh for p in prices)
        low, line, reached = min(0.0, least), "", None
        for price in prices:
            y = round(9.5 - 9 * (price.per_kwh - low) / (max(most, 0) - low or 1), 2)
            line += f"{'L' if price.start == reached else 'M'}{self._x(price.start)} {y}H{self._x(price.end)}"
            reached = price.end
        note = f"{least:.3g} to {most:.3g} per kWh" if least < most else f"{most:.3g} per kWh"
        return Row(name, [*self._price_shades(prices), *under, ("price", line), *over], note, note)

    def _ticks(self, most: int) -> list[tuple[datetime, str]]:
        length_h = (self.end - self.start) / timedelta(hours=1)
        step_h = next((h for h in _TICK_HOURS if length_h / h <= most), _TICK_HOURS[-1] * 2)
        midnight = self.start.astimezone(self.site.zone).replace(
            hour=0, minute=0, second=0, microsecond=0
        )
        moments = (
            midnight + timedelta(hours=n * step_h) for n in range(int(length_h + 24) // step_h + 2)
        )
        day_style = "%a %d" if step_h <= 48 else "%d %b"
        return [
            (moment, moment.strftime("%H:%M" if moment.hour else day_style))
            for moment in moments
            if self.start <= moment < self.end
        ]
