"""Set EPANET projects up for the compiled kernel."""

import ctypes
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from epanet import toolkit as en

from scheduler_service.hydraulics.analysis.topology import pressure_zones
from scheduler_service.hydraulics.model.drives import read_drives
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.project import Project
from scheduler_service.hydraulics.solving import engine_kernel as compiled
from scheduler_service.hydraulics.solving.bindings_kernel import Array
from scheduler_service.hydraulics.solving.peak_kernel import PEAK_STATE_SIZE, Peaks
from scheduler_service.hydraulics.solving.simulation import Floats

_PROBE_ACCURACY = 1e-4
_MOST_TIMES_TYPICAL_KW = 10
_SPARE_SOLVES_PER_HOUR = 100


@dataclass(frozen=True)
class Cap:
    """A limit on the total kW of some pumps, or on how many of them run."""

    pumps: Collection[str]
    most: float
    counts_pumps: bool


@dataclass(frozen=True)
class PeakPrice:
    """A price on the highest excess of some pumps' mean power, plus an offset, in any window."""

    per_kw: float
    pumps: Array
    edges_s: Floats
    offsets_kw: Floats


@dataclass(frozen=True)
class EngineSpec:
    network: Network
    models: Sequence[InpFile]  # one for each demand case
    step_s: int
    hydraulic_step_s: int
    speeds: Mapping[str, float]  # of the scheduled pumps, in the schedule's order
    least_flows_m3s: Mapping[str, float]
    may_fill: Collection[str]
    min_pressure_m: Floats
    max_pressure_m: Floats
    caps: Sequence[Cap]
    price_edges_s: Floats
    prices_per_kwh: Floats
    peaks: Sequence[PeakPrice]


class OpenEngine:
    """Open projects, and the arrays through which the kernel drives them."""

    def __init__(self, spec: EngineSpec) -> None:
        self._projects = [Project(model) for model in spec.models]
        project, network = self._projects[0], spec.network
        self._accuracy = en.getoption(project.handle, en.ACCURACY)
        for each in self._projects:
            en.openH(each.handle)
            en.initH(each.handle, en.INITFLOW)
        cases, pump_count, tank_count = len(spec.models), len(network.pumps), len(network.tanks)
        gauges = _gauges(spec, project)
        gauge_rows = int(gauges["margin"].max(initial=-1)) + 1
        caps = [(c.most, c.counts_pumps, gauge_rows + n) for n, c in enumerate(spec.caps)]
        members = [[pump in cap.pumps for pump in network.pumps] for cap in spec.caps]
        driven_links = _driven_links(network, project)
        solves = spec.step_s // en.gettimeparam(project.handle, en.HYDSTEP)
        most_solves = 2 * solves + 10 + _SPARE_SOLVES_PER_HOUR * spec.step_s // 3600
        scales = (network.units.m_per_length, network.units.m3s_per_flow)
        setup = (spec.step_s, spec.hydraulic_step_s, most_solves, self._accuracy, *scales)
        self.solves_per_step: int = cases * solves
        self.first_peak = cases * (tank_count + 2 * len(driven_links))
        self.state_size = self.first_peak + PEAK_STATE_SIZE * len(spec.peaks)
        self.arrays = compiled.Engine(
            projects=np.array([each.pointer.value for each in self._projects], dtype=np.intp),
            setup=np.array([setup], dtype=compiled.SETUP),
            tanks=_tanks(spec, project),
            pumps=_pumps(spec, project),
            driven_links=driven_links,
            gauges=gauges,
            caps=np.array(caps, dtype=compiled.CAP),
            cap_members=np.array(members, dtype=np.uint8).reshape(len(caps), pump_count),
            price_edges_s=spec.price_edges_s.astype(float),
            prices=np.ascontiguousarray(spec.prices_per_kwh),
            peaks=_peaks(spec),
            applied=np.full((cases, pump_count), -1),
            real=np.zeros(1),
            integer=np.zeros(1, dtype=ctypes.c_long),
            kw=np.zeros(pump_count),
            useful_kw=np.zeros(pump_count),
            inflow_m3s=np.zeros(tank_count),
            before_m=np.zeros(cases * tank_count),
            low_m=np.zeros(cases * tank_count),
            high_m=np.zeros(cases * tank_count),
            margins=np.zeros(gauge_rows + len(caps)),
            faults=np.zeros(len(spec.speeds) + 1),
        )

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Make small differences meaningful: converge further, and let no control act."""
        enabled = [
            (p, c) for p in self._projects for c in p.count(en.CONTROLCOUNT) if p.is_enabled(c)
        ]
        try:
            self._set_mode(min(self._accuracy, _PROBE_ACCURACY), enabled, en.FALSE)
            yield
        finally:
            self._set_mode(self._accuracy, enabled, en.TRUE)

    def _set_mode(self, accuracy: float, controls: list[tuple[Project, int]], on: int) -> None:
        for project in self._projects:
            en.setoption(project.handle, en.ACCURACY, accuracy)
        for project, control in controls:
            en.setcontrolenabled(project.handle, control, on)


def _tanks(spec: EngineSpec, project: Project) -> Array:
    rows = []
    for name, tank in spec.network.tanks.items():
        node = project.nodes[name]
        shape = (tank.elevation_m, tank.floor_m, tank.top_m, tank.mean_area_m2)
        rows.append((node, *shape, name in spec.may_fill, project.full_level(node)))
    return np.array(rows, dtype=compiled.TANK)


def _pumps(spec: EngineSpec, project: Project) -> Array:
    rows, schedule_rows = [], {name: row for row, name in enumerate(spec.speeds)}
    for name, pump in spec.network.pumps.items():
        link = spec.network.links[name]
        place = (project.links[name], project.nodes[link.start], project.nodes[link.end])
        duty = (
            spec.speeds.get(name, 0),
            spec.least_flows_m3s.get(name, 0),
            spec.network.start_lag_s(name),
        )
        rows.append(
            (*place, *duty, _MOST_TIMES_TYPICAL_KW * pump.typical_kw, schedule_rows.get(name, -1))
        )
    return np.array(rows, dtype=compiled.PUMP)


def _peaks(spec: EngineSpec) -> Peaks:
    count, windows = len(spec.peaks), max((len(peak.offsets_kw) for peak in spec.peaks), default=0)
    peaks = Peaks(
        per_kw=np.array([peak.per_kw for peak in spec.peaks], dtype=float),
        members=np.zeros((count, len(spec.network.pumps))),
        edges_s=np.full((count, windows + 1), np.inf),
        offsets_kw=np.full((count, windows), -np.inf),
        step_kws=np.zeros(count),
        step_cost=np.zeros(count),
    )
    for n, peak in enumerate(spec.peaks):
        peaks.members[n] = peak.pumps
        peaks.edges_s[n, : len(peak.edges_s)] = peak.edges_s
        peaks.offsets_kw[n, : len(peak.offsets_kw)] = peak.offsets_kw
    return peaks


def _driven_links(network: Network, project: Project) -> Array:
    """Each with the first tank whose level switches it, or -1."""
    columns = {project.nodes[name]: column for column, name in enumerate(network.tanks)}
    rows = []
    for link, drive in sorted(read_drives(project).items()):
        kind = en.getlinktype(project.handle, link)
        tank = next((columns[node] for node in drive.watched_nodes if node in columns), -1)
        rows.append((link, kind not in (en.PIPE, en.GPV), kind == en.PUMP, tank))
    return np.array(rows, dtype=compiled.DRIVEN_LINK)


def _gauges(spec: EngineSpec, project: Project) -> Array:
    """Junctions with a limit. Those of one pressure zone and one kind of limit share a margin."""
    zones, rows = pressure_zones(spec.network), []
    margins: dict[tuple[int, int], int] = {}
    for sign, limits_m in ((1, spec.min_pressure_m), (-1, spec.max_pressure_m)):
        for junction, limit_m in zip(spec.network.junctions.values(), limits_m, strict=True):
            if np.isfinite(limit_m):
                margin = margins.setdefault((zones[junction.id], sign), len(margins))
                rows.append(
                    (project.nodes[junction.id], junction.elevation_m + limit_m, sign, margin)
                )
    return np.array(rows, dtype=compiled.GAUGE)
