"""How a plain run of a model, from its own time zero, has its controlled links at some later time."""

from bisect import bisect_right
from dataclasses import dataclass, field

from connectors.times import DAY_S, WEEK_S
from scheduler_service.hydraulics.editing.controls import shift_controls
from scheduler_service.hydraulics.model.inp import format_time
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Simulation, SolverError

_MOST_NODE_SOLVES = 1e7  # a few seconds
_RUNS_KEPT = 4


@dataclass(frozen=True)
class PlainState:
    links: dict[str, str]  # as [STATUS] spells them
    levels_m: dict[str, float]


@dataclass
class _Run:
    times_s: list[int] = field(default_factory=list)
    links: list[dict[str, str]] = field(default_factory=list)
    levels_m: list[list[float]] = field(default_factory=list)
    asked_s: int = -1
    known_until_s: int = -1


_runs: dict[str, _Run] = {}  # by model, since a daemon asks again for each plan


def plain_state(network: Network, model_time_s: int) -> PlainState | None:
    """None if the model cannot be run that far, or not in a few seconds."""
    if model_time_s == 0 or not network.controlled_links:
        levels_m = {name: tank.initial_level_m for name, tank in network.tanks.items()}
        return PlainState({}, levels_m)
    run = _runs.pop(network.digest, _Run())
    if run.asked_s < model_time_s:
        run = _run_plainly(network, min(WEEK_S, -(-model_time_s // DAY_S) * DAY_S))
    _runs[network.digest] = run
    while len(_runs) > _RUNS_KEPT:
        del _runs[next(iter(_runs))]
    if run.known_until_s < model_time_s:
        return None
    row = bisect_right(run.times_s, model_time_s) - 1
    return PlainState(run.links[row], dict(zip(network.tanks, run.levels_m[row], strict=True)))


def _run_plainly(network: Network, until_s: int) -> _Run:
    """At the model's own steps. Its timers repeat, as they do in a plan."""
    model = shift_controls(network, network.inp, 0, until_s + 1)
    model = model.with_setting("TIMES", "Duration", format_time(until_s))
    model = model.with_setting("OPTIONS", "Unbalanced", "Continue 10")
    links = [network.links[name] for name in sorted(network.controlled_links)]
    run = _Run(asked_s=until_s)
    with Simulation(network, model) as simulation:
        for _ in range(min(simulation.step_limit, int(_MOST_NODE_SOLVES / len(network.nodes)))):
            try:
                instant = simulation.solve()
            except SolverError:
                break
            states = {link.id: simulation.link_status(link) for link in links}
            run.times_s.append(instant.time_s)
            run.links.append(run.links[-1] if run.links and run.links[-1] == states else states)
            run.levels_m.append(instant.level_m.tolist())
            run.known_until_s = instant.time_s
            if instant.time_s >= until_s or not simulation.advance():
                break
    return run
