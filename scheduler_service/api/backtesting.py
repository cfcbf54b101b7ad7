"""`backtest`, and the comparison that it returns."""

import logging
from contextlib import closing
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Literal, get_args

from connectors.errors import InputError, parsed
from scheduler_service.api.arguments import check_known, check_range, check_search, moment
from scheduler_service.api.input_tables import TableOrPath, table_source
from scheduler_service.api.results import Result, attached, chosen_table
from scheduler_service.api.sites import SiteOrModel, site_of
from scheduler_service.hydraulics.solving.simulation import History
from scheduler_service.planning.optimiser import WORKER_MODULE
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import inline_or_local
from scheduler_service.simulation.backtest import extent
from scheduler_service.simulation.backtest.recorded import read_recorded_demand
from scheduler_service.simulation.backtest.run import BacktestOptions, run_backtest
from scheduler_service.simulation.plant.faults import GaugeFailure
from scheduler_service.simulation.plant.truth import Mismatch
from scheduler_service.simulation.scoring import result as document
from scheduler_service.site.model import Site, Window
from scheduler_service.site.schema import parse_algorithm

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# The simulated service logs its alarms. They are shown only to a caller who has set up logging.
logging.getLogger("scheduler_service").addHandler(logging.NullHandler())


class Backtest(Result, document.Backtest):
    """The service beside the own controls, on a simulated plant: check `safe` before `saving`."""

    _site: Site | None = None
    _runs: dict[str, History] | None = None

    def table(
        self, name: Literal["accounts", "days", "levels"] = "accounts", *, local: bool = False
    ) -> "pd.DataFrame":
        """In SI and UTC, or with `local` in the model's units and on the site's clock."""
        from scheduler_service.api.tables import backtest_tables

        site, runs = attached(self._site), attached(self._runs)
        return chosen_table(name, backtest_tables(self, site, runs, local))

    def plot(self, *, local: bool = False) -> "Figure":
        """Pumping power and tank levels, with the service's advice and without."""
        from scheduler_service.api.plots import plot_backtest

        return plot_backtest(self, attached(self._site), attached(self._runs), local)


def backtest(
    site: SiteOrModel,
    *,
    days: float = 7,
    start: datetime | str | None = None,
    demand: "TableOrPath | None" = None,
    demand_error: float = Mismatch.demand_error,
    roughness_error: float = Mismatch.roughness_error,
    demand_bias: float = Mismatch.demand_bias,
    pump_wear: float = Mismatch.pump_wear,
    tank_area_error: float = Mismatch.tank_area_error,
    gauge_fault: GaugeFailure | None = Mismatch.gauge_failure,
    gauge_fault_hours: float = Mismatch.gauge_fault_h,
    noise: bool = True,
    trip: bool = True,
    burst: bool = True,
    backstop: bool = True,
    mapped_meters: bool = False,
    calibration: bool = True,
    foresight: bool = False,
    algorithm: str | None = None,
    time_limit_s: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    workers: int = 1,
) -> Backtest:
    """Run the service against a simulated plant, beside that plant on its own controls.

    The arguments are the options of the `backtest` command, with shares as fractions: 0.1 is 10%.
    `time_limit_s` is for the whole run, and `max_evaluations` for each plan. Raises InputError.
    """
    check_search(time_limit_s, max_evaluations, seed, workers)
    check_range("days", days, extent.FEWEST_DAYS, extent.MOST_DAYS)
    check_range("gauge_fault_hours", gauge_fault_hours, 0, 24 * extent.MOST_DAYS)
    if gauge_fault is not None:
        check_known("gauge_fault", "fault", gauge_fault, get_args(GaugeFailure))
    shares = {
        "demand_error": demand_error,
        "roughness_error": roughness_error,
        "demand_bias": demand_bias,
        "pump_wear": pump_wear,
        "tank_area_error": tank_area_error,
    }
    for name, share in shares.items():
        least = -extent.MOST_SHARE if name == "demand_bias" else 0
        check_range(name, share, least, extent.MOST_SHARE)
    site, notes = site_of(site), list[str]()
    source = None if demand is None else table_source("demand", demand, "time")
    recorded = read_recorded_demand(site, source, notes.append) if source else []
    now = datetime.now(UTC)
    first = site.default_start(now) if start is None else moment("start", start, site.zone)
    try:
        span = Window(*extent.choose_span(first, start is not None, days, recorded))
    except ValueError as error:
        raise InputError(f"{source}: {error}. Choose start and days within that.") from None
    options = BacktestOptions(
        span=span,
        mismatch=Mismatch(
            noise=float(noise),
            drop_outs=noise,
            trip=trip,
            burst=burst,
            gauge_failure=gauge_fault,
            gauge_fault_h=gauge_fault_hours,
            **shares,
        ),
        search_options=SearchOptions(
            algorithm=parsed("algorithm", parse_algorithm, algorithm) if algorithm else None,
            time_limit_s=time_limit_s
            or extent.usual_time_limit_s(days, max_evaluations, foresight),
            max_evaluations=max_evaluations,
            seed=seed,
        ),
        recorded=recorded,
        is_strict=time_limit_s is not None,
        calibrates=calibration,
        with_foresight=foresight,
        has_backstop=backstop,
        mapped_meters_only=mapped_meters,
    )
    with closing(inline_or_local(workers, WORKER_MODULE)) as pool:
        done = run_backtest(site, options, pool)
    result = done.result.model_copy(update={"warnings": [*notes, *done.result.warnings]})
    runs = {"advised": done.advised, "baseline": done.baseline}
    return Backtest._of(result, _site=site, _runs=runs)
