"""`design`, and the pipe sizes that it returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from connectors.errors import parsed
from connectors.text import parse_code_page
from scheduler_service.api.arguments import check_range, check_search
from scheduler_service.api.input_tables import TableOrPath, table_source
from scheduler_service.api.results import Result, attached, chosen_table, write_model
from scheduler_service.api.sites import SiteOrModel
from scheduler_service.api.wntr_edits import with_sizes
from scheduler_service.api.wntr_models import FilePath, network_of
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.model.reader import parse_network
from scheduler_service.site.model import Site
from scheduler_service.sizing import designer
from scheduler_service.sizing import result as document
from scheduler_service.sizing.brief import Brief, pose
from scheduler_service.sizing.optimiser.search import SizingOptions, parse_algorithm

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from wntr.network import WaterNetworkModel


class Design(Result, document.Design):
    """A size for each pipe, with what a fresh EPANET run showed: check `feasible` first."""

    _network: Network | None = None
    _sized: InpFile | None = None
    _notes: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        """On how the catalogue and the limits were read."""
        return list(self._notes)

    def table(
        self, name: Literal["pipes", "quantities", "limits"] = "pipes", *, local: bool = False
    ) -> "pd.DataFrame":
        """In SI, or with `local` in the model's units."""
        from scheduler_service.api.tables import design_tables

        units = attached(self._network).units if local else None
        return chosen_table(name, design_tables(self, units))

    def plot(self) -> "Figure":
        """A map with each pipe drawn by its size."""
        from scheduler_service.api.plots import plot_design

        return plot_design(self, attached(self._network))

    def apply_to(self, model: "WaterNetworkModel") -> "WaterNetworkModel":
        """A copy of the model with these pipes. One that is not built is closed."""
        sized = parse_network(attached(self._sized))
        return with_sizes(model, attached(self._network), sized, self.pipes)

    def to_inp(self, path: FilePath) -> None:
        """Write the sized model. It does not need wntr."""
        write_model(path, attached(self._sized))


def design(
    model: SiteOrModel,
    catalogue: TableOrPath,
    *,
    min_pressure_m: float | None = None,
    max_pressure_m: float | None = None,
    limits: "TableOrPath | None" = None,
    pipes: Sequence[str] | None = None,
    min_velocity_m_s: float | None = None,
    max_velocity_m_s: float | None = None,
    surge_m: float | None = None,
    telescopic: bool = False,
    encoding: str | None = None,
    algorithm: str = "auto",
    time_limit_s: float = SizingOptions.time_limit_s,
    max_evaluations: int | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> Design:
    """The cheapest diameters found that keep every limit, or else the nearest design.

    `catalogue` has columns like diameter_mm and cost_per_m, and `limits` like node and
    min_pressure_m. Of a site only the model is used. Raises InputError.
    """
    check_search(time_limit_s, max_evaluations, seed, workers)
    amounts = {
        "min_pressure_m": min_pressure_m,
        "max_pressure_m": max_pressure_m,
        "min_velocity_m_s": min_velocity_m_s,
        "max_velocity_m_s": max_velocity_m_s,
        "surge_m": surge_m,
    }
    for name, amount in amounts.items():
        if amount is not None:
            check_range(name, amount, 0)
    options = SizingOptions(
        algorithm=parsed("algorithm", parse_algorithm, algorithm),
        time_limit_s=time_limit_s,
        max_evaluations=max_evaluations,
        seed=seed,
        workers=workers,
    )
    code_page = encoding and parsed("encoding", parse_code_page, encoding)
    network = model.network if isinstance(model, Site) else network_of(model, code_page)
    brief = Brief(
        catalogue=table_source("catalogue", catalogue, "name"),
        limits=None if limits is None else table_source("limits", limits, "node"),
        pipes=None if pipes is None else [pipes] if isinstance(pipes, str) else [*map(str, pipes)],
        telescopic=telescopic,
        **amounts,
    )
    problem, notes = pose(network, brief)
    done = designer.design(problem, options)
    return Design._of(done.design, _network=network, _sized=done.model, _notes=tuple(notes))
