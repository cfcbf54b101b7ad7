"""How far a solved network is inside its limits, as the search needs it: quickly, and all in metres."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.solving.resizing import Resizable
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.problem import Choice, SizingProblem

M_PER_M_S = 10.0  # what a breach of velocity counts for
M_PER_GROWTH_M = 100.0
STILL_M3S = 1e-6

Rows = NDArray[np.int64]


class LimitArrays:
    """Arrays are in the order of the open model's nodes and links, in which junctions come first."""

    def __init__(self, problem: SizingProblem, model: Resizable) -> None:
        network, limits, self._problem = problem.network, problem.limits, problem
        links = [network.links[name] for name in model.links]
        self.starts, self.ends = (
            np.array([model.nodes[getattr(k, end)] - 1 for k in links]) for end in ("start", "end")
        )
        self.sized = np.array([model.links[pipe] - 1 for pipe in problem.pipes])
        self.fittings = [
            (n, link.id) for n, link in enumerate(links) if link.id not in network.pipes
        ]
        self.junction_count = len(network.junctions)
        heights_m = {n: each.elevation_m for n, each in network.junctions.items()}
        heights_m |= {n: each.elevation_m for n, each in network.tanks.items()}
        # At a reservoir a pipe is open to the air.
        self.elevation_m = np.array([heights_m.get(name, np.inf) for name in model.nodes])
        self.own_diameters_m = np.array(
            [k.diameter_m if k.id in network.pipes else np.inf for k in links]
        )
        self._has_max_head = bool(np.isfinite(limits.max_head_m).any())
        self._has_ratings = bool(np.isfinite(problem.ratings_m).any())
        self._has_speeds = limits.min_velocity_m_s > 0 or np.isfinite(limits.max_velocity_m_s)
        self.areas_m2 = np.pi / 4 * problem.diameters_m**2
        self.needs_flows = self._has_speeds or limits.telescopic

    def slacks(self, choice: Choice, heads_m: Floats, flows_m3s: Floats | None) -> Iterator[Floats]:
        """Negative where a limit is broken at this instant."""
        limits, at_junctions_m = self._problem.limits, heads_m[: self.junction_count]
        yield at_junctions_m - limits.min_head_m
        if self._has_max_head:
            yield limits.max_head_m - at_junctions_m
        if self._has_ratings:
            pressure_m = heads_m - self.elevation_m
            borne_m = np.maximum(
                pressure_m[self.starts[self.sized]], pressure_m[self.ends[self.sized]]
            )
            yield self._problem.ratings_m[choice] - borne_m
        if self._has_speeds and flows_m3s is not None:
            is_open = flows_m3s[self.sized] != 0  # EPANET gives a closed pipe exactly none
            speeds = abs(flows_m3s[self.sized][is_open]) / self.areas_m2[choice[is_open]]
            yield M_PER_M_S * np.minimum(
                speeds - limits.min_velocity_m_s, limits.max_velocity_m_s - speeds
            )

    def growth_slack(self, choice: Choice, flows_m3s: Floats) -> tuple[Floats, Rows, Rows]:
        """For each pipe that a pipe feeds: how much narrower it is than the widest such, and both."""
        diameters_m = self.own_diameters_m.copy()
        diameters_m[self.sized] = self._problem.diameters_m[choice]
        moving = np.flatnonzero(abs(flows_m3s) > STILL_M3S)
        moving = moving[np.lexsort((abs(flows_m3s[moving]), diameters_m[moving]))]
        forward = flows_m3s[moving] > 0
        tails, heads = (
            np.where(forward, a[moving], b[moving])
            for a, b in ((self.starts, self.ends), (self.ends, self.starts))
        )
        feeder = np.full(len(self.elevation_m), -1)
        feeder[heads] = moving  # the last, and so the widest, stays
        feeder[self.junction_count :] = -1
        fed, feeders = moving, feeder[tails]
        kept = (feeders >= 0) & np.isfinite(diameters_m[fed] + diameters_m[feeders])
        kept &= np.isin(fed, self.sized) | np.isin(feeders, self.sized)
        fed, feeders = fed[kept], feeders[kept]
        return M_PER_GROWTH_M * (diameters_m[feeders] - diameters_m[fed] + 1e-9), fed, feeders
