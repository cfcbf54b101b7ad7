"""The messages between the coordinator and its workers."""

from dataclasses import dataclass
from typing import Any

from scheduler_service.planning.formulation.problem import Schedule
from scheduler_service.planning.verify import Verified

Rank = tuple[float, float]  # how far from valid, then the objective; lower is better


@dataclass(frozen=True)
class Turn:
    problem: bytes  # pickled once; a worker unpacks it only when it is new
    algorithm: str
    bitabc: dict[str, Any]
    seed: int
    lane: int
    lane_state: bytes | None  # after its last turn
    starts: list[Schedule]
    rank_to_beat: Rank
    deadline: float  # seconds since the epoch, so that it means the same on other machines
    allowance: float  # evaluations
    timed: bool


@dataclass(frozen=True)
class Find:
    rank: Rank
    schedule: Schedule  # as the search holds it; the verified one may share the runs out anew
    verified: Verified


@dataclass(frozen=True)
class TurnResult:
    lane_state: bytes
    evaluations: float
    find: Find | None
    exhausted: bool
    run_effort_s: float


def play(turn: Turn) -> TurnResult:
    """Called in a worker, which alone needs the compiled code."""
    from scheduler_service.planning.optimiser.run.worker import take_turn

    return take_turn(turn)
