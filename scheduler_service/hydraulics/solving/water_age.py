"""How old the water gets if a staged run is repeated, from EPANET's quality solver."""

import ctypes
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from connectors.times import DAY_S
from scheduler_service.hydraulics.epanet import toolkit as en
from scheduler_service.hydraulics.epanet.library import LIBRARY
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats, Simulation, SolverError

MOST_DAYS = 60
_MOST_NODE_STEPS = 1e7  # some days of a large network; a count, so that a report is repeatable
_STEP_NODES = 200  # the calls of one step take about as long as solving this many nodes
_SETTLED_SHARE, _SETTLED_H = 0.002, 0.02  # a smaller change in a day does not show in a report
_MOST_VOLUME_DRIFT = 0.1  # of a tank's water; its age errs by about half of that at worst


@dataclass(frozen=True)
class WaterAge:
    """The greatest ages in the last repeat. Unless they settled, the true ones may be greater."""

    tanks_h: dict[str, float]
    oldest_customer: str | None  # a junction with a demand, if there is one
    oldest_customer_h: float
    days: float  # simulated
    stopped_by: Literal["settled", "day limit", "effort limit"]

    @property
    def has_settled(self) -> bool:
        return self.stopped_by == "settled"


def water_age(
    network: Network,
    inp: InpFile,
    most_days: float = MOST_DAYS,
    most_node_steps: float = _MOST_NODE_STEPS,
) -> WaterAge | None:
    """Repeat the run, each time from its own first levels, until the ages stop changing.

    Water leaves every source at age 0. None if EPANET cannot run the model to its end.
    """
    customers = [name for name, junction in network.junctions.items() if junction.has_demand]
    tanks = len(network.tanks)
    history: list[Floats] = []  # of each repeat: every tank's age, then the oldest customer's
    stopped_by: Literal["settled", "day limit", "effort limit"] | None = None
    with _AgeRun(network, _tracking_age(inp)) as run:
        rows = [run.nodes[name] - 1 for name in (*network.tanks, *customers)]
        while stopped_by is None:
            try:
                ages_h = run.repeat()[rows]
            except SolverError:
                return None
            history.append(np.append(ages_h[:tanks], ages_h[tanks:].max(initial=0)))
            days = len(history) * run.duration_s / DAY_S
            if _has_settled(history, run.refill_every, min(1, run.duration_s / DAY_S)):
                stopped_by = "settled"
            elif days >= most_days or not run.duration_s:
                stopped_by = "day limit"
            elif run.steps * (len(network.nodes) + _STEP_NODES) >= most_node_steps:
                stopped_by = "effort limit"
    return WaterAge(
        tanks_h=dict(zip(network.tanks, ages_h[:tanks].tolist(), strict=True)),
        oldest_customer=customers[int(ages_h[tanks:].argmax())] if customers else None,
        oldest_customer_h=float(history[-1][-1]),
        days=days,
        stopped_by=stopped_by,
    )


def _has_settled(history: list[Floats], refill_every: int, share_of_day: float) -> bool:
    """A refill disturbs the ages a little, so they may only come round with the refills."""
    allowed_h = np.maximum(_SETTLED_SHARE * history[-1], _SETTLED_H) * share_of_day
    return any(
        len(history) > back and (abs(history[-1] - history[-1 - back]) <= allowed_h).all()
        for back in (1, refill_every)
    )


def _tracking_age(inp: InpFile) -> InpFile:
    """A model's initial qualities are of its own chemical, and would be read as hours."""
    inp = inp.with_lines("QUALITY", []).with_lines("SOURCES", [])
    inp = inp.with_setting("OPTIONS", "Quality", "Age").with_setting("OPTIONS", "Tolerance", "0.01")
    return inp.with_setting("TIMES", "Quality Timestep", "0:05")


class _AgeRun(Simulation):
    """Hydraulics that start afresh with each repeat, under water that keeps its age.

    The quality solver keeps its own account of each tank's volume, which drifts if a run ends at
    other levels than it began. Before that matters, the network is refilled from its nodes' ages.
    """

    def __init__(self, network: Network, inp: InpFile) -> None:
        super().__init__(network, inp)
        self._shapes = list(network.tanks.values())
        self._repeats = 0
        self.steps = 0
        self.refill_every = 1  # repeats
        en.openQ(self.handle)
        en.initQ(self.handle, en.NOSAVE)

    def __exit__(self, *_: object) -> None:
        en.closeQ(self.handle)
        self.close()

    def repeat(self) -> Floats:
        """Each node's greatest age in hours; a junction's, while it draws water. Raises SolverError."""
        en.initH(self.handle, en.INITFLOW)
        en.settimeparam(self.handle, en.QTIME, 0)
        if self._repeats and self._repeats % self.refill_every == 0:
            # A pipe is filled at its end node's age. Uncapped, one that takes more than a repeat
            # to pass its water would never flush, and would age without end.
            ages_h = self._node_values(en.QUALITY)
            ages_h = np.minimum(ages_h, ages_h[self._tanks].max(initial=0))
            for index, age_h in enumerate(ages_h.tolist(), start=1):
                en.setnodevalue(self.handle, index, en.INITQUAL, age_h)
            en.initQ(self.handle, en.NOSAVE)
        first_m3, oldest_h = self._volumes_m3(), np.zeros(len(self.nodes))
        for _ in range(self.step_limit):
            self.steps += 1
            self._call("EN_runH")
            self._call("EN_runQ")
            counts = self._node_values(en.DEMAND) > 0
            counts[self._tanks] = True
            oldest_h = np.maximum(oldest_h, self._node_values(en.QUALITY) * counts)
            if not self._call("EN_nextH"):
                break
            self._call("EN_nextQ")
        else:
            raise SolverError("EPANET keeps taking tiny steps")
        drift = (abs(self._volumes_m3() - first_m3) / np.maximum(first_m3, 1)).max(initial=0)
        self.refill_every = max(1, math.floor(_MOST_VOLUME_DRIFT / max(drift, 1e-6)))
        self._repeats += 1
        return oldest_h

    def _volumes_m3(self) -> Floats:
        levels = zip(self._shapes, self.levels_m(), strict=True)
        return np.array([tank.volume_m3(level_m) for tank, level_m in levels])

    def _call(self, function: str) -> int:
        """The seconds that it reports. The wrapper would turn EPANET's warnings into Python's."""
        seconds = ctypes.c_long()
        code = getattr(LIBRARY, function)(self.handle, ctypes.byref(seconds))
        if code >= en.FIRST_ERROR_CODE:
            raise SolverError(f"EPANET {en.error_text(code)}")
        return seconds.value
