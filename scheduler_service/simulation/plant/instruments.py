"""The simulated plant's sensors, with their noise, drop-outs and faults."""

from collections.abc import Iterable, Iterator

import numpy as np

from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import valve_number
from scheduler_service.simulation.plant.faults import GaugeFault, is_during
from scheduler_service.simulation.plant.plant import STEP, Plant
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Kind

_LEVEL_NOISE_M, _PRESSURE_NOISE_M, _FLOW_NOISE = 0.01, 0.05, 0.01
_GAUGE_COUNT = 20
_STEPS_BETWEEN_DROP_OUTS, _STEPS_OF_DROP_OUT = 3 * 86400 / STEP.seconds, 1800 / STEP.seconds


class Instruments:
    """Every tank, pump, drive, scheduled valve and named source, and the site's own sensors.

    Where it maps no meters or gauges, each pump and source has a meter, and some junctions have a gauge.
    With `mapped_only` there is nothing but the levels and what the site maps.
    """

    def __init__(
        self,
        site: Site,
        noise: float = 0.0,
        drop_outs: bool = False,
        seed: int = 0,
        faults: Iterable[GaugeFault] = (),
        mapped_only: bool = False,
    ) -> None:
        network, self._rng = site.network, np.random.default_rng([seed, 1])
        self._noise, self._drop_outs = noise, drop_outs
        self._pumps, self._drives, self._valves, self._sources, self._meters, gauges = (
            [sensor.element for sensor in site.sensors if sensor.kind == kind]
            for kind in ("pump", "speed", "valve", "source_level", "flow", "pressure")
        )
        if not mapped_only:
            served = [name for name, junction in network.junctions.items() if junction.has_demand]
            self._pumps = list(site.pumps)
            ranged = [name for name, pump in site.pumps.items() if pump.speed_range]
            meters = self._meters or [*network.pumps, *_outlets(network, network.reservoirs)]
            self._meters = list(dict.fromkeys([*meters, *_outlets(network, site.sources)]))
            self._drives = list(dict.fromkeys([*self._drives, *ranged]))
            self._valves = list(dict.fromkeys([*self._valves, *site.scheduled_valves]))
            self._sources = list(dict.fromkeys([*self._sources, *site.sources]))
            gauges = gauges or list(self._rng.permutation(served)[:_GAUGE_COUNT])
        self._gauges = {name: n for n, name in enumerate(network.junctions) if name in gauges}
        self._silent: set[tuple[Kind, str]] = set()
        self._tanks, self._faults = network.tanks, list(faults)
        self._shown_m: dict[str, float] = {}  # what each level gauge last read

    def set_fault(self, fault: GaugeFault) -> None:
        """Of several faults on one gauge at one time, the last that was set applies."""
        self._faults.append(fault)

    def clear_faults(self, tank: str) -> None:
        self._faults = [fault for fault in self._faults if fault.tank != tank]

    def read(self, plant: Plant) -> list[Reading]:
        """Once a step."""
        readings = [*self._stored(plant), *self._moving(plant)]
        for reading in readings if self._drop_outs else ():
            key = reading.kind, reading.element
            steps = _STEPS_OF_DROP_OUT if key in self._silent else _STEPS_BETWEEN_DROP_OUTS
            if self._rng.random() < 1 / steps:
                self._silent ^= {key}
        return [r for r in readings if (r.kind, r.element) not in self._silent]

    def read_changes(self, plant: Plant) -> list[Reading]:
        """What a SCADA reports at once when a pump or a valve moves."""
        return [r for r in self._moving(plant) if (r.kind, r.element) not in self._silent]

    def _stored(self, plant: Plant) -> Iterator[Reading]:
        faults = {f.tank: f for f in self._faults if is_during(f.window, plant.now)}
        for name, level_m in plant.levels_m.items():
            shown_m = level_m + self._error(_LEVEL_NOISE_M)
            match faults.get(name):
                case GaugeFault(failure="dead"):
                    continue
                case GaugeFault(failure="stuck"):
                    shown_m = self._shown_m.get(name, shown_m)
                case GaugeFault(failure="full-scale"):
                    shown_m = self._tanks[name].top_m
                case GaugeFault(failure="offset", offset_m=offset_m):
                    shown_m += offset_m
            self._shown_m[name] = shown_m
            yield Reading("level", name, shown_m, plant.now)
        for name in self._sources:
            head_m = plant.source_head_m(name) + self._error(_LEVEL_NOISE_M)
            yield Reading("source_level", name, head_m, plant.now)

    def _moving(self, plant: Plant) -> Iterator[Reading]:
        running = plant.running
        for name in self._pumps:
            yield Reading("pump", name, float(running[name]), plant.now)
        for name in self._drives:
            yield Reading("speed", name, plant.speed(name), plant.now)
        for name in self._valves:
            yield Reading("valve", name, valve_number(plant.valve_state(name)), plant.now)
        for name, flow_m3s in plant.flows_m3s(self._meters).items():
            yield Reading("flow", name, flow_m3s * (1 + self._error(_FLOW_NOISE)), plant.now)
        for name, column in self._gauges.items():
            head_m = float(plant.pressures_m[column]) + self._error(_PRESSURE_NOISE_M)
            yield Reading("pressure", name, head_m, plant.now)

    def _error(self, deviation: float) -> float:
        return self._noise * deviation * self._rng.standard_normal()


def _outlets(network: Network, reservoirs: Iterable[str]) -> list[str]:
    ends = set(reservoirs)
    return [name for name, link in network.links.items() if {link.start, link.end} & ends]
