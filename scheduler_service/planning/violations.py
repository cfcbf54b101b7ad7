"""Put a broken limit into words."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from connectors.times import format_duration
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.naming import named, on_clock
from scheduler_service.planning.plan import Violation


class Check:
    """The base of each audit of one run."""

    def __init__(self, problem: SchedulingProblem, demand_factor: float = 1.0) -> None:
        self.problem = problem
        self.units = problem.network.units
        self.demand_factor = demand_factor

    def _link(self, noun: str, name: str) -> str:
        return named(noun, name, self.problem.link_labels)

    def _node(self, noun: str, name: str) -> str:
        return named(noun, name, self.problem.node_labels)

    def _say(
        self, limit: str, asset: str | None, time_s: float, amount: float, unit: str, text: str
    ) -> Violation:
        moment = self.problem.moment(time_s)
        message = f"{text} at {on_clock(moment, self.problem.zone)}"
        if self.demand_factor != 1:
            message += f", with demand {self.demand_factor - 1:+.0%}"
        amount = float(f"{amount:.6g}")
        return Violation(
            limit=limit, asset=asset, time=moment, amount=amount, unit=unit, message=f"{message}."
        )

    def _lasting(
        self, limit: str, asset: str | None, trace: Trace, holds: NDArray[np.bool_], text: str
    ) -> Iterator[Violation]:
        """A violation measured by how long it lasts."""
        if holds[:-1].any():
            seconds = float(np.diff(trace.time_s) @ holds[:-1])
            text = f"{text} for {format_duration(seconds)}, first"
            yield self._say(limit, asset, trace.time_s[np.argmax(holds)], seconds, "s", text)
