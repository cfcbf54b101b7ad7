"""Run one model in both solvers, and measure how far they part."""

from datetime import datetime, timedelta

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.hydraulics.solving.agreement import CrossCheck, LevelDifference, not_run
from scheduler_service.hydraulics.solving.simulation import Trace, replay
from scheduler_service.hydraulics.solving.wntr_solver import gaps
from scheduler_service.hydraulics.solving.wntr_solver.run import CannotRun, WntrRun, run_in_wntr

# Our choice: about what a level gauge and an electricity meter can tell apart.
_LEVEL_SHARE = 0.01  # of a tank's range
_LEAST_LEVEL_M = 0.02
_ENERGY_SHARE = 0.01
_LEAST_ENERGY_KWH = 0.01


def compare_solvers(network: Network, model: InpFile, start: datetime) -> CrossCheck:
    """`model` is the network staged for one run, whose time zero is `start`."""
    staged = parse_network(model).equipped_like(network)
    ours = replay(staged, model)
    if ours.stopped_because is not None:
        return not_run(f"EPANET's own run stops early, because {ours.stopped_because}")
    if found := list(gaps.obstacles(staged, ours)):
        return not_run("; ".join(found))
    try:
        theirs = run_in_wntr(staged)
    except CannotRun as error:
        return not_run(str(error))
    return measure_agreement(staged, ours, theirs, start)


def measure_agreement(
    network: Network, ours: Trace, theirs: WntrRun, start: datetime
) -> CrossCheck:
    if not (np.isfinite(theirs.level_m).all() and np.isfinite(theirs.pump_kw).all()):
        return not_run("wntr's solver gives results that are not numbers")
    # Levels are straight between steps, so the largest gap lies at a step of one or the other.
    times_s = np.union1d(ours.time_s, theirs.time_s)
    times_s = times_s[times_s <= min(ours.time_s[-1], theirs.time_s[-1])]
    tanks = {}
    for column, (name, tank) in enumerate(network.tanks.items()):
        gaps_m = np.interp(times_s, theirs.time_s, theirs.level_m[:, column])
        gaps_m -= np.interp(times_s, ours.time_s, ours.level_m[:, column])
        worst = int(np.argmax(abs(gaps_m)))
        tanks[name] = LevelDifference(
            difference_m=round(gaps_m[worst], 4),
            time=start + timedelta(seconds=float(times_s[worst])),
            tolerance_m=round(max(_LEVEL_SHARE * tank.range_m, _LEAST_LEVEL_M), 4),
        )
    drives = np.array([network.drive_efficiencies.get(pump, 1.0) for pump in network.pumps])
    spans_s = np.diff(theirs.time_s, append=ours.time_s[-1])
    wntr_kwh = float(spans_s @ (theirs.pump_kw / drives).sum(axis=1)) / HOUR_S
    epanet_kwh = float(ours.integrate(ours.pump_kw).sum()) / HOUR_S
    agrees = abs(wntr_kwh - epanet_kwh) <= max(_ENERGY_SHARE * epanet_kwh, _LEAST_ENERGY_KWH)
    agrees &= all(tank.agrees for tank in tanks.values())
    return CrossCheck(
        outcome="agrees" if agrees else "differs",
        tanks=tanks,
        epanet_energy_kwh=round(epanet_kwh, 3),
        wntr_energy_kwh=round(wntr_kwh, 3),
        notes=[] if agrees else list(gaps.likely_causes(network, ours)),
    )
