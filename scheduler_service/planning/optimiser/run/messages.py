"""The messages between the coordinator and its workers."""

from dataclasses import dataclass
from typing import Any

from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.verify import Verified

Rank = tuple[float, float]  # how far from valid, then the objective; lower is better

_SOLVER_NOISE = 2e-5  # of the cost, between a run restarted from a state and an unbroken one


def is_proven(cost: float, lower_bound: float) -> bool:
    return cost - lower_bound <= _SOLVER_NOISE * abs(cost)


@dataclass(frozen=True)
class SliceRequest:
    """Asks a worker to search briefly on one island."""

    problem: bytes  # pickled once; a worker unpacks it only when it is new
    algorithm: str
    bitabc: dict[str, Any]
    seed: int
    island: int
    portfolio_state: bytes | None  # pickled after the island's last slice; None at first
    starts: list[Schedule]
    rank_to_beat: Rank
    deadline: float  # seconds since the epoch, so that it means the same on other machines
    max_evaluations: float
    timed: bool
    must_compile: bool = False  # the kernels are not all in the cache yet


@dataclass(frozen=True)
class Incumbent:
    """The best verified schedule so far."""

    rank: Rank
    schedule: Schedule  # as the search holds it; the verified one may share the runs out anew
    verified: Verified


@dataclass(frozen=True)
class SliceResult:
    portfolio_state: bytes
    evaluations: float
    incumbent: Incumbent | None
    simulated_days: float
    lower_bound: float  # on the objective of every valid schedule
    is_cost: bool  # the objective is what the plan will be billed
    run_effort_s: float
