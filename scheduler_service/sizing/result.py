"""The design document."""

from typing import Literal

from pydantic import BaseModel, Field

StopReason = Literal["proof", "time limit", "evaluation limit", "no improvement", "request"]


class Constraint(BaseModel):
    """A limit at its tightest moment. The margin is negative if it is broken."""

    limit: str
    element: str | None
    time_s: int
    value: float
    bound: float
    margin: float
    unit: str
    message: str


class SizedPipe(BaseModel):
    option: str
    built: bool
    diameter_mm: float
    roughness: float  # in the model's terms
    length_m: float
    cost: float


class Quantity(BaseModel):
    option: str
    diameter_mm: float
    pipes: int
    length_m: float
    cost_per_m: float
    cost: float


class Search(BaseModel):
    algorithm: str
    seed: int
    evaluations: int
    best_after: int  # evaluations
    elapsed_s: float
    stopped_by: StopReason


class Design(BaseModel):
    schema_version: Literal[1] = Field(default=1, serialization_alias="schema")
    network: str
    feasible: bool
    optimal: bool  # proven, for a branched network
    cost: float
    currency: str | None
    violations: list[Constraint]
    diagnosis: list[str]  # why no design was found
    tightest: list[Constraint]
    pipes: dict[str, SizedPipe]
    bill_of_quantities: list[Quantity]
    search: Search

    def to_json(self) -> str:
        return self.model_dump_json(by_alias=True, indent=2)
