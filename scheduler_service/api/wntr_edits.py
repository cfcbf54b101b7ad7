"""Set fitted values and pipe sizes on a copy of a wntr model, leaving all else in it alone."""

from collections.abc import Mapping
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from connectors.errors import InputError
from scheduler_service.api.arguments import check_known
from scheduler_service.api.wntr_models import copy_of
from scheduler_service.hydraulics.editing.plant import fixed_pressure_settings
from scheduler_service.hydraulics.model.network import Curve, Network
from scheduler_service.sizing.result import SizedPipe

if TYPE_CHECKING:
    from wntr.network import WaterNetworkModel

_DIAMETER, _MIN_VOLUME, _VOLUME_CURVE = 5, 6, 7  # columns of a row in [TANKS]


def with_sizes(
    model: "WaterNetworkModel", before: Network, after: Network, pipes: Mapping[str, SizedPipe]
) -> "WaterNetworkModel":
    """`after` is the sized model, in which a pipe that is not built is closed."""
    from wntr.network import LinkStatus

    model = copy_of(model)
    for name in pipes:
        _set_roughness(model, after, name)
        pipe, sized = model.get_link(name), after.links[name]
        pipe.diameter = sized.diameter_m
        if not pipes[name].built or sized.starts_open != before.links[name].starts_open:
            pipe.initial_status = LinkStatus.Open if sized.starts_open else LinkStatus.Closed
            pipe._user_status = pipe.initial_status  # where wntr's own solver starts from
    return model


def with_calibration(
    model: "WaterNetworkModel", before: Network, after: Network
) -> "WaterNetworkModel":
    """Whatever the fit changed gets its new value, so doing it twice changes nothing more."""
    model = copy_of(model)
    for name, pipe in after.pipes.items():
        if pipe.roughness != before.links[name].roughness:
            _set_roughness(model, after, name)
    for edit in (_set_demand, _set_pumps, _set_tanks, _set_valves):
        edit(model, before, after)
    return model


def _element(model: "WaterNetworkModel", kind: str, name: str) -> Any:
    elements = getattr(model, "nodes" if kind in ("junction", "tank") else "links")
    if name not in elements or kind not in type(elements[name]).__name__.lower():
        check_known("model", kind, name, getattr(model, f"{kind}_name_list"))
    return elements[name]


def _set_roughness(model: "WaterNetworkModel", source: Network, pipe: str) -> None:
    if (formula := model.options.hydraulic.headloss) != source.head_loss:
        raise InputError(
            f"The model's head-loss formula is {formula}, and this result is for "
            f"{source.head_loss}. Give a model with the same one."
        )
    # A file has heights in thousandths of its unit of length, and wntr has them in metres.
    scale = source.units.m_per_length / 1000 if formula == "D-W" else 1
    _element(model, "pipe", pipe).roughness = scale * source.links[pipe].roughness


def _set_demand(model: "WaterNetworkModel", before: Network, after: Network) -> None:
    changed = {
        n: values for n, values in after.patterns.items() if values != before.patterns.get(n)
    }
    if not changed:
        return
    time, step_s = model.options.time, after.times.pattern_step_s
    if time.pattern_timestep % step_s or time.pattern_start != after.times.pattern_start_s:
        raise InputError(
            "The model's patterns have another step or start than the calibrated ones. Give a "
            "model with the times of the one that was calibrated."
        )
    for _, pattern in model.patterns():
        pattern.multipliers = np.repeat(pattern.multipliers, int(time.pattern_timestep // step_s))
    time.pattern_timestep = step_s
    for name, values in changed.items():
        if name in model.pattern_name_list:
            model.get_pattern(name).multipliers = list(values)
        else:
            model.add_pattern(name, list(values))
    for name, junction in after.junctions.items():
        for n, demand in enumerate(junction.demands):
            if demand.pattern != before.junctions[name].demands[n].pattern:
                demands = _element(model, "junction", name).demand_timeseries_list
                if n >= len(demands):
                    raise InputError(f"model: junction {name} lacks a demand that was calibrated.")
                demands[n].pattern_name = demand.pattern


def _set_pumps(model: "WaterNetworkModel", before: Network, after: Network) -> None:
    for name, new in after.pumps.items():
        old = before.pumps[name]
        if new.head_curve != old.head_curve:
            _element(model, "pump", name).pump_curve_name = _curve(model, "HEAD", new.head_curve)
        if not new.head_curve and new.constant_kw != old.constant_kw:
            _element(model, "pump", name).power = 1000 * new.constant_kw
        if new.efficiency_curve != old.efficiency_curve:
            curve = _curve(model, "EFFICIENCY", new.efficiency_curve)
            _element(model, "pump", name).efficiency_curve_name = curve


def _set_tanks(model: "WaterNetworkModel", before: Network, after: Network) -> None:
    scale = after.units.m_per_length
    for words in after.inp.rows("TANKS"):
        if (new := after.tanks.get(words[0])) is None or new == before.tanks[new.id]:
            continue
        tank = _element(model, "tank", new.id)
        tank.diameter = float(words[_DIAMETER]) * scale
        if len(words) > _MIN_VOLUME:
            tank.min_vol = float(words[_MIN_VOLUME]) * scale**3
        if words[_VOLUME_CURVE:][:1] not in ([], ["*"]):
            tank.vol_curve_name = _curve(model, "VOLUME", new.volume_curve)


def _set_valves(model: "WaterNetworkModel", before: Network, after: Network) -> None:
    from wntr.epanet.util import FlowUnits, HydParam, to_si

    old = fixed_pressure_settings(before)
    for name, setting in fixed_pressure_settings(after).items():
        if setting != old.get(name, setting):
            # By wntr's own conversion, which its writer undoes.
            setting_m = to_si(FlowUnits[after.units.flow], setting, HydParam.Pressure)
            valve = _element(model, "valve", name)
            valve.initial_setting = valve._setting = setting_m


def _curve(model: "WaterNetworkModel", kind: str, points: Curve) -> str:
    """The name of a curve with these points, which is added unless it is there."""
    names = (f"calibrated-{kind.lower()}-{n}" for n in count(1))
    while (name := next(names)) in model.curve_name_list:
        if tuple(map(tuple, model.get_curve(name).points)) == points:
            return name
    model.add_curve(name, kind, list(points))
    return name
