"""The final check: run the written model afresh, and measure every limit, with no tolerance.

It runs twice, as the file says and to EPANET's finest accuracy, and the worse counts. The limits are
worked out here from the file that was written, not from the search's arrays.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import isfinite, pi

import numpy as np

from connectors.times import format_duration
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.hydraulics.solving.resizing import Resizable, finely_solved
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.problem import Choice, SizingProblem
from scheduler_service.sizing.result import Constraint
from scheduler_service.sizing.slack import STILL_M3S

_CUT_OFF_M = 1e4


def verify(problem: SizingProblem, choice: Choice) -> list[Constraint]:
    """Every limit, the tightest first."""
    written, worst = (
        parse_network(problem.model(choice)),
        dict[tuple[str, str | None], Constraint](),
    )
    for inp in (written.inp, finely_solved(written.inp)):
        for found in _Audit(problem, choice, written, inp).constraints():
            key = found.limit, found.element
            worst[key] = min(found, worst.get(key, found), key=lambda each: each.margin)
    return sorted(worst.values(), key=lambda each: each.margin)


class _Audit:
    def __init__(
        self, problem: SizingProblem, choice: Choice, written: Network, inp: InpFile
    ) -> None:
        self._problem, self._network, self._units = problem, written, written.units
        options = (problem.catalogue.options[n] for n in choice)
        self._built = {p: o for p, o in zip(problem.pipes, options, strict=True) if o.diameter_m}
        with Resizable(written, inp) as model:
            steps = [
                (time_s, model.heads_m(), model.flows_m3s()) for time_s in model.run(afresh=True)
            ]
        self._times_s, heads_m, flows_m3s = map(np.array, zip(*steps, strict=True))
        self._heads_m = dict(
            zip(model.nodes, np.nan_to_num(heads_m.T, nan=-_CUT_OFF_M), strict=True)
        )
        self._flows_m3s = dict(zip(model.links, np.nan_to_num(flows_m3s.T), strict=True))
        self._converged, self._busiest = model.converged, int(abs(flows_m3s).sum(axis=1).argmax())

    def constraints(self) -> Iterator[Constraint]:
        limits = self._problem.limits
        if not self._converged:
            yield Constraint(
                limit="convergence", element=None, time_s=0, value=0, bound=1, margin=-_CUT_OFF_M,
                unit="", message="The hydraulics do not converge.",
            )  # fmt: skip
        bounds = zip(
            self._network.junctions.values(), limits.min_head_m, limits.max_head_m, strict=True
        )
        for junction, *heads_m in bounds:
            for side, head_m in zip(("min", "max"), heads_m, strict=True):
                if isfinite(head_m):
                    bound_m = head_m - junction.elevation_m
                    yield self._bound(
                        f"{side}_pressure", junction.id, self._pressure_m(junction.id), bound_m
                    )
        for name, option in self._built.items():
            pipe = self._network.links[name]
            if option.rating_m:
                borne_m = np.maximum(self._pressure_m(pipe.start), self._pressure_m(pipe.end))
                yield self._bound("rating", name, borne_m + limits.surge_m, option.rating_m)
            if (flows_m3s := self._flows_m3s[name]).any():
                speeds = np.where(flows_m3s, abs(flows_m3s), np.nan) / (pi / 4 * pipe.diameter_m**2)
                for side, speed in (
                    ("min", limits.min_velocity_m_s),
                    ("max", limits.max_velocity_m_s),
                ):
                    if speed and isfinite(speed):
                        yield self._bound(f"{side}_velocity", name, speeds, speed)
        if limits.telescopic:
            yield from self._growths()

    def _pressure_m(self, node: str) -> Floats:
        place = self._network.junctions.get(node) or self._network.tanks.get(node)
        return self._heads_m[node] - (place.elevation_m if place else self._heads_m[node])

    def _bound(self, limit: str, element: str, values: Floats, bound: float) -> Constraint:
        is_least, is_speed = limit.startswith("min"), limit.endswith("velocity")
        step = int(np.nanargmin(values) if is_least else np.nanargmax(values))
        value, time_s = float(values[step]), int(self._times_s[step])
        margin = value - bound if is_least else bound - value
        show = self._units.show_speed if is_speed else self._units.show_pressure
        subject = (
            f"Velocity in {element}"
            if is_speed
            else f"Pressure {'in' if limit == 'rating' else 'at'} {element}"
        )
        noun = "rating" if limit == "rating" else "minimum" if is_least else "maximum"
        side = "below" if value < bound else "above"
        text = f"{subject} is {show(abs(margin))} {side} its {noun} of {show(bound)}"
        text = f"Junction {element} is cut off, or all but" if margin < -_CUT_OFF_M else text
        when = f", {format_duration(time_s)} in" if len(self._times_s) > 1 else ""
        return Constraint(
            limit=limit, element=element, time_s=time_s, value=value, bound=bound, margin=margin,
            unit="m/s" if is_speed else "m", message=f"{text}{when}.",
        )  # fmt: skip

    def _growths(self) -> Iterator[Constraint]:
        """Only breaches: two pipes of one size are no tight spot."""
        network, arriving, leaving = self._network, defaultdict(list), []
        for link in network.links.values():
            if abs(flow_m3s := self._flows_m3s[link.id][self._busiest]) > STILL_M3S:
                tail, head = (link.start, link.end) if flow_m3s > 0 else (link.end, link.start)
                width_m = link.diameter_m if link.id in network.pipes else np.inf
                arriving[head].append((round(width_m, 9), abs(flow_m3s), link.id))
                leaving += (
                    [(tail, link)] if link.id in network.pipes and tail in network.junctions else []
                )
        for node, pipe in leaving:
            width_m, _, feeder = max(arriving[node], default=(np.inf, 0, ""))
            if round(pipe.diameter_m, 9) > width_m and {pipe.id, feeder} & self._built.keys():
                yield Constraint(
                    limit="telescopic", element=pipe.id, time_s=int(self._times_s[self._busiest]),
                    value=pipe.diameter_m, bound=width_m, margin=width_m - pipe.diameter_m, unit="m",
                    message=f"Pipe {pipe.id} is wider than {feeder}, which feeds it.",
                )  # fmt: skip
