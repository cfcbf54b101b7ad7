"""Replay a day in the model: as the plant ran, and then under the model's own controls.

The first run is set back to the measured levels every quarter of an hour. The water that this adds
or removes is demand that the model does not know of, or the model's own error. The second run gains
and loses the same water at the same times, so both serve the same demand with the same pumps.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel

from scheduler_service.daemon.jobs.savings.log import SLOT_S, DayLog
from scheduler_service.hydraulics.editing.controls import (
    impose_switches,
    pump_setting,
    release_links,
    valve_setting,
)
from scheduler_service.hydraulics.editing.demand import DemandSeries
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.solving.outages import PumpOutages, Span
from scheduler_service.hydraulics.solving.simulation import (
    EMPTY_WITHIN_M,
    Floats,
    History,
    Instant,
    Simulation,
    SolverError,
    valve_state_of,
)
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.link_states import starting_link_states
from scheduler_service.planning.results.day_bill import gained_m3, volumes_m3
from scheduler_service.site.model import Site

_STEP_S = 300
_MOST_POWER_FACTOR = 2  # times a pump's typical power: more than it draws anywhere on its curve


class RunState(BaseModel):
    """Where a run stands at midnight."""

    levels_m: dict[str, float]
    link_states: dict[str, str] = {}  # as [STATUS] spells them


@dataclass(frozen=True)
class Replayed:
    history: History
    end: RunState
    gained_m3: Floats  # by tank, over the day
    corrections_m3: dict[int, Floats]  # by slot: what each tank was given at its start


def replay_as_run(
    site: Site, log: DayLog, demand: Sequence[DemandSeries], start: RunState
) -> Replayed:
    """A link of which there is no record goes by its own controls. Raises SolverError."""
    network, corrections_m3 = site.network, dict[int, Floats]()
    switches = {}
    for link in filter(log.has_record_of, site.scheduled_links):
        settings = sorted(log.settings[link].items())
        switches[link] = {
            at_s: pump_setting(to) if link in site.pumps else valve_setting(valve_state_of(to))
            for at_s, to in [(0, settings[0][1]), *settings[1:]]
        }

    def follow_gauges(simulation: Simulation, slot: int) -> None:
        before_m3 = volumes_m3(network, simulation.levels_m())
        for name, tank in network.tanks.items():
            if reading := log.levels.get(name, {}).get(slot):
                simulation.set_level(tank, reading[1])
        corrections_m3[slot] = volumes_m3(network, simulation.levels_m()) - before_m3

    model = impose_switches(release_links(_staged(site, log, demand, start), switches), switches)
    history, end = _run(site, model, {}, follow_gauges)
    return Replayed(history, end, gained_m3(network, history), corrections_m3)


def replay_own_controls(
    site: Site, log: DayLog, demand: Sequence[DemandSeries], start: RunState, as_run: Replayed
) -> Replayed:
    """They suffer the same outages and trips. Raises SolverError."""
    network = site.network
    owed_m3 = np.zeros(len(network.tanks))  # what a full or empty tank could not yet take or give

    def correct_alike(simulation: Simulation, slot: int) -> None:
        wanted_m3 = volumes_m3(network, simulation.levels_m()) + as_run.corrections_m3[slot]
        wanted_m3 += owed_m3
        for tank, m3 in zip(network.tanks.values(), wanted_m3, strict=True):
            curve_m, curve_m3 = np.array(tank.volume_curve).T
            simulation.set_level(tank, float(np.interp(m3, curve_m3, curve_m)))
        owed_m3[:] = wanted_m3 - volumes_m3(network, simulation.levels_m())

    outages = {pump: spans for pump, spans in log.outages.items() if pump in site.pumps}
    history, end = _run(site, _staged(site, log, demand, start), outages, correct_alike)
    for pump, spans in outages.items():
        if spans[-1][1] >= log.length_s:  # it stands still for the outage, not for its controls
            end.link_states.pop(pump, None)
    return Replayed(history, end, gained_m3(network, history) + owed_m3, as_run.corrections_m3)


def _staged(site: Site, log: DayLog, demand: Sequence[DemandSeries], start: RunState) -> InpFile:
    network = site.network
    known = {link: to for link, to in start.link_states.items() if link in network.controlled_links}
    states, _ = starting_link_states(
        site, Conditions(log.start, link_states=known), start.levels_m, ()
    )
    heads_m = {name: each.head_m for name, each in site.sources.items() if each.head_m is not None}
    scenario = Scenario(
        site.clock,
        log.start,
        log.length_s,
        _STEP_S,
        start.levels_m,
        forecasts=demand,
        link_states=states,
        reservoir_heads_m=heads_m | log.source_heads_m,
    )
    return stage(network, scenario)


def _run(
    site: Site,
    model: InpFile,
    outages: Mapping[str, Sequence[Span]],
    at_each_slot: Callable[[Simulation, int], None],
) -> tuple[History, RunState]:
    network, instants = site.network, list[Instant]()
    floors_m = np.array([tank.floor_m for tank in network.tanks.values()])
    most_kw = _MOST_POWER_FACTOR * np.array([pump.typical_kw for pump in network.pumps.values()])
    with Simulation(network, model) as simulation:
        held_off, time_s = PumpOutages(simulation, outages), 0
        while True:
            held_off.apply(time_s)
            instant = simulation.solve()
            if (instant.level_m <= floors_m + EMPTY_WITHIN_M).any():
                # EPANET meets the demand even so, by driving pumps far off their curves.
                instant = replace(instant, pump_kw=np.minimum(instant.pump_kw, most_kw))
            instants.append(instant)
            if time_s >= simulation.duration_s:
                break
            if len(instants) > simulation.step_limit:
                raise SolverError("EPANET keeps taking tiny steps, as it can at a full tank")
            time_s += simulation.advance()
            if time_s % SLOT_S == 0:
                at_each_slot(simulation, time_s // SLOT_S)
        states = {n: simulation.link_status(network.links[n]) for n in network.controlled_links}
    levels_m = dict(zip(network.tanks, instant.level_m.tolist(), strict=True))
    return History(**History.columns(instants)), RunState(levels_m=levels_m, link_states=states)
