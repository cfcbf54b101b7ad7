"""What is fitted of the pumps, tanks and pressure valves.

A pump has two factors. One acts as its speed does, on flow and on the square root of head, and the
other on flow alone. Together they can scale either axis of its curve.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from scheduler_service.calibration.fitting.prior import Spread
from scheduler_service.hydraulics.editing import plant as editing
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats

VALVE_SCALE_M = 20.0  # a setting's change is held in this unit, to be of the others' size
# These are judgements, not measurements. Each is of a logarithm, but for the valves'.
_ALL_SPEEDS_SD, _SPEED_SD, _FLOW_SD, _AREA_SD, _VALVE_SD = 0.03, 0.03, 0.04, 0.07, 0.12
_SPEED_BOUNDS, _FLOW_BOUNDS, _AREA_BOUNDS = (0.75, 1.15), (0.6, 1.4), (0.6, 1.6)
_MOST_VALVE_CHANGE_M = 15.0
_ALIKE = (0.004, 0.01)  # in speed and in flow
_LONE_FAULT = 9.0  # one element's variance may grow so many times


class Plant:
    """Its part of the vector begins at `first`."""

    def __init__(self, network: Network, fitted: Collection[str], first: int) -> None:
        self._network = network
        self.pumps = list(network.pumps) if "pumps" in fitted else []
        self.curved = [name for name in self.pumps if network.pumps[name].head_curve]
        self.tanks = list(network.tanks) if "tanks" in fitted else []
        self.valves = editing.fixed_pressure_settings(network) if "valves" in fitted else {}
        counts = list(map(len, (self.pumps, self.curved, self.tanks, self.valves)))
        edges = np.cumsum([first, *counts]).tolist()
        self.speeds, self.flows, self.areas, self.settings = map(slice, edges[:-1], edges[1:])
        self.end = edges[-1]
        valve = _MOST_VALVE_CHANGE_M / VALVE_SCALE_M
        bounds = [*np.log([_SPEED_BOUNDS, _FLOW_BOUNDS, _AREA_BOUNDS]), (-valve, valve)]
        self.lower, self.upper = np.repeat(bounds, counts, axis=0).T

    def spreads(self) -> Iterator[Spread]:
        """Pumps wear together, and any one element may be far off by itself."""
        rows = np.arange(self.end)
        if self.pumps:
            yield Spread.shared(rows[self.speeds], np.zeros(len(self.pumps)), _ALL_SPEEDS_SD, 4.0)
        parts = (self.speeds, self.flows, self.areas, self.settings)
        for part, sd in zip(parts, (_SPEED_SD, _FLOW_SD, _AREA_SD, _VALVE_SD), strict=True):
            yield from (Spread.own(np.array([row]), sd, _LONE_FAULT) for row in rows[part])

    def evened(self, x: Floats) -> Floats:
        """Pumps of one make that are found alike stay identical, so that plans can swap them."""
        x, pumps = x.copy(), self._network.pumps
        left = {
            name: [self.speeds.start + self.pumps.index(name), self.flows.start + number]
            for number, name in enumerate(self.curved)
        }
        while left:
            first = next(iter(left))
            alike = [
                name
                for name, rows in left.items()
                if (pumps[name].head_curve, pumps[name].efficiency_curve)
                == (pumps[first].head_curve, pumps[first].efficiency_curve)
                and (abs(x[rows] - x[left[first]]) < _ALIKE).all()
            ]
            rows = np.array([left.pop(name) for name in alike])
            x[rows] = x[rows].mean(axis=0)
        return x

    def wear(self, x: Floats) -> dict[str, editing.Wear]:
        speeds = dict(zip(self.pumps, np.exp(x[self.speeds]).tolist(), strict=True))
        flows = dict(zip(self.curved, np.exp(x[self.flows]).tolist(), strict=True))
        return {n: editing.Wear(s * flows.get(n, 1.0), s**2) for n, s in speeds.items()}

    def valve_settings(self, x: Floats) -> Floats:
        """In the model's unit."""
        change = x[self.settings] * VALVE_SCALE_M / self._network.units.m_per_pressure
        return np.maximum(np.array([*self.valves.values()]) + change, 0)

    def write(self, inp: InpFile, x: Floats, efficiencies: Mapping[str, float]) -> InpFile:
        wear = {
            name: editing.Wear(each.flow, each.head, efficiencies.get(name, 1.0))
            for name, each in self.wear(x).items()
        }
        inp = editing.with_pump_wear(self._network, inp, wear)
        areas = dict(zip(self.tanks, np.exp(x[self.areas]).tolist(), strict=True))
        settings = dict(zip(self.valves, self.valve_settings(x).tolist(), strict=True))
        return editing.with_valve_settings(editing.with_tank_areas(inp, areas), settings)
