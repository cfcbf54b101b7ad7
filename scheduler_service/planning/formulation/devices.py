"""The limits of each scheduled pump and valve, and the codes that a schedule holds for them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scheduler_service.hydraulics.editing.controls import Run, ValveState
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.equipment import FlowWindow, SpeedRange, ValveHistory
from scheduler_service.site.model import PumpHistory

# A row for each scheduled pump, then for each scheduled valve; a column for each step.
# For a pump 0 is stopped, 1 is its full speed, and each further 1 is SPEED_GRAIN slower.
# For a valve the code is a place in its `states`.
Schedule = NDArray[np.uint16]

SPEED_GRAIN = 1e-4


@dataclass(frozen=True)
class PumpLimits:
    speed: float  # with a range, the top of it
    max_starts: int | None
    min_run_s: int
    min_rest_s: int
    start_cost: float
    history: PumpHistory
    outages: tuple[Run, ...]
    forced_runs: tuple[Run, ...]
    speed_range: SpeedRange | None = None
    flow_window: FlowWindow | None = None
    held_speeds: tuple[tuple[Run, float], ...] = ()  # where a published plan must stand

    @property
    def slowest_code(self) -> int:
        least = self.speed_range.least if self.speed_range else self.speed
        return 1 + int((self.speed - least) / SPEED_GRAIN + 1e-6)

    def speeds(self, codes: ArrayLike) -> Floats:
        codes = np.asarray(codes, dtype=float)
        return np.where(
            codes > 1, (self.speed - (codes - 1) * SPEED_GRAIN).round(9), codes * self.speed
        )

    def codes(self, speeds: ArrayLike) -> Schedule:
        """Of the nearest speeds that it can run at."""
        speeds = np.asarray(speeds, dtype=float)
        nearest = (1 + (self.speed - speeds) / SPEED_GRAIN).round().clip(1, self.slowest_code)
        return np.where(speeds > 0, nearest, 0).astype(np.uint16)


@dataclass(frozen=True)
class ValveLimits:
    states: tuple[ValveState, ...]  # the site's from shut to open, then those it is only left in
    choices: int  # how many of them a plan may choose
    max_switches: int | None
    bypass_of: tuple[str, ...]
    history: ValveHistory
    holds: tuple[tuple[Run, ValveState], ...]  # its outages, and where a published plan must stand

    def code(self, state: ValveState) -> int:
        """Of the nearest state that a plan may choose."""
        chosen = self.states[: self.choices]
        if state in chosen:
            return chosen.index(state)
        if isinstance(state, str):
            return 0 if state == "closed" else self.choices - 1
        gaps = [
            1e9 + (each == "closed") if isinstance(each, str) else abs(each - state)
            for each in chosen
        ]
        return int(np.argmin(gaps))

    def held_code(self, start_s: int, end_s: int) -> int | None:
        """The state in which it must stand at some time in this span. The first hold wins."""
        held = (state for (a, b), state in self.holds if a < end_s and b > start_s)
        return next((self.states.index(state) for state in held), None)


def from_shut_to_open(states: tuple[ValveState, ...]) -> list[ValveState]:
    def rank(state: ValveState) -> float:
        return {"closed": -np.inf, "open": np.inf}[state] if isinstance(state, str) else state

    return sorted(states, key=rank)
