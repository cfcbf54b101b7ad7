"""How far wntr's solver agrees with EPANET on one run, as a plan's document holds it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field


class LevelDifference(BaseModel, frozen=True):
    """A tank at the moment when the two solvers are furthest apart."""

    difference_m: float  # wntr's level less EPANET's
    time: datetime
    tolerance_m: float  # up to this, they count as agreeing

    @property
    def agrees(self) -> bool:
        return abs(self.difference_m) <= self.tolerance_m


class CrossCheck(BaseModel, frozen=True):
    outcome: Literal["agrees", "differs", "not_run"]
    reason: str | None = None  # why it was not run
    tanks: dict[str, LevelDifference] = Field(default_factory=dict)
    epanet_energy_kwh: float | None = None
    wntr_energy_kwh: float | None = None
    notes: list[str] = Field(default_factory=list)  # what may cause a difference


def not_run(reason: str) -> CrossCheck:
    return CrossCheck(outcome="not_run", reason=reason)
