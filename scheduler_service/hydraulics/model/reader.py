"""Read a model through EPANET's own parser, so that it means here what it means there."""

import math
from pathlib import Path
from statistics import median_high

from connectors.errors import InputError
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.model.dialects import with_modern_pump_lines
from scheduler_service.hydraulics.model.drives import Drive, followed_links, read_drives
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import (
    Demand,
    Junction,
    Link,
    LinkKind,
    Network,
    PressureDriven,
    Pump,
    Tank,
    Times,
)
from scheduler_service.hydraulics.model.project import Project
from scheduler_service.hydraulics.model.units import FLOW_PER_CFS, PRESSURE_UNITS, Units

_MOST_SPEED = 2.0  # more is a slip, such as a power or a percentage typed in its place
_KW_PER_HP = 0.7457
_VALVE_ACTIVE = 2  # as an initial status
_LINK_KINDS = {en.CVPIPE: LinkKind.CHECK_VALVE, en.PIPE: LinkKind.PIPE, en.PUMP: LinkKind.PUMP}
_TIME_CODES = (en.DURATION, en.PATTERNSTEP, en.PATTERNSTART, en.RULESTEP, en.STARTTIME)


def read_network(path: Path, code_page: str | None = None) -> Network:
    if path.suffix.lower() == ".net":
        raise InputError(f"{path}: is an EPANET project. In EPANET, use File > Export > Network.")
    if path.suffix.lower() == ".toml":
        raise InputError(f"{path}: holds settings. Give the EPANET model itself, an .inp file.")
    return parse_network(with_modern_pump_lines(InpFile.read(path, code_page)))


def parse_network(inp: InpFile) -> Network:
    with Project(inp) as project:
        return _Reader(project).network(inp)


def read_units(project: Project) -> Units:
    return Units(
        flow=list(FLOW_PER_CFS)[en.getflowunits(project.handle)],
        pressure=PRESSURE_UNITS[round(en.getoption(project.handle, en.PRESS_UNITS))],
        specific_gravity=en.getoption(project.handle, en.SP_GRAVITY),
    )


class _Reader:
    def __init__(self, project: Project) -> None:
        self.project = project
        self.handle = project.handle
        self.units = read_units(project)
        self.drives, self.followed = read_drives(project), followed_links(project)
        self.node_ids = {index: name for name, index in project.nodes.items()}
        self.pattern_ids = {
            index: project.decode(en.getpatternid(self.handle, index))
            for index in project.count(en.PATCOUNT)
        }

    def network(self, inp: InpFile) -> Network:
        links = {name: self._link(name, index) for name, index in self.project.links.items()}
        driven = {n: self.drives[i] for n, i in self.project.links.items() if i in self.drives}
        tanks = {name: self._tank(name, index) for name, index in self._nodes(en.TANK)}
        stated_speeds = {
            words[0]: float(value)
            for words in inp.rows("PUMPS")
            for key, value in zip(words[3::2], words[4::2], strict=False)
            if key.upper().startswith("SPEE")
        }
        return Network(
            inp=inp,
            units=self.units,
            times=Times(*(en.gettimeparam(self.handle, code) for code in _TIME_CODES)),
            junctions={name: self._junction(name, i) for name, i in self._nodes(en.JUNCTION)},
            reservoirs=tuple(name for name, _ in self._nodes(en.RESERVOIR)),
            tanks=tanks,
            links=links,
            pumps={
                n: self._pump(n, stated_speeds.get(n, 1.0))
                for n, link in links.items()
                if link.kind is LinkKind.PUMP
            },
            patterns={name: self._pattern(index) for index, name in self.pattern_ids.items()},
            controlled_links=frozenset(driven),
            initial_states={name: self._initial_state(links[name]) for name in driven},
            watched_tanks={
                name: frozenset(self.node_ids.get(n, "") for n in drive.watched_nodes)
                & frozenset(tanks)
                for name, drive in driven.items()
            },
            global_efficiency=self._option(en.GLOBALEFFIC),
            head_loss=("H-W", "D-W", "C-M")[round(self._option(en.HEADLOSSFORM))],
            demand_multiplier=self._option(en.DEMANDMULT),
            pressure_driven=self._pressure_driven(),
            demand_charge_per_kw=self._option(en.DEMANDCHARGE),
        )

    def _option(self, code: int) -> float:
        return float(en.getoption(self.handle, code))

    def _pressure_driven(self) -> PressureDriven | None:
        model, least, required, _ = en.getdemandmodel(self.handle)
        scale = self.units.m_per_pressure
        return PressureDriven(least * scale, required * scale) if model == en.PDA else None

    def _nodes(self, kind: int) -> list[tuple[str, int]]:
        nodes = self.project.nodes.items()
        return [(name, i) for name, i in nodes if en.getnodetype(self.handle, i) == kind]

    def _metres(self, node: int, code: int) -> float:
        return self.project.node_value(node, code) * self.units.m_per_length

    def _pattern(self, index: int) -> tuple[float, ...]:
        periods = range(1, en.getpatternlen(self.handle, index) + 1)
        return tuple(en.getpatternvalue(self.handle, index, period) for period in periods)

    def _junction(self, name: str, index: int) -> Junction:
        default = round(self._option(en.DEMANDPATTERN))
        demands = tuple(
            Demand(
                en.getbasedemand(self.handle, index, category) * self.units.m3s_per_flow,
                self.pattern_ids.get(en.getdemandpattern(self.handle, index, category) or default),
            )
            for category in range(1, en.getnumdemands(self.handle, index) + 1)
        )
        return Junction(name, self._metres(index, en.ELEVATION), demands)

    def _tank(self, name: str, index: int) -> Tank:
        scale = self.units.m_per_length
        # EPANET holds levels as heads in feet; rounding takes off the noise of converting back.
        initial, floor, top = (
            round(self.project.node_value(index, code), 9) * scale
            for code in (en.TANKLEVEL, en.MINLEVEL, en.MAXLEVEL)
        )
        points = self.project.curve(round(self.project.node_value(index, en.VOLCURVE)))
        area_m2 = math.pi * self._metres(index, en.TANKDIAM) ** 2 / 4
        curve = tuple((level * scale, volume * scale**3) for level, volume in points)
        curve = curve or ((0.0, 0.0), (top, area_m2 * top))
        can_overflow = bool(self.project.node_value(index, en.CANOVERFLOW))
        return Tank(
            name, self._metres(index, en.ELEVATION), initial, floor, top, curve, can_overflow
        )

    def _link(self, name: str, index: int) -> Link:
        start, end = en.getlinknodes(self.handle, index)
        value = self.project.link_value
        return Link(
            id=name,
            kind=_LINK_KINDS.get(en.getlinktype(self.handle, index), LinkKind.VALVE),
            start=self.node_ids[start],
            end=self.node_ids[end],
            length_m=value(index, en.LENGTH) * self.units.m_per_length,
            diameter_m=value(index, en.DIAMETER) * self.units.m_per_diameter,
            roughness=value(index, en.ROUGHNESS),
            minor_loss=value(index, en.MINORLOSS),
            starts_open=value(index, en.INITSTATUS) > 0,
        )

    def _initial_state(self, link: Link) -> str:
        status, setting = (
            self.project.link_value(self.project.links[link.id], code)
            for code in (en.INITSTATUS, en.INITSETTING)
        )
        has_setting = status == _VALVE_ACTIVE or (status and link.kind is LinkKind.PUMP)
        return repr(setting) if has_setting else "OPEN" if status else "CLOSED"

    def _pump(self, name: str, stated_speed: float) -> Pump:
        def value(code: int) -> float:
            return self.project.link_value(self.project.links[name], code)

        flow, length = self.units.m3s_per_flow, self.units.m_per_length
        heads = self.project.curve(round(value(en.PUMP_HCURVE)))
        efficiencies = self.project.curve(round(value(en.PUMP_ECURVE)))
        price_pattern = round(value(en.PUMP_EPAT) or self._option(en.GLOBALPATTERN))
        drive = self.drives.get(self.project.links[name], Drive())
        initial = value(en.INITSETTING) * bool(value(en.INITSTATUS))
        # Each list that gives a speed outranks the next. A pattern sets it anew at every step.
        pattern = self._pattern(index) if (index := round(value(en.LINKPATTERN))) else ()
        given = [speed for speed in pattern if speed > 0] or drive.settings
        given = (
            given
            or [speed for speed in (initial, stated_speed) if speed not in (0, 1)][:1]
            or [1.0]
        )
        return Pump(
            id=name,
            head_curve=tuple((q * flow, head * length) for q, head in heads),
            efficiency_curve=tuple((q * flow, percent) for q, percent in efficiencies),
            constant_kw=value(en.PUMP_POWER) * (_KW_PER_HP if self.units.length == "ft" else 1),
            speed=median_high([speed for speed in given if speed <= _MOST_SPEED] or [1.0]),
            speeds=tuple(sorted({*given, *([1.0] if drive.opens else [])})),
            is_ever_on=bool(any(pattern) if pattern else initial)
            or drive.opens
            or bool(drive.settings),
            is_ever_off=(not all(pattern) if pattern else not initial) or drive.closes,
            is_followed=self.project.links[name] in self.followed,
            price_per_kwh=value(en.PUMP_ECOST) or self._option(en.GLOBALPRICE),
            price_pattern=self.pattern_ids.get(price_pattern),
        )
