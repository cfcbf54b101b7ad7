"""What the sensors would read, for given parameters."""

from collections.abc import Sequence

import numpy as np

from connectors.times import DAY_S, HOUR_S
from scheduler_service.calibration.boundary import Boundary
from scheduler_service.calibration.measurements import Measurements
from scheduler_service.calibration.observations import Observations
from scheduler_service.calibration.parameters import HOURS, Parameters
from scheduler_service.hydraulics.model.network import LinkKind
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN, Floats
from scheduler_service.hydraulics.solving.snapshots import Ports, SnapshotSolver
from scheduler_service.site.model import Site

_NUDGE = 0.002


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
        links, self._head_loss = boundary.links, network.head_loss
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
            links=[*links, *self.closable],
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
        ]
        edges = np.cumsum(sizes).tolist()
        self._pipes, self._demands, self._leaks, self._states, self._closable = map(
            slice, edges[:-1], edges[1:]
        )
        self._rows = np.zeros((len(model_times_s), edges[-1]))
        self._rows[:, 0], self._rows[:, self._closable] = np.maximum(model_times_s, 0), OPEN
        self.set_boundary(boundary.states)
        self.solves = 0

    @property
    def runs(self) -> int:
        """Solves, counted in passes over all the instants."""
        return self.solves // len(self._rows)

    def set_boundary(self, states: Floats) -> None:
        self._rows[:, self._states] = states

    def predict(self, x: Floats) -> Floats:
        """By instant and sensor; NaN where EPANET finds no solution."""
        return self._solve(self._inputs(x))

    def predict_with(self, x: Floats, changes: Sequence[tuple[int, int, float]]) -> Floats:
        """A row for each change to the boundary: an instant, a column and its other value."""
        instants, columns, values = map(np.array, zip(*changes, strict=True))
        rows = self._inputs(x)[instants]
        rows[np.arange(len(rows)), self._states.start + columns] = values
        return self._solve(rows)

    def jacobian(self, x: Floats) -> Floats:
        """By instant, sensor and parameter."""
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
        for row, hour in zip(self._inputs(x), self.hours, strict=True):
            rows = np.tile(row, (2 + groups + zones, 1))  # the first only settles the flows
            rows[2 : 2 + groups, self._pipes] = np.where(in_group, nudged, row[self._pipes])
            rows[2 + groups :, self._demands] *= np.exp(_NUDGE * in_zone)
            results = self._solve(rows)
            changes = np.nan_to_num(results[2:] - results[1]).T
            slope = np.zeros((len(changes), len(parameters.prior)))
            slope[:, :groups] = changes[:, :groups] / nudges
            slope[:, groups + hour :: HOURS] = changes[:, groups:] / _NUDGE
            slopes.append(slope)
        return np.array(slopes)

    def leak_effects(self, x: Floats, leak_m3s: float) -> Floats:
        """By gauged junction, instant and sensor."""
        columns = range(self._leaks.start, self._leaks.stop)
        return self._effects(x, columns, leak_m3s)

    def closure_effects(self, x: Floats, pipes: Sequence[str]) -> Floats:
        numbers = {name: self._closable.start + n for n, name in enumerate(self.closable)}
        return self._effects(x, [numbers[name] for name in pipes], CLOSED)

    def _effects(self, x: Floats, columns: Sequence[int], value: float) -> Floats:
        effects = []
        for row in self._inputs(x):
            rows = np.tile(row, (1 + len(columns), 1))
            rows[np.arange(1, len(rows)), list(columns)] = value
            results = self._solve(rows)
            effects.append(results[1:] - results[0])
        return np.array(effects).swapaxes(0, 1)

    def _inputs(self, x: Floats) -> Floats:
        rows = self._rows.copy()
        rows[:, self._pipes] = self._parameters.roughness(x)
        rows[:, self._demands] = (
            self._patterns * self._parameters.factors(x)[self._zones][:, self.hours].T
        )
        return rows

    def _solve(self, rows: Floats) -> Floats:
        self.solves += len(rows)
        return self._solver.solve(rows)
