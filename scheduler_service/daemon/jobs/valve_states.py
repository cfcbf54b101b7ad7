"""Work out from the tanks' levels how the valves stand that those levels switch.

Between its two set points such a valve may be either way, and few of them report. A plan that takes
it wrongly predicts its tank moving in the wrong direction.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from scheduler_service.daemon.state.equipment.valves import RecentOperation
from scheduler_service.hydraulics.editing.controls import (
    impose_runs,
    impose_switches,
    level_switched,
    release_links,
)
from scheduler_service.hydraulics.editing.demand import DemandSeries
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.solving.simulation import Simulation, SolverError
from scheduler_service.site.model import Site

_CLEARLY_BETTER, _LEAST_GAIN_M = 0.5, 0.03


def infer_states(
    site: Site,
    recent: RecentOperation | None,
    believed: Mapping[str, str],
    demand: Sequence[DemandSeries],
) -> dict[str, str]:
    """Replay the recent past with each valve in each state, and keep what explains the levels."""
    switched = level_switched(site.network)
    states = {link: state for link, state in believed.items() if link in switched}
    if recent is None or not switched:
        return states
    try:
        misses_m, at_end = _replay(site, recent, states, demand)
        for link, (tank, choices) in switched.items():
            for choice in () if link in recent.settings else choices:
                tried_m, its_end = _replay(site, recent, states | {link: choice}, demand)
                if tried_m[tank] < min(
                    _CLEARLY_BETTER * misses_m[tank], misses_m[tank] - _LEAST_GAIN_M
                ):
                    states[link], misses_m, at_end = choice, tried_m, its_end
    except SolverError:
        return states
    return at_end


def _replay(
    site: Site, recent: RecentOperation, states: Mapping[str, str], demand: Sequence[DemandSeries]
) -> tuple[dict[str, float], dict[str, str]]:
    """How far each tank ends from its level now, and how each valve ends."""
    network, speeds = site.network, {name: pump.speed for name, pump in site.pumps.items()}
    scenario = Scenario(
        site.clock, recent.start, recent.length_s, 300, recent.levels_then_m, {}, demand, states
    )
    model = release_links(stage(network, scenario), [*recent.runs, *recent.settings])
    model = impose_switches(model, recent.settings)
    with Simulation(network, impose_runs(model, recent.runs, speeds, recent.length_s)) as run:
        for _ in range(run.step_limit):
            if (instant := run.solve()).time_s >= recent.length_s:
                break
            run.advance()
        ends = {link: run.link_status(network.links[link]) for link in level_switched(network)}
    misses_m = abs(instant.level_m - np.array([recent.levels_now_m[t] for t in network.tanks]))
    return dict(zip(network.tanks, misses_m.tolist(), strict=True)), ends
