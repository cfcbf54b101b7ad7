"""The map of what a calibration changed, which `templates/calibration.html` draws as SVG."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from scheduler_service.calibration.result import Calibration
from scheduler_service.calibration.wording import has_moved, sensor_label
from scheduler_service.site.model import Site
from scheduler_service.web.network_map import WIDTH, Layout, Point, lay_out

_LEAST_CHANGE, _WIDEST_CHANGE = 0.03, 0.4  # of roughness, as a logarithm
_ROUGHER = {"H-W": -1, "C-M": 1, "D-W": 1 / 7}  # so that a like change in head loss looks alike
_THIN, _WIDE = 1.5, 6.0
_MOST_LABELS, _LINE_HEIGHT, _LETTER_WIDTH, _GAP = 30, 16, 8, 13
_SHAPES = {
    "source": "m-7 -7h14v14h-14z",
    "gauge": "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "changed": "m0 -10l10 10-10 10-10-10z",
    "dropped": "m-7 -7l14 14m0-14l-14 14",
}
_TO_CHECK = {"scale": "wrong scale", "offset": "offset", "frozen": "frozen", "leak": "a leak near?"}


@dataclass(frozen=True)
class Line:
    style: str
    width: float
    path: str
    title: str


@dataclass(frozen=True)
class Mark:
    style: str
    at: Point
    title: str

    @property
    def path(self) -> str:
        return f"M{self.at[0]} {self.at[1]}{_SHAPES[self.style]}"


@dataclass(frozen=True)
class Label:
    x: float
    y: float
    anchor: str
    text: str


@dataclass(frozen=True)
class ChangeMap:
    layout: Layout
    lines: list[Line]
    marks: list[Mark]
    labels: list[Label]
    width: int = WIDTH


def change_map(site: Site, result: Calibration) -> ChangeMap:
    layout, network = lay_out(site.network), site.network
    stores = (*network.reservoirs, *network.tanks)
    plain = [Mark("source", layout.nodes[name], site.node_label(name)) for name in stores]
    for sensor in result.sensors:
        if not sensor.startswith("inflow:") and (at := _place(layout, sensor)):
            plain.append(Mark("gauge", at, sensor_label(site, sensor)))
    named = [*_sensors_to_check(site, result, layout), *_changed_plant(site, result, layout)]
    lines = sorted(_lines(site, result, layout), key=lambda line: line.width)
    return ChangeMap(layout, lines, [*plain, *named], _labels(named[:_MOST_LABELS], layout.height))


def _lines(site: Site, result: Calibration, layout: Layout) -> Iterator[Line]:
    groups = {pipe: group for group in result.roughness.values() for pipe in group.pipes}
    for name, path in layout.paths.items():
        style, width, title = "existing", _THIN, site.link_label(name)
        if (group := groups.get(name)) and group.prior > 0 and group.value > 0:
            change = math.log(group.value / group.prior) * _ROUGHER[result.head_loss]
            title += f": its group's roughness goes from {group.prior:.4g} to {group.value:.4g}"
            if abs(change) >= _LEAST_CHANGE:
                style = "rougher" if change > 0 else "smoother"
                width = 2 + (_WIDE - 2) * min(abs(change) / _WIDEST_CHANGE, 1)
        yield Line(style, round(width, 1), path, title)


def _changed_plant(site: Site, result: Calibration, layout: Layout) -> Iterator[Mark]:
    for name, pump in result.pumps.items():
        parts = [("head", pump.head), ("efficiency", pump.efficiency)]
        if moved := [f"{what} {e.value - 1:+.0%}" for what, e in parts if e and has_moved(e)]:
            title = f"{site.link_label(name)}: {', '.join(moved)}"
            yield Mark("changed", layout.middles[name], title)
    for name, area in result.tank_areas.items():
        if has_moved(area):
            title = f"{site.node_label(name)}: area {area.value - 1:+.0%}"
            yield Mark("changed", layout.nodes[name], title)
    units = site.network.units
    for name, valve in result.valve_settings.items():
        if has_moved(valve, valve.prior):
            change = (valve.value - valve.prior) / units.m_per_pressure
            title = f"{site.link_label(name)}: setting {change:+.1f} {units.pressure}"
            yield Mark("changed", layout.middles[name], title)


def _sensors_to_check(site: Site, result: Calibration, layout: Layout) -> Iterator[Mark]:
    for finding in result.findings:
        sensor, problem = finding.sensor, _TO_CHECK.get(finding.kind)
        if sensor and problem and (at := _place(layout, sensor)):
            yield Mark("dropped", at, f"{sensor_label(site, sensor)}: {problem}")


def _place(layout: Layout, sensor: str) -> Point | None:
    """None for an electricity meter."""
    kind, _, element = sensor.partition(":")
    return (layout.nodes if kind in ("pressure", "level", "inflow") else layout.middles).get(
        element
    )


def _labels(marks: list[Mark], height: float) -> list[Label]:
    """Each goes beside its mark, on the nearest line where it covers no other label."""
    labels, taken = [], list[tuple[float, float, float]]()
    for mark in marks:
        (x, y), length = mark.at, _LETTER_WIDTH * len(mark.title)
        fits_right = x + _GAP + length < WIDTH
        left = x + _GAP if fits_right else x - _GAP - length
        lines = (y + 4 + n * _LINE_HEIGHT for n in sorted(range(-8, 9), key=abs))
        for line in (each for each in lines if _LINE_HEIGHT < each < height):
            level = (span for *span, other in taken if abs(other - line) < _LINE_HEIGHT - 0.1)
            if not any(left < end and start < left + length for start, end in level):
                taken.append((left, left + length, line))
                anchor, at = ("start", left) if fits_right else ("end", left + length)
                labels.append(Label(round(at, 1), round(line, 1), anchor, mark.title))
                break
    return labels
