"""Predicted beside measured: demand, power, flows and the critical pressures, as chart data."""

from collections.abc import Iterator

import numpy as np

from connectors.errors import list_some
from connectors.times import HOUR_S
from scheduler_service.hydraulics.analysis.balance import Area, balance_areas
from scheduler_service.hydraulics.model.flow_labels import flow_label
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.problem import CUT_OFF_M
from scheduler_service.site.meters import SITE_METER
from scheduler_service.site.model import Site
from scheduler_service.web.operator.predictions import SLOT, Predictions
from scheduler_service.web.operator.pressures import rounded, tightest
from scheduler_service.web.operator.state import Json, OperatorState

# By kind and element, a mean in SI for each slot; NaN where there was no usable reading.
Measured = dict[tuple[str, str], Floats]

_CRITICAL_JUNCTIONS = 3
_SLOTS_AN_HOUR = HOUR_S // SLOT.seconds


def trends(
    state: OperatorState, predicted: Predictions, measured: Measured, hours: Measured
) -> Json:
    """`hours` has each hour's mean flows and its first levels, for one hour more than the slots."""
    site = state.site
    return {
        "times": [time.timestamp() for time in predicted.times],
        "now": state.now.timestamp(),
        "groups": {
            "Demand": list(_demands(site, predicted, hours)),
            "Power": [
                _chart(
                    _meter_title(site, name),
                    1,
                    predicted.power_kw(name),
                    measured.get(("power", name)),
                )
                for name in site.meters
            ],
            "Critical pressures": list(_pressures(site, predicted, measured)),
            "Flows": list(_flows(site, predicted, measured)),
        },
    }


def _chart(title: str, si_per_unit: float, predicted: Floats, measured: Floats | None) -> Json:
    return {
        "title": title,
        "predicted": rounded(predicted / si_per_unit),
        "measured": None if measured is None else rounded(measured / si_per_unit),
    }


def _meter_title(site: Site, name: str) -> str:
    is_whole = name == SITE_METER and len(site.meters) == 1
    return "The whole site, kW" if is_whole else f"Meter {name}, kW"


def _demands(site: Site, predicted: Predictions, hours: Measured) -> Iterator[Json]:
    """The whole network's is measured only if the meters enclose every customer."""
    network, units, slots = site.network, site.network.units, len(predicted.times)
    metered = {link for kind, link in hours if kind == "flow"}
    areas = balance_areas(network, metered) if metered else []
    found = [np.repeat(_balance_m3s(site, area, hours), _SLOTS_AN_HOUR)[:slots] for area in areas]
    served = frozenset(name for name, each in network.junctions.items() if each.has_demand)
    is_whole = bool(areas) and served <= frozenset().union(*(area.junctions for area in areas))
    whole = np.sum(found, axis=0) if is_whole else None
    yield _chart(
        f"The whole network, {flow_label(units.flow)}",
        units.m3s_per_flow,
        predicted.demand_m3s,
        whole,
    )
    if len(areas) > 1 or not is_whole:
        for area, m3s in zip(areas, found, strict=True):
            around = list_some(map(site.node_label, area.tanks), 3) or min(area.junctions)
            expected = predicted.area_demand_m3s(area.junctions)
            yield _chart(
                f"Around {around}, {flow_label(units.flow)}", units.m3s_per_flow, expected, m3s
            )


def _balance_m3s(site: Site, area: Area, hours: Measured) -> Floats:
    """What flowed in, less what the tanks gained."""
    m3s = np.sum([sign * hours["flow", link][:-1] for link, sign in area.inflows], axis=0)
    for name in area.tanks:
        levels_m = hours.get(("level", name), np.full(len(m3s) + 1, np.nan))
        curve = np.array(site.network.tanks[name].volume_curve).T
        m3s -= np.diff(np.interp(levels_m, *curve)) / HOUR_S
    return m3s


def _flows(site: Site, predicted: Predictions, measured: Measured) -> Iterator[Json]:
    """Those that carry water come first, and among them the metered ones."""
    units, metered = site.network.units, {link for kind, link in measured if kind == "flow"}
    links = [*site.pumps, *sorted(metered - site.pumps.keys())]
    flows = {link: (predicted.flow_m3s(link), measured.get(("flow", link))) for link in links}

    def is_idle(link: str) -> bool:
        return not any(np.nan_to_num(m3s).any() for m3s in flows[link] if m3s is not None)

    for link in sorted(links, key=lambda name: (is_idle(name), name not in metered)):
        yield _chart(
            f"{site.link_label(link)}, {flow_label(units.flow)}", units.m3s_per_flow, *flows[link]
        )


def _pressures(site: Site, predicted: Predictions, measured: Measured) -> Iterator[Json]:
    """The few junctions with least to spare, then every one with a gauge."""
    names, units, heads_m = list(site.network.junctions), site.network.units, predicted.pressure_m
    ranked = tightest(site, np.fmin.reduce(heads_m, axis=0))
    gauged = (n for n in (*ranked, *range(len(names))) if ("pressure", names[n]) in measured)
    for n in dict.fromkeys([*ranked[:_CRITICAL_JUNCTIONS], *gauged]):
        is_cut_off = heads_m[:, n] < -CUT_OFF_M
        remark = " (cut off at times)" if is_cut_off.any() else ""
        chart = _chart(
            f"{site.node_label(names[n])}, {units.pressure}{remark}",
            units.m_per_pressure,
            np.where(is_cut_off, np.nan, heads_m[:, n]),
            measured.get(("pressure", names[n])),
        )
        limit_m = site.min_pressure_m.get(names[n])
        yield chart | {"limits": [] if limit_m is None else [limit_m / units.m_per_pressure]}
