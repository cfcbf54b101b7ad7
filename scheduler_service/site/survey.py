"""What a model does when it is left to its own controls."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from connectors.times import DAY_S
from scheduler_service.hydraulics.editing.scenario import ModelClock, Scenario, stage
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import EMPTY_WITHIN_M, replay

_FULL_WITHIN_M = 1e-3
_STEP_S = 300
_LONGEST_S = 7 * DAY_S
_MOST_NODE_STEPS = 4e6  # a few seconds of simulation


@dataclass(frozen=True)
class Survey:
    lowest_level_m: dict[str, float]
    filling_tanks: list[str]
    emptying_tanks: list[str]
    daily_supply_m3: dict[str, float]  # by reservoir
    converged: bool
    stopped_because: str | None


def survey(network: Network) -> Survey:
    """Run the model's own duration: at least a day, and less than all of it if that is slow."""
    clock = ModelClock(ZoneInfo("UTC"), 0, network.times.start_clock_s)
    monday = datetime(2024, 1, 1, tzinfo=UTC) + timedelta(seconds=clock.start_clock_s)
    affordable_s = int(_MOST_NODE_STEPS / len(network.nodes)) * _STEP_S
    duration_s = max(DAY_S, min(network.times.duration_s, _LONGEST_S, affordable_s))
    trace = replay(network, stage(network, Scenario(clock, monday, duration_s, _STEP_S)))
    tanks = list(network.tanks.values())
    lowest_m, highest_m = trace.level_m.min(axis=0), trace.level_m.max(axis=0)
    later_m = trace.level_m[1:].min(axis=0, initial=np.inf)
    daily_m3 = (
        trace.integrate(trace.reservoir_supply_m3s.clip(0)) * DAY_S / max(trace.time_s[-1], 1)
    )
    return Survey(
        lowest_level_m={tank.id: float(lowest_m[n]) for n, tank in enumerate(tanks)},
        filling_tanks=[
            t.id for n, t in enumerate(tanks) if highest_m[n] >= t.top_m - _FULL_WITHIN_M
        ],
        emptying_tanks=[
            t.id for n, t in enumerate(tanks) if later_m[n] <= t.floor_m + EMPTY_WITHIN_M
        ],
        daily_supply_m3=dict(zip(network.reservoirs, daily_m3.tolist(), strict=True)),
        converged=bool(trace.converged.all()),
        stopped_because=trace.stopped_because,
    )
