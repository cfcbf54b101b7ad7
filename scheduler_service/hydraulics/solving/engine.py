"""Set EPANET projects up for the compiled kernel."""

import ctypes
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.analysis.topology import pressure_zones
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.drives import read_drives
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.project import Project
from scheduler_service.hydraulics.solving import engine_kernel as compiled
from scheduler_service.hydraulics.solving.bindings_kernel import Array
from scheduler_service.hydraulics.solving.outflow_kernel import (
    OUTLET,
    OUTLET_STATE_SIZE,
    QUOTA,
    Outflows,
)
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
    steps: range | None = None  # in which it holds, if not in all


@dataclass(frozen=True)
class PeakPrice:
    """A price on the highest excess of some pumps' mean power, plus an offset, in any window."""

    per_kw: float
    pumps: Array
    edges_s: Floats
    offsets_kw: Floats


@dataclass(frozen=True)
class Quota:
    """A bound on the m³ that leave an outlet between two times, or on its changes of flow."""

    start_s: int
    end_s: int
    bound: float
    sign: int  # 1: the bound is the most; -1: the least
    scale: float  # the excess that weighs as much as a whole tank
    counts_changes: bool = False


@dataclass(frozen=True)
class Outlet:
    """A reservoir or tank whose outflow costs money or has limits."""

    node: str
    cost_per_m3: float = 0.0
    least_m3s: float = -math.inf
    most_m3s: float = math.inf
    most_change_m3s: float = math.inf
    steady_within: float = 0.0
    least_change_m3s: float = 0.0
    flow_before_m3s: float | None = None
    quotas: Sequence[Quota] = ()


@dataclass(frozen=True)
class EngineSpec:
    network: Network
    models: Sequence[InpFile]  # one for each demand case
    step_s: int
    hydraulic_step_s: int
    pumps: Sequence[str]  # the scheduled ones, in the schedule's order
    valves: Sequence[str]
    flow_windows_m3s: Mapping[str, tuple[float, float]]  # at a speed of 1
    least_flows_m3s: Mapping[str, float]
    may_fill: Collection[str]
    min_pressure_m: Floats
    max_pressure_m: Floats
    caps: Sequence[Cap]
    price_edges_s: Floats
    prices_per_kwh: Floats
    peaks: Sequence[PeakPrice]
    outlets: Sequence[Outlet]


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
        caps = [_cap_row(network, cap, gauge_rows + n) for n, cap in enumerate(spec.caps)]
        members = [[pump in cap.pumps for pump in network.pumps] for cap in spec.caps]
        driven_links = _driven_links(network, project)
        solves = spec.step_s // en.gettimeparam(project.handle, en.HYDSTEP)
        most_solves = 2 * solves + 10 + _SPARE_SOLVES_PER_HOUR * spec.step_s // 3600
        scales = (network.units.m_per_length, network.units.m3s_per_flow)
        setup = (spec.step_s, spec.hydraulic_step_s, most_solves, self._accuracy, *scales)
        self.solves_per_step: int = cases * solves
        margins = itertools.count(gauge_rows + len(caps))
        self.first_quota = cases * (tank_count + 2 * len(driven_links))
        pumps = _pumps(spec, project, margins)
        outflows = _outflows(spec, project, self.first_quota, margins)
        first_outlet = self.first_quota + len(outflows.quotas)
        self.first_peak = first_outlet + OUTLET_STATE_SIZE * len(spec.outlets)
        self.state_size = self.first_peak + PEAK_STATE_SIZE * len(spec.peaks)
        self.empty_state = np.zeros(self.state_size)  # but for the flows before the start
        flows_m3s = [-1 if o.flow_before_m3s is None else o.flow_before_m3s for o in spec.outlets]
        self.flows_before_m3s = np.array(flows_m3s, dtype=float)  # below 0 where not known
        self.empty_state[first_outlet : self.first_peak] = np.repeat(flows_m3s, OUTLET_STATE_SIZE)
        self.arrays = compiled.Engine(
            projects=np.array([each.handle.value for each in self._projects], dtype=np.intp),
            setup=np.array([setup], dtype=compiled.SETUP),
            tanks=_tanks(spec, project),
            pumps=pumps,
            valves=np.array([project.links[valve] for valve in spec.valves], dtype=np.int64),
            driven_links=driven_links,
            gauges=gauges,
            caps=np.array(caps, dtype=compiled.CAP),
            cap_members=np.array(members, dtype=np.uint8).reshape(len(caps), pump_count),
            price_edges_s=spec.price_edges_s.astype(float),
            prices=np.ascontiguousarray(spec.prices_per_kwh),
            peaks=_peaks(spec),
            outflows=outflows,
            applied=np.full((cases, len(spec.pumps) + len(spec.valves)), compiled.UNSET),
            real=np.zeros(1),
            integer=np.zeros(1, dtype=ctypes.c_long),
            kw=np.zeros(pump_count),
            useful_kw=np.zeros(pump_count),
            flow_m3s=np.zeros(pump_count),
            inflow_m3s=np.zeros(tank_count),
            before_m=np.zeros(cases * tank_count),
            low_m=np.zeros(cases * tank_count),
            high_m=np.zeros(cases * tank_count),
            margins=np.zeros(next(margins)),
            faults=np.zeros(len(spec.pumps) + 1),
        )

    def probe(self, states: Floats, settings: Floats, time_s: int) -> Floats:
        """Solve one instant for each row. The kernel's `probe` says what the readings are."""
        arrays = self.arrays
        parts = (
            arrays.before_m,
            arrays.pumps,
            arrays.outflows.outlets,
            arrays.margins,
            arrays.faults,
        )
        readings = np.zeros((len(states), sum(map(len, parts))))
        compiled.probe(arrays, states, np.ascontiguousarray(settings), time_s, readings)
        return readings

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

    @contextmanager
    def without_tops(self) -> Iterator[None]:
        """Let every level rise past the top, as if no tank could shut its inlet."""
        may_fill = self.arrays.tanks["may_fill"].copy()
        try:
            self.arrays.tanks["may_fill"] = 0
            yield
        finally:
            self.arrays.tanks["may_fill"] = may_fill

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


def _pumps(spec: EngineSpec, project: Project, margins: Iterator[int]) -> Array:
    network, rows = spec.network, []
    for name, pump in network.pumps.items():
        link = network.links[name]
        place = (project.links[name], project.nodes[link.start], project.nodes[link.end])
        duty = (network.drive_efficiencies.get(name, 1.0), spec.least_flows_m3s.get(name, 0))
        window = (0.0, 0.0, 1.0, -1)
        if bounds_m3s := spec.flow_windows_m3s.get(name):
            window = (*bounds_m3s, _typical_m3s(*bounds_m3s), next(margins))
        row = spec.pumps.index(name) if name in spec.pumps else -1
        most_kw = _MOST_TIMES_TYPICAL_KW * pump.typical_kw
        rows.append((*place, *duty, *window, network.start_lag_s(name), most_kw, row))
    return np.array(rows, dtype=compiled.PUMP)


def _outflows(spec: EngineSpec, project: Project, first: int, margins: Iterator[int]) -> Outflows:
    outlets, quotas = [], []
    for n, each in enumerate(spec.outlets):
        bounds_m3s = each.least_m3s, each.most_m3s
        margin = next(margins) if np.isfinite(bounds_m3s).any() else -1
        typical_m3s = _typical_m3s(*bounds_m3s, each.most_change_m3s)
        steadiness = each.most_change_m3s, each.steady_within, each.least_change_m3s
        node = project.nodes[each.node]
        outlets.append((node, each.cost_per_m3, *bounds_m3s, margin, typical_m3s, *steadiness))
        quotas += [
            (n, q.start_s, q.end_s, q.counts_changes, q.bound, q.sign, q.scale) for q in each.quotas
        ]
    return Outflows(
        outlets=np.array(outlets, dtype=OUTLET),
        quotas=np.array(quotas, dtype=QUOTA),
        first=first,
        now_m3s=np.zeros(len(outlets)),
        step_m3=np.zeros(len(outlets)),
        excess=np.zeros(1),
    )


def _typical_m3s(*limits_m3s: float) -> float:
    return max(1e-3, *(limit for limit in (0.0, *limits_m3s) if math.isfinite(limit)))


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


def _cap_row(network: Network, cap: Cap, margin: int) -> tuple[float, ...]:
    if cap.steps is None:
        return cap.most, cap.most, cap.counts_pumps, margin, -1, 2**62
    scale_kw = max(cap.most, 1.0, *(network.pumps[pump].typical_kw for pump in cap.pumps))
    return cap.most, scale_kw, cap.counts_pumps, margin, cap.steps.start, cap.steps.stop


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
