"""An open model whose pipes can be resized and solved again quickly."""

import ctypes
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.epanet.library import LIBRARY
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import LinkKind, Network
from scheduler_service.hydraulics.model.project import Project
from scheduler_service.hydraulics.solving.simulation import Floats

FINE_ACCURACY = 1e-5  # the finest that an input file can ask for
_MOST_SOLVES_AN_HOUR = 200
_NOT_BUILT_DIAMETER = "0.0001"  # EPANET takes no zero
_ACTIVE = 4  # EPANET's internal status of a valve that regulates
_LEAST_FLOW_M3S = 1e-6


@dataclass(frozen=True)
class Size:
    diameter_m: float  # 0: not built
    roughness: float


class Resizable(Project):
    """Arrays are in the order of `nodes` and `links`, and are overwritten by each solve."""

    def __init__(self, network: Network, inp: InpFile) -> None:
        super().__init__(inp)
        self._network, self._units = network, network.units
        self._accuracy = en.getoption(self.handle, en.ACCURACY)
        self._most_solves = 10 + _MOST_SOLVES_AN_HOUR * network.times.duration_s // 3600
        self._head, self._flow = np.zeros(len(self.nodes)), np.zeros(len(self.links))
        self._head_at, self._flow_at = (
            ctypes.c_void_p(a.ctypes.data) for a in (self._head, self._flow)
        )
        self._seconds = ctypes.byref(seconds := ctypes.c_long())
        self._clock = seconds
        self._sizes: dict[int, Size] = {}
        self.viscosity = en.getoption(self.handle, en.SP_VISCOS)
        self.converged = True  # in the last run
        en.openH(self.handle)

    def resize(self, link: int, size: Size, is_open: bool | None) -> None:
        """`link` is the toolkit's index. `is_open` is None for a pipe whose status is not ours."""
        old, self._sizes[link] = self._sizes.get(link), size
        if size.diameter_m:
            en.setlinkvalue(
                self.handle, link, en.DIAMETER, size.diameter_m / self._units.m_per_diameter
            )
        if old is None or old.roughness != size.roughness:
            en.setlinkvalue(self.handle, link, en.ROUGHNESS, size.roughness)
        if is_open is not None and (old is None or bool(old.diameter_m) != is_open):
            en.setlinkvalue(self.handle, link, en.INITSTATUS, float(is_open))

    def run(self, afresh: bool) -> Iterator[int]:
        """Yield the time of each hydraulic step. Unless `afresh`, it starts from the last flows."""
        LIBRARY.EN_initH(self.handle, en.INITFLOW if afresh or not self.converged else 0)
        self.converged = True
        for _ in range(self._most_solves):
            failed = LIBRARY.EN_runH(self.handle, self._seconds) >= en.FIRST_ERROR_CODE
            if failed or not en.getstatistic(self.handle, en.RELATIVEERROR) <= self._accuracy:
                self.converged = False
            yield (time_s := self._clock.value)
            if time_s >= self._network.times.duration_s:
                return
            if failed or LIBRARY.EN_nextH(self.handle, self._seconds) or not self._clock.value:
                break
        self.converged = False

    def heads_m(self) -> Floats:
        LIBRARY.EN_getnodevalues(self.handle, en.HEAD, self._head_at)
        return self._head * self._units.m_per_length

    def flows_m3s(self) -> Floats:
        LIBRARY.EN_getlinkvalues(self.handle, en.FLOW, self._flow_at)
        return self._flow * self._units.m3s_per_flow

    def linear_law(self, name: str, flow_m3s: float, loss_m: float) -> tuple[float, float, float]:
        """For a pump or valve: a, b and g, where a·δ(start head) - b·δ(end head) = g·δ(flow)."""
        index, flow_m3s = self.links[name], max(abs(flow_m3s), _LEAST_FLOW_M3S)
        if not self.link_value(index, en.STATUS):
            return 0, 0, 1
        if self._network.links[name].kind is LinkKind.PUMP:
            curve = self._network.pumps[name].head_curve
            shut_off_m = 0.0 if not curve else curve[0][1] * (4 / 3 if len(curve) == 1 else 1)
            return 1, 1, max(2 * (shut_off_m + loss_m) if curve else -loss_m, 0.1) / flow_m3s
        if self.link_value(index, en.PUMP_STATE) == _ACTIVE:
            laws = {en.PRV: (0, 1, 0), en.PSV: (1, 0, 0), en.FCV: (0, 0, 1), en.PBV: (1, 1, 0)}
            if law := laws.get(en.getlinktype(self.handle, index)):
                return law
        return 1, 1, 2 * abs(loss_m) / flow_m3s


def finely_solved(inp: InpFile) -> InpFile:
    inp = inp.with_setting("OPTIONS", "Accuracy", repr(FINE_ACCURACY))
    return inp.with_setting("OPTIONS", "Trials", "200")


def with_sizes(
    network: Network, sizes: Mapping[str, Size], sets_status: Mapping[str, bool]
) -> InpFile:
    """The user's file with these pipes changed. One that is not built is closed."""

    def edit(words: list[str]) -> list[str]:
        if (size := sizes.get(words[0])) is None:
            return words
        diameter = f"{size.diameter_m / network.units.m_per_diameter:.10g}"
        words[4] = diameter if size.diameter_m else _NOT_BUILT_DIAMETER
        if abs(size.roughness / network.links[words[0]].roughness - 1) > 1e-9:
            words[5] = f"{size.roughness:.10g}"
        if sets_status[words[0]] and bool(size.diameter_m) != network.links[words[0]].starts_open:
            minor_loss = [word for word in words[6:7] if not word.isalpha()] or ["0"]
            return [*words[:6], *minor_loss, "Open" if size.diameter_m else "Closed"]
        return words

    def drop_status(words: list[str]) -> list[str] | None:
        size, link = sizes.get(words[0]), network.links.get(words[0])
        changes = (
            size and link and sets_status[link.id] and bool(size.diameter_m) != link.starts_open
        )
        return None if changes else words

    return network.inp.with_edited("PIPES", edit).with_edited("STATUS", drop_status)
