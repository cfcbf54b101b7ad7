"""A matplotlib figure for each result. They are pyplot's, so notebooks and plt.show() show them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta, tzinfo
from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from connectors.tables.series import TimeSeries
from scheduler_service.api.tables import sensor_readings
from scheduler_service.api.view import View
from scheduler_service.calibration.calibrator import Calibrated
from scheduler_service.forecasting.forecaster import Forecasted
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import History
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.results.export import running_shares
from scheduler_service.simulation.scoring.result import Backtest
from scheduler_service.site.model import Site
from scheduler_service.sizing.result import Design
from scheduler_service.web.network_map import lay_out

dates: Any = matplotlib.dates  # it has no type annotations

_OURS, _OTHER, _BAND, _BAD = "#1565a8", "#9a9a9a", "#e6f1e6", "#c0392b"
_WIDTH_IN, _PANEL_IN = 9.0, 1.6
_MOST_PANELS = 8
_PAST_SHOWN = timedelta(days=7)
_STYLE: Any = {
    "text.parse_math": False,  # an id or a currency may hold a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def plot_plan(plan: Plan, site: Site | None) -> Figure:
    view = View.of(site)
    times = view.times([*plan.step_starts, plan.expires_at])
    edges, (unit, size_m) = dates.date2num(times), view.unit("length")
    title = f"{plan.site}: {'' if plan.feasible else 'NOT FEASIBLE, '}"
    title += f"cost {_money(plan.cost.total, plan.currency)}"
    tanks = list(plan.tanks.items())[:_MOST_PANELS]
    rows_height = max(0.6, 0.22 * (len(plan.pumps) + len(plan.valves)))
    heights = [0.7, rows_height, *[1.0] * len(tanks)]
    with _panels(title + _more(plan.tanks, "tanks"), heights, view.zone) as (figure, axes):
        for prices in dict.fromkeys(tuple(pump.price_per_kwh) for pump in plan.pumps.values()):
            axes[0].stairs(prices, edges, baseline=None, color=_OTHER, linewidth=1.5)
        axes[0].set_ylabel("Price\nper kWh")
        _draw_links(axes[1], plan, edges)
        for panel, (name, tank) in zip(axes[2:], tanks, strict=True):
            panel.axhspan(tank.min_level_m / size_m, tank.max_level_m / size_m, color=_BAND)
            panel.plot(times, np.array(tank.level_m) / size_m, color=_OURS)
            panel.set_ylabel(f"{tank.label or f'Tank {name}'}\n[{unit}]")
    return figure


def _draw_links(panel: Axes, plan: Plan, edges: Any) -> None:
    """A bar's height is the speed or the setting. Grey is what own controls are expected to do."""
    rows = []
    for name, pump in plan.pumps.items():
        shares = np.array(running_shares(plan, pump))
        heights = np.array(pump.speeds) / pump.speed if pump.speeds else shares
        rows.append((pump.label or f"Pump {name}", heights, pump.scheduled))
    for name, valve in plan.valves.items():
        full = max((s for s in valve.states if not isinstance(s, str)), default=0) or 1
        opened = [float(s == "open") if isinstance(s, str) else s / full for s in valve.states]
        rows.append((valve.label or f"Valve {name}", np.array(opened), valve.scheduled))
    for n, (_, heights, is_scheduled) in enumerate(rows):
        floor, colour = -n - 0.4, _OURS if is_scheduled else _OTHER
        panel.stairs(floor + 0.8 * heights, edges, baseline=floor, fill=True, color=colour)
    panel.set_yticks(-np.arange(len(rows)), [label for label, _, _ in rows])
    panel.set_ylim(0.4 - len(rows), 0.6)


def plot_calibration(fit: Calibrated, sensors: Sequence[str], site: Site | None) -> Figure:
    view, result = View.of(site), fit.result
    title = f"{result.site}: the calibrated model is {'better' if result.improved else 'NO BETTER'}"
    with _panels(title, [1.0] * len(sensors), view.zone) as (figure, axes):
        for panel, name in zip(axes, sensors, strict=True):
            table = sensor_readings(fit, name, view)
            panel.plot(table["before"], color=_OTHER, label="model before")
            panel.plot(table["after"], color=_OURS, label="model after")
            panel.plot(table["measured"], "k.", markersize=4, label="measured")
            panel.plot(table["dropped"], "x", color=_BAD, markersize=4, label="dropped")
            panel.set_ylabel(f"{name}\n[{view.sensor_unit(name)[0]}]")
        _legend(figure, axes[0])
    return figure


def plot_forecast(found: Forecasted, history: Sequence[TimeSeries], zone: tzinfo) -> Figure:
    view, shown = View(zone=zone), history[:_MOST_PANELS]
    first, last = found.times[0] - _PAST_SHOWN, found.times[-1]
    title = f"Demand forecast{_more(found.values, 'series')}"
    with _panels(title, [1.3] * len(shown), zone) as (figure, axes):
        for panel, series in zip(axes, shown, strict=True):
            times = view.times(series.times)
            recent = (times >= first) & (times <= last)
            values = np.array(series.values)[recent]
            panel.plot(times[recent], values, color=_OTHER, label="history")
            ahead = found.values[series.header]
            panel.plot(view.times(found.times), ahead, color=_OURS, label="forecast")
            panel.set_ylabel(series.header)
        _legend(figure, axes[0])
    return figure


def plot_backtest(result: Backtest, site: Site, runs: Mapping[str, History], local: bool) -> Figure:
    view, tanks = View.of(site if local else None), list(site.tanks.items())[:_MOST_PANELS]
    unit, size_m = view.unit("length")
    title = f"{result.site}: {'safe' if result.safe else 'NOT SAFE'}"
    title += "" if result.saving is None else f", saving {_money(result.saving, result.currency)}"
    heights = [1.0] * (1 + len(tanks))
    with _panels(title + _more(site.tanks, "tanks"), heights, view.zone) as (figure, axes):
        for name, label, colour in (
            ("baseline", "own controls", _OTHER),
            ("advised", "advised", _OURS),
        ):
            run = runs[name]
            times, kw = view.times_after(result.start, run.time_s), run.pump_kw.sum(axis=1)
            axes[0].step(times, kw, where="post", color=colour, label=label)
            for panel, level_m in zip(axes[1:], run.level_m.T, strict=False):
                panel.plot(times, level_m / size_m, color=colour)
        axes[0].set_ylabel("Pumping\n[kW]")
        for panel, (name, band) in zip(axes[1:], tanks, strict=True):
            panel.axhspan(band.min_level_m / size_m, band.max_level_m / size_m, color=_BAND)
            panel.set_ylabel(f"{site.node_labels.get(name, f'Tank {name}')}\n[{unit}]")
        _legend(figure, axes[0])
    return figure


def plot_design(design: Design, network: Network) -> Figure:
    layout, bill = lay_out(network), design.bill_of_quantities
    lines = {
        name: np.array(re.findall(r"-?[\d.]+", path), dtype=float).reshape(-1, 2)
        for name, path in layout.paths.items()
    }
    with plt.rc_context(_STYLE):
        figure, panel = plt.subplots(figsize=(_WIDTH_IN, 6.5), layout="constrained")
        if others := [line for name, line in lines.items() if name not in design.pipes]:
            panel.add_collection(LineCollection(others, color=_OTHER, lw=0.7, label="not sized"))
        for each, share in zip(bill, np.linspace(0, 1, len(bill)), strict=True):
            chosen = [
                lines[name]
                for name, pipe in design.pipes.items()
                if (pipe.option, pipe.diameter_mm) == (each.option, each.diameter_mm)
            ]
            style: dict[str, Any] = {"color": _OTHER, "linestyle": ":"}
            if each.diameter_mm:
                style = {
                    "color": plt.get_cmap("viridis_r")(0.1 + 0.9 * share),
                    "lw": 1.5 + 4 * share,
                }
            panel.add_collection(LineCollection(chosen, label=each.option, **style))
        for label, mark, nodes in (
            ("source", "s", network.reservoirs),
            ("tank", "^", network.tanks),
            ("limit broken", "X", [v.element for v in design.violations if "pressure" in v.limit]),
        ):
            if places := [layout.nodes[name] for name in nodes if name in layout.nodes]:
                colour = _BAD if mark == "X" else "black"
                panel.scatter(
                    *np.transpose(places), marker=mark, color=colour, label=label, zorder=3
                )
        panel.autoscale()
        panel.invert_yaxis()  # the layout is for a web page, where y runs downwards
        panel.set_aspect("equal")
        panel.set_axis_off()
        figure.legend(loc="outside right center", frameon=False)
        verdict = "" if design.feasible else "NOT FEASIBLE, "
        figure.suptitle(f"{design.network}: {verdict}cost {_money(design.cost, design.currency)}")
    return figure


@contextmanager
def _panels(
    title: str, heights: Sequence[float], zone: tzinfo
) -> Iterator[tuple[Figure, list[Axes]]]:
    """One above another, on one axis of time."""
    with plt.rc_context(_STYLE):
        figure, grid = plt.subplots(
            len(heights),
            sharex=True,
            squeeze=False,
            height_ratios=heights,
            figsize=(_WIDTH_IN, 1 + _PANEL_IN * sum(heights)),
            layout="constrained",
        )
        axes = list(grid[:, 0])
        figure.suptitle(title)
        for panel in axes:
            panel.margins(x=0)
        yield figure, axes
        ticks = dates.AutoDateLocator(tz=zone)
        axes[-1].xaxis.set_major_locator(ticks)
        axes[-1].xaxis.set_major_formatter(
            dates.ConciseDateFormatter(ticks, tz=zone, show_offset=False)  # that is the last date
        )
        first = dates.num2date(axes[-1].get_xlim()[0], zone) + timedelta(seconds=1)
        axes[-1].set_xlabel(f"Time from {first:%Y-%m-%d}, {zone}")


def _legend(figure: Figure, panel: Axes) -> None:
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )


def _money(amount: float, currency: str | None) -> str:
    return f"{amount:,.2f} {currency or ''}".rstrip()


def _more(every: Mapping[str, object], nouns: str) -> str:
    return f" (the first {_MOST_PANELS} of {len(every)} {nouns})" * (len(every) > _MOST_PANELS)
