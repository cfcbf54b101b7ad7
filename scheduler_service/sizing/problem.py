"""One sizing task, complete."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import LinkKind, Network
from scheduler_service.hydraulics.solving.resizing import Size, with_sizes
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.inputs.catalogue import Catalogue
from scheduler_service.sizing.inputs.limits import Limits

Choice = NDArray[np.int64]  # a catalogue option for each sized pipe


@dataclass(frozen=True, eq=False)
class SizingProblem:
    network: Network
    pipes: tuple[str, ...]
    catalogue: Catalogue
    limits: Limits

    @cached_property
    def costs(self) -> Floats:
        """By pipe and option."""
        lengths_m = [self.network.links[pipe].length_m for pipe in self.pipes]
        return np.outer(lengths_m, [option.cost_per_m for option in self.catalogue.options])

    @cached_property
    def diameters_m(self) -> Floats:
        return np.array([option.diameter_m for option in self.catalogue.options])

    @cached_property
    def ratings_m(self) -> Floats:
        """Less the allowance for surge; infinite where there is none."""
        rated = (
            o.rating_m if o.diameter_m and o.rating_m else np.inf for o in self.catalogue.options
        )
        return np.array(list(rated)) - self.limits.surge_m

    @cached_property
    def narrowest_built(self) -> int:
        return int((self.diameters_m == 0).sum())

    @cached_property
    def may_omit(self) -> NDArray[np.bool_]:
        """A check valve, or a pipe that controls switch, cannot be closed for good."""
        links, controlled = self.network.links, self.network.controlled_links
        plain = [
            links[pipe].kind is LinkKind.PIPE and pipe not in controlled for pipe in self.pipes
        ]
        return np.array(plain) & (self.narrowest_built > 0)

    @cached_property
    def lowest(self) -> Choice:
        return np.where(self.may_omit, 0, self.narrowest_built)

    @cached_property
    def sizes(self) -> list[list[Size]]:
        """By pipe and option."""
        own = (self.network.links[pipe].roughness for pipe in self.pipes)
        return [[Size(o.diameter_m, o.roughness or r) for o in self.catalogue.options] for r in own]

    @property
    def widest(self) -> Choice:
        return np.full(len(self.pipes), len(self.diameters_m) - 1)

    def cost(self, choice: Choice) -> float:
        return float(self.costs[np.arange(len(choice)), choice].sum())

    def model(self, choice: Choice) -> InpFile:
        sizes = {p: row[n] for p, row, n in zip(self.pipes, self.sizes, choice, strict=True)}
        return with_sizes(self.network, sizes, dict(zip(self.pipes, self.may_omit, strict=True)))
