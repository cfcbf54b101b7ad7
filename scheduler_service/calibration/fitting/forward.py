"""What the sensors would read, for given parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from connectors.times import DAY_S, HOUR_S
from scheduler_service.calibration.fitting.parameters import HOURS, Parameters
from scheduler_service.calibration.readings.boundary import Boundary
from scheduler_service.calibration.readings.measurements import Measurements
from scheduler_service.calibration.readings.observations import Observations
from scheduler_service.hydraulics.model.network import LinkKind
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN, Floats
from scheduler_service.hydraulics.solving.snapshots import Ports, SnapshotSolver
from scheduler_service.site.model import Site

_NUDGE = 0.002
_SAME_SLOPES_WITHIN = 0.04  # of a logarithm; by trial on twins


class Forward:
    """Instants are solved one by one, so a demand factor touches only those of its own hour."""

    def __init__(
        self,
        site: Site,
        parameters: Parameters,
        measured: Measurements,
        seen: Observations,
        boundary: Boundary,
    ) -> None:
        network, self._parameters = site.network, parameters
        links, self._head_loss, plant = boundary.links, network.head_loss, parameters.plant
        self._links = links
        self.leaks = [sensor.element for sensor in seen.sensors if sensor.kind == "pressure"]
        self.closable = [
            n
            for n, p in network.pipes.items()
            if p.kind is LinkKind.PIPE and p.starts_open and n not in links
        ]
        ports = Ports(
            pipes=parameters.pipes,
            demands=[share.members for share in parameters.shares],
            leaks=self.leaks,
            tanks=list(network.tanks),
            reservoirs=boundary.reservoirs,
            links=[*links, *self.closable, *plant.valves],
            curves=plant.curved,
            readings=[(sensor.kind, sensor.element) for sensor in seen.sensors],
        )
        self._solver = SnapshotSolver(network, ports)
        model_times_s = site.clock.model_times_s(
            measured.origin, np.round(seen.time_s).astype(int).tolist()
        )
        self.hours = (np.array(model_times_s) + site.clock.start_clock_s) % DAY_S // HOUR_S
        self._patterns = np.array(
            [
                [network.pattern_value(s.pattern, t) for s in parameters.shares]
                for t in model_times_s
            ]
        )
        self._zones = np.array([share.zone for share in parameters.shares], dtype=int)
        sizes = [
            1,
            len(ports.pipes),
            len(ports.demands),
            len(self.leaks),
            boundary.states.shape[1],
            len(self.closable),
            len(plant.valves),
            len(plant.curved),
        ]
        edges = np.cumsum(sizes).tolist()
        parts = list(map(slice, edges[:-1], edges[1:]))
        self._pipes, self._demands, self._leaks, self._states = parts[:4]
        self._closable, self._valves, self._curves = parts[4:]
        first_link = self._states.stop - len(links)
        self._pumps = np.array([first_link + links.index(n) for n in plant.pumps], dtype=int)
        self._curved = np.isin(plant.pumps, plant.curved)
        # By sensor and tank. An inflow is worked out from the model's area, which may be wrong.
        self._inflows = np.array(
            [[(s.kind, s.element) == ("inflow", t) for t in plant.tanks] for s in seen.sensors]
        )
        self._knots = np.zeros((len(seen.time_s), len(parameters.knots_s)))  # each one's weight
        for knot, unit in enumerate(np.eye(len(parameters.knots_s))):
            self._knots[:, knot] = np.interp(seen.time_s, parameters.knots_s, unit)
        self._rows = np.zeros((len(model_times_s), edges[-1]))
        self._rows[:, 0], self._rows[:, self._closable] = np.maximum(model_times_s, 0), OPEN
        self._latest: tuple[Floats, Floats] | None = None  # parameters, and the slopes there
        self.set_boundary(boundary.states)
        self.solves = 0

    @property
    def runs(self) -> int:
        """Solves, counted in passes over all the instants."""
        return self.solves // len(self._rows)

    def set_boundary(self, states: Floats) -> None:
        if (self._rows[:, self._states] != states).any():
            self._latest = None
        self._rows[:, self._states] = states

    def predict(self, x: Floats) -> Floats:
        """By instant and sensor; NaN where EPANET finds no solution."""
        return self._solve(self._inputs(x, self._rows.copy()), x)

    def predict_with(self, x: Floats, changes: Sequence[tuple[int, int, float]]) -> Floats:
        """A row for each change to the boundary: an instant, a column and its other value."""
        instants, columns, values = map(np.array, zip(*changes, strict=True))
        rows = self._rows[instants]
        rows[np.arange(len(rows)), self._states.start + columns] = values
        return self._solve(self._inputs(x, rows, instants), x)

    def jacobian(self, x: Floats) -> Floats:
        """By instant, sensor and parameter. It is the dearest step, so a recent one is reused."""
        if self._latest is None or abs(x - self._latest[0]).max() > _SAME_SLOPES_WITHIN:
            self._latest = x.copy(), self._slopes(x)
        return self._latest[1]

    def _slopes(self, x: Floats) -> Floats:
        parameters, groups = self._parameters, self._parameters.group_count
        zones = len(parameters.zone_names)
        # Nudged towards more head loss, like the demands, so that their truncation errors cancel.
        nudge = -_NUDGE if self._head_loss == "H-W" else _NUDGE
        beyond = x[:groups] + nudge
        is_inside = (parameters.lower[:groups] < beyond) & (beyond < parameters.upper[:groups])
        nudges = np.where(is_inside, nudge, -nudge)
        nudged = parameters.roughness(x[:groups] + nudges)
        in_group = parameters.group_of == np.arange(groups)[:, None]
        in_zone = self._zones == np.arange(zones)[:, None]
        slopes = []
        for instant, row in enumerate(self._inputs(x, self._rows.copy())):
            rows = np.tile(row, (2 + groups + zones, 1))  # the first only settles the flows
            rows[2 : 2 + groups, self._pipes] = np.where(in_group, nudged, row[self._pipes])
            rows[2 + groups :, self._demands] *= np.exp(_NUDGE * in_zone)
            plant_rows, plant_columns = self._nudged_plant(row, x)
            results = self._solve(np.vstack([rows, plant_rows]), x)
            changes = np.nan_to_num(results[2:] - results[1]).T
            by_group, by_zone, by_plant = np.split(changes, [groups, groups + zones], axis=1)
            slope = np.zeros((len(changes), len(parameters.prior)))
            slope[:, :groups] = by_group / nudges
            slope[:, groups + self.hours[instant] : parameters.hourly.stop : HOURS] = (
                by_zone / _NUDGE
            )
            slope[:, parameters.wander] = np.kron(by_zone / _NUDGE, self._knots[instant])
            slope[:, plant_columns] = by_plant / _NUDGE
            slope[:, parameters.plant.areas] = -np.nan_to_num(results[1])[:, None] * self._inflows
            slopes.append(slope)
        return np.array(slopes)

    def _nudged_plant(self, row: Floats, x: Floats) -> tuple[Floats, NDArray[np.int64]]:
        """A row for each valve, and for each factor of a running pump; and which parameter it moves."""
        plant, runs = self._parameters.plant, row[self._pumps] > 0
        inputs, numbers = np.arange(len(row)), np.arange(len(x))
        scaled = np.append(self._pumps[runs], inputs[self._curves][runs[self._curved]])
        columns = np.append(scaled, inputs[self._valves])
        values = np.append(row[scaled] * np.exp(_NUDGE), plant.valve_settings(x + _NUDGE))
        rows = np.tile(row, (len(columns), 1))
        rows[np.arange(len(rows)), columns] = values
        moved = numbers[plant.speeds][runs], numbers[plant.flows][runs[self._curved]]
        return rows, np.concatenate([*moved, numbers[plant.settings]])

    def pump_speeds(self, pumps: Sequence[str]) -> Floats:
        """By instant and pump, as set; 0 while it is stopped."""
        first = self._states.stop - len(self._links)
        return self._rows[:, [first + self._links.index(name) for name in pumps]].clip(0)

    def leak_effects(self, x: Floats, leak_m3s: float) -> Floats:
        """By gauged junction, instant and sensor."""
        columns = range(self._leaks.start, self._leaks.stop)
        return self._effects(x, columns, leak_m3s)

    def closure_effects(self, x: Floats, pipes: Sequence[str]) -> Floats:
        numbers = {name: self._closable.start + n for n, name in enumerate(self.closable)}
        return self._effects(x, [numbers[name] for name in pipes], CLOSED)

    def _effects(self, x: Floats, columns: Sequence[int], value: float) -> Floats:
        effects = []
        for row in self._inputs(x, self._rows.copy()):
            rows = np.tile(row, (1 + len(columns), 1))
            rows[np.arange(1, len(rows)), list(columns)] = value
            results = self._solve(rows, x)
            effects.append(results[1:] - results[0])
        return np.array(effects).swapaxes(0, 1)

    def _inputs(self, x: Floats, rows: Floats, instants: Any = slice(None)) -> Floats:
        """Put the parameters into these instants' rows."""
        parameters, plant = self._parameters, self._parameters.plant
        factors = parameters.factors(x)[:, self.hours].T
        if len(parameters.knots_s):
            factors *= np.exp(self._knots @ x[parameters.wander].reshape(factors.shape[1], -1).T)
        rows[:, self._pipes] = parameters.roughness(x)
        rows[:, self._demands] = (self._patterns * factors[:, self._zones])[instants]
        if plant.end > parameters.hourly.stop:
            speeds = rows[:, self._pumps]
            rows[:, self._pumps] = np.where(speeds > 0, speeds * np.exp(x[plant.speeds]), speeds)
            rows[:, self._curves] = np.exp(x[plant.flows])
            rows[:, self._valves] = plant.valve_settings(x)
        return rows

    def _solve(self, rows: Floats, x: Floats) -> Floats:
        self.solves += len(rows)
        return self._solver.solve(rows) * np.exp(self._inflows @ -x[self._parameters.plant.areas])
