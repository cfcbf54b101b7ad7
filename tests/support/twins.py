"""Twins: a "real" network that differs from its model in known ways, and what sensors read in it."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from scheduler_service.calibration.readings.measurements import Measurements
from scheduler_service.hydraulics.editing.scenario import Scenario, stage
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.hydraulics.solving.simulation import Simulation
from tests.support.sites import MONDAY

DAY = "0.5 0.45 0.4 0.4 0.5 0.8 1.3 1.6 1.5 1.3 1.1 1.1 1.2 1.1 1.0 1.0 1.1 1.3 1.5 1.4 1.1 0.9 0.7 0.6"


def grid_model(roughness=120, formula="H-W"):
    """A town of 25 junctions in a square, with trunk mains along two sides."""
    junctions = [f"J{r}{c} {r + c} 4 day ;house {r}{c}" for r in range(5) for c in range(5)]
    pipes = [f"Main Lake J00 800 350 {roughness} 0 Open ;laid in 1962"]
    for r in range(5):
        for c in range(4):
            size = 250 if r == 0 else 125
            pipes.append(f"E{r}{c} J{r}{c} J{r}{c + 1} 400 {size} {roughness} 0 Open")
            pipes.append(f"S{c}{r} J{c}{r} J{c + 1}{r} 400 {size} {roughness} 0 Open")
    sections = {
        "TITLE": "Square town ; keep this",
        "JUNCTIONS": "\n".join(junctions),
        "RESERVOIRS": "Lake 70",
        "PIPES": "\n".join(pipes),
        "PATTERNS": f";the usual day\nday {DAY}",
        "TIMES": "Duration 24:00",
        "OPTIONS": f"Units LPS\nHeadloss {formula}\nAccuracy 0.00001",
    }
    return "".join(f"[{name}]\n{body}\n\n" for name, body in sections.items()) + "[END]\n"


def with_roughness(network, factor_of):
    """The network with each pipe's roughness multiplied by `factor_of(pipe)`."""

    def edit(words):
        words[5] = repr(float(words[5]) * float(factor_of(network.pipes[words[0]])))
        return words

    return parse_network(network.inp.with_edited("PIPES", edit))


def with_demand(network, factor_at):
    """Each value of each pattern, multiplied by `factor_at(pattern, period)`."""
    lines = [
        f"{name} {value * float(factor_at(name, period))!r}"
        for name, values in network.patterns.items()
        for period, value in enumerate(values)
    ]
    return parse_network(network.inp.with_lines("PATTERNS", lines))


@dataclass
class Record:
    """A run in plain EPANET. `values` has an array for each (kind, element)."""

    time_s: np.ndarray
    values: dict
    switches: tuple = ()  # the kind, the link, the time and its new state

    def until(self, end_s):
        rows = self.time_s < end_s
        return Record(self.time_s[rows], {key: each[rows] for key, each in self.values.items()})

    def logged_exactly(self):
        """Levels without noise, and each switch at its true time."""
        switches = [(k, n, MONDAY + timedelta(seconds=t), to) for k, n, t, to in self.switches]
        return Measurements.of([*self.points(k for k in self.values if k[0] == "level"), *switches])

    def points(self, sensors, rng=None, pressure_sd_m=0.0, flow_sd=0.0):
        rng = rng or np.random.default_rng(0)
        for kind, element in sensors:
            values = self.values[kind, element]
            spread = {
                "pressure": pressure_sd_m,
                "flow": flow_sd * abs(values),
                "power": flow_sd * abs(values),
                "level": pressure_sd_m / 10,
            }
            noisy = values + rng.normal(size=len(values)) * spread.get(kind, 0)
            for time_s, value in zip(self.time_s, noisy, strict=True):
                yield kind, element, MONDAY + timedelta(seconds=int(time_s)), float(value)

    def measure(self, *arguments, **noise):
        return Measurements.of(self.points(*arguments, **noise))


def record(site, network, hours=24, every_s=3600, flows=()):
    model = stage(network, Scenario(site.clock, MONDAY, hours * 3600, min(every_s, 900)))
    times_s, rows, switches, states = [], [], [], {}
    valves = sorted(network.controlled_links - set(network.pumps))
    with Simulation(network, model) as simulation:
        while (now := simulation.solve()).time_s < hours * 3600:
            now_states = {
                ("pump", n): float(kw > 0) for n, kw in zip(network.pumps, now.pump_kw, strict=True)
            }
            now_states |= {("valve", n): simulation.link_state(network.links[n]) for n in valves}
            switches += [
                (*k, int(now.time_s), to) for k, to in now_states.items() if states.get(k) != to
            ]
            states = now_states
            if now.time_s % every_s == 0:
                metered = [
                    simulation.link_value(simulation.links[n], en.FLOW) * network.units.m3s_per_flow
                    for n in flows
                ]
                times_s.append(now.time_s)
                rows.append([*simulation.pressure_m, *now.level_m, *(now.pump_kw > 0), *metered])
                rows[-1] += [*now.pump_kw]
            simulation.advance()
    kinds = {
        "pressure": network.junctions,
        "level": network.tanks,
        "pump": network.pumps,
        "flow": flows,
        "power": network.pumps,
    }
    keys = [(kind, name) for kind, names in kinds.items() for name in names]
    values = dict(zip(keys, np.array(rows, dtype=float).T, strict=True))
    return Record(np.array(times_s), values, tuple(switches))
