"""A plan for the terminal: prices, pumps and tank levels against the clock."""

import math
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from datetime import timedelta
from statistics import fmean
from typing import TextIO

from connectors.errors import counted
from scheduler_service.cli.terminal import printable
from scheduler_service.planning.naming import on_clock
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.results.cross_check_wording import cross_check_words
from scheduler_service.planning.results.equipment_wording import (
    openings,
    source_words,
    speed_words,
    state_words,
    valve_note,
)
from scheduler_service.planning.results.export import running_shares
from scheduler_service.planning.results.wording import costs, pressure_words
from scheduler_service.site.model import Site

_BARS = "▁▂▃▄▅▆▇█"
_PUMP_MARKS = "·▄█"  # off, part of the time, on
_TO_ASCII = str.maketrans(_BARS + "·", "_.-:=+*#.")
_SPEED = "  speed"  # the row under a pump with a range
_NOTE_WIDTH = 30
_PASTE = "    "  # before a line for the site file, which must not be wrapped
_WIDEST = 120


def print_plan(plan: Plan, site: Site, out: TextIO, with_whys: bool = False) -> None:
    width = min(shutil.get_terminal_size((100, 24)).columns, _WIDEST)
    start = plan.start.astimezone(site.zone)
    lines = [f"{plan.site}: from {start:%a %d %b %Y %H:%M} ({site.zone})", ""]
    lines += [*_Timeline(plan, site, width).lines(), ""]
    whys = _whys(plan, site) if with_whys else ()
    for paragraph in (*whys, *summary(plan, site)):
        is_to_paste = paragraph.startswith(_PASTE)
        lines += (
            [paragraph] if is_to_paste else textwrap.wrap(paragraph, width, subsequent_indent="  ")
        )
    text = "\n".join(map(printable, lines))
    print(text if "utf" in (out.encoding or "").lower() else text.translate(_TO_ASCII), file=out)


def _whys(plan: Plan, site: Site) -> Iterator[str]:
    for name, pump in plan.pumps.items():
        for run in (run for run in pump.runs if pump.scheduled and run.why):
            span = f"{on_clock(run.start, site.zone)} to {on_clock(run.end, site.zone)}"
            yield f"{site.link_label(name)}, {span}: {run.why}"


def summary(plan: Plan, site: Site) -> Iterator[str]:
    if plan.feasible:
        yield "Valid: every limit holds in a fresh EPANET run."
    else:
        yield "NOT FEASIBLE. No valid plan was found; this is the nearest, and it breaks:"
        yield from (f"- {violation.message}" for violation in plan.violations)
        for finding in plan.diagnosis:
            yield f"Why: {finding.cause}"
            yield from (_PASTE + line for line in finding.cure.splitlines())
        if site.is_bare_model and any("=" in finding.cure for finding in plan.diagnosis):
            yield "Those lines are for the site file that `pump-scheduler init` writes."
    yield from (f"Changed: {change}" for change in plan.changes)
    yield from costs(plan)
    yield from source_words(plan)
    yield from pressure_words(plan, site)
    search = plan.search
    yield (
        f"Search: {search.algorithm}, {search.evaluations:,} evaluations in "
        f"{search.elapsed_s:.1f} s, stopped by {search.stopped_by}."
    )
    for number, line in enumerate(cross_check_words(plan, site)):
        yield f"- {line}" if number else line
    yield from (f"Note: {warning}" for warning in plan.warnings)


class _Timeline:
    def __init__(self, plan: Plan, site: Site, width: int) -> None:
        self._plan, self._site = plan, site
        labels = ["price", *map(site.link_label, (*plan.pumps, *plan.valves))]
        labels += map(site.node_label, (*plan.tanks, *plan.sources))
        labels += [_SPEED for pump in plan.pumps.values() if pump.speeds]
        self._label_width = min(max(map(len, labels)), 24)
        self._steps = len(plan.step_starts)
        room = max(24, width - self._label_width - _NOTE_WIDTH - 3)
        self._steps_per_cell = math.ceil(self._steps / room)
        self._cell_width = max(1, min(room // self._steps, 4))

    def lines(self) -> Iterator[str]:
        plan, units = self._plan, self._site.network.units
        yield self._row("", self._clock(), "")
        tariffs: dict[tuple[float, ...], str] = {}
        for name, pump in plan.pumps.items():
            tariffs.setdefault(tuple(pump.price_per_kwh), name)
        for prices, name in tariffs.items():
            note = f"{min(prices):.4g} to {max(prices):.4g} per kWh"
            note += f" ({self._site.link_label(name)})" if len(tariffs) > 1 else ""
            yield self._row("price", self._bars(prices, min(0, *prices), max(prices)), note)
        for name, pump in plan.pumps.items():
            shares = running_shares(plan, pump)
            marks = (_PUMP_MARKS[(s > 0) + (s > 0.999)] for s in self._cells(shares))
            starts = counted(pump.starts, "start")
            note = f"{sum(shares) * plan.step_s / 3600:4.1f} h, {starts}"
            note += "" if pump.scheduled else ", own controls"
            chart = "".join(mark * self._cell_width for mark in marks)
            yield self._row(self._site.link_label(name), chart, note)
            drive = self._site.pumps[name].speed_range
            if drive and pump.scheduled and pump.speeds and any(pump.speeds):
                chart = self._bars_or_off(pump.speeds, drive.least, drive.most)
                yield self._row(_SPEED, chart, speed_words(pump))
        for name, valve in plan.valves.items():
            heights = openings(valve)
            used = dict(sorted(zip(heights, map(state_words, valve.states), strict=True)))
            note = f"{'/'.join(used.values())}, {valve_note(valve)}"
            yield self._row(self._site.link_label(name), self._bars_or_off(heights, 0, 1), note)
        for name, source in plan.sources.items():
            most_lps = max(source.flow_lps)
            note = f"up to {units.show_flow(most_lps / 1000)}"
            chart = self._bars_or_off(source.flow_lps, 0, most_lps)
            yield self._row(self._site.node_label(name), chart, note)
        for name, tank in plan.tanks.items():
            shape, levels_m = self._site.network.tanks[name], tank.level_m
            first, last, low = (
                m / units.m_per_length for m in (levels_m[0], levels_m[-1], min(levels_m))
            )
            note = f"{first:.2f} to {last:.2f} {units.length}, low {low:.2f}"
            chart = self._bars(levels_m[1:], shape.floor_m, shape.top_m)
            yield self._row(self._site.node_label(name), chart, note)

    def _row(self, label: str, chart: str, note: str) -> str:
        return f"{label:<{self._label_width}.{self._label_width}} {chart}  {note}".rstrip()

    def _cells(self, values: Sequence[float]) -> list[float]:
        size = self._steps_per_cell
        return [fmean(values[first : first + size]) for first in range(0, self._steps, size)]

    def _bars(self, values: Sequence[float], low: float, high: float) -> str:
        shares = ((value - low) / (high - low or 1) for value in self._cells(values))
        heights = (min(max(int(share * len(_BARS)), 0), len(_BARS) - 1) for share in shares)
        return "".join(_BARS[height] * self._cell_width for height in heights)

    def _bars_or_off(self, values: Sequence[float], low: float, high: float) -> str:
        cells, bars = self._cells(values), self._bars(values, low, high)
        return "".join(
            bar if cells[n // self._cell_width] else _PUMP_MARKS[0] for n, bar in enumerate(bars)
        )

    def _clock(self) -> str:
        plan, text = self._plan, ""
        style = "%a %H:%M" if plan.expires_at - plan.start > timedelta(hours=36) else "%H:%M"
        moments = plan.step_starts[:: self._steps_per_cell]
        on_the_hour = [n for n, moment in enumerate(moments) if moment.minute == plan.start.minute]
        for cell in on_the_hour:
            label, at = (
                f"|{moments[cell].astimezone(self._site.zone):{style}}",
                cell * self._cell_width,
            )
            if (not text or at > len(text)) and at + len(label) <= len(moments) * self._cell_width:
                text = text.ljust(at) + label
        return text
