"""Run a model in `WNTRSimulator`. It is pure Python and can take minutes, with no way to stop it."""

import logging
import math
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from connectors.times import format_duration
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.hydraulics.solving.wntr_solver.spelling import for_wntr


class CannotRun(Exception):
    """The message says why, as a clause."""


@dataclass(frozen=True)
class WntrRun:
    """Each array has a row for every hydraulic step, and columns in the network's order."""

    time_s: Floats
    level_m: Floats
    pump_kw: Floats  # without a drive's loss


def run_in_wntr(network: Network) -> WntrRun:
    """Raises CannotRun."""
    import wntr

    logging.getLogger("wntr").setLevel(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = _read(network)
        try:
            _start_patterns_at_zero(model)
            _add_middle_points(model)
            times = model.options.time
            times.hydraulic_timestep = min(times.hydraulic_timestep, network.times.pattern_step_s)
            times.report_timestep = "ALL"  # or energy would miss each switch between two reports
            results = wntr.sim.WNTRSimulator(model).run_sim()
            if results.error_code is None:
                levels_m = results.node["pressure"][list(network.tanks)].to_numpy(float)
                pump_kw = _pump_kw(model, results, list(network.pumps))
                return WntrRun(np.array(results.time, float), levels_m, pump_kw)
        except Exception as error:  # wntr has no error class of its own here
            raise CannotRun(f"wntr's solver fails on the model ({_brief(error)})") from None
    when = f"after {format_duration(model.sim_time)}" if model.sim_time else "at the start"
    raise CannotRun(f"wntr's solver does not converge {when}")


def _read(network: Network) -> Any:
    import wntr

    for name in (*network.nodes, *network.links):
        if " " in name:
            raise CannotRun(f"wntr cannot read an id with a space in it, such as {name!r}")
    with tempfile.TemporaryDirectory(prefix="pump-scheduler-") as folder:
        copy = Path(folder, "model.inp")
        copy.write_text(for_wntr(network).text, "utf-8")
        try:
            return wntr.network.WaterNetworkModel(str(copy))
        except Exception as error:
            # The first error names the fault. Its line number is the copy's, and would mislead.
            fault = re.sub(r",? at line \d+", "", _brief(error.__cause__ or error))
            raise CannotRun(f"wntr cannot read the model ({fault})") from None


def _brief(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _start_patterns_at_zero(model: Any) -> None:
    """wntr applies the patterns' start time to demands, but not to reservoirs' heads."""
    times = model.options.time
    old_step_s, start_s = int(times.pattern_timestep), int(times.pattern_start)
    step_s = math.gcd(old_step_s, start_s)
    periods = np.arange(start_s, start_s + int(times.duration) + 1, step_s) // old_step_s
    for _, pattern in model.patterns():
        if len(pattern.multipliers):
            pattern.multipliers = np.take(pattern.multipliers, periods, mode="wrap")
    times.pattern_timestep, times.pattern_start = step_s, 0


def _add_middle_points(model: Any) -> None:
    """wntr gets the line through a curve of two points wrong, and that through three right."""
    for _, pump in model.head_pumps():
        if len(points := pump.get_pump_curve().points) == 2:
            points.insert(1, tuple(np.mean(points, axis=0)))


def _pump_kw(model: Any, results: Any, pumps: list[str]) -> Floats:
    """wntr's metric refuses efficiency curves, so it is asked for the power given to the water."""
    import wntr

    energy, flows_m3s = model.options.energy, results.link["flowrate"]
    percents = np.full((len(flows_m3s), len(pumps)), energy.global_efficiency or 75.0)
    for column, name in enumerate(pumps):
        pump = model.get_link(name)
        if pump.efficiency_curve_name is not None:
            points = np.array(model.get_curve(pump.efficiency_curve_name).points)
            percents[:, column] = np.interp(flows_m3s[name], *points.T)
            pump.efficiency_curve_name = None
    energy.global_efficiency = 100.0
    water_w = wntr.metrics.pump_power(flows_m3s, results.node["head"], model)[pumps].to_numpy(float)
    return abs(water_w) * model.options.hydraulic.specific_gravity / (10 * percents.clip(1, 100))
