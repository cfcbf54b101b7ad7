"""`make_plan`, and the plan that it returns."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Literal

from connectors.errors import InputError, list_some, parsed
from scheduler_service.api import plan_inputs
from scheduler_service.api.arguments import check_search, moment
from scheduler_service.api.plan_inputs import Demand, Outages, Values
from scheduler_service.api.results import Result, attached, chosen_table, write_model
from scheduler_service.api.sites import SiteOrModel, site_of
from scheduler_service.api.wntr_models import FilePath, from_wntr, to_wntr
from scheduler_service.hydraulics.editing import controls
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.planning import plan as document
from scheduler_service.planning.formulation.billing import BillingNews
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.planning.optimiser import WORKER_MODULE
from scheduler_service.planning.planner import plan_site
from scheduler_service.planning.results.cross_check import cross_check as replay_in_wntr
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import LocalWorkers
from scheduler_service.site.model import Site
from scheduler_service.site.schema import parse_algorithm

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from wntr.network import WaterNetworkModel

_CURE = "Call for_site(site) on it first"


class Plan(Result, document.Plan):
    """A pump schedule with what its replay in EPANET showed. Times are UTC."""

    _site: Site | None = None
    _conditions: Conditions | None = None

    def table(
        self,
        name: Literal["steps", "runs", "pumps", "violations"] = "steps",
        *,
        local: bool = False,
    ) -> "pd.DataFrame":
        """In SI and UTC, or with `local` in the model's units and on the site's clock."""
        from scheduler_service.api.tables import plan_tables

        return chosen_table(name, plan_tables(self, attached(self._site, _CURE) if local else None))

    def plot(self, *, local: bool = False) -> "Figure":
        """Prices, pump runs, valve states and tank levels."""
        from scheduler_service.api.plots import plot_plan

        return plot_plan(self, attached(self._site, _CURE) if local else None)

    def apply_to(self, model: "WaterNetworkModel") -> "WaterNetworkModel":
        """A copy of the model that runs this plan, from the plan's start, levels and demand."""
        network = from_wntr(model, attached(self._site, _CURE).network.units.flow)
        return to_wntr(self._scheduled(network), model)

    def to_inp(self, path: FilePath) -> None:
        """Write the site's model with this plan as its controls. It does not need wntr."""
        write_model(path, self._scheduled(attached(self._site, _CURE).network))

    def for_site(self, site: SiteOrModel) -> "Plan":
        """Join a plan that was read from JSON to its site. Demand follows the model's patterns."""
        site = site_of(site)
        self._check_fits(site.network)
        horizon_s = round((self.expires_at - self.start).total_seconds())
        grid = site.planning.model_copy(update={"horizon_s": horizon_s, "step_s": self.step_s})
        levels_m = {name: tank.level_m[0] for name, tank in self.tanks.items()}
        return Plan._of(
            self, _site=replace(site, planning=grid), _conditions=Conditions(self.start, levels_m)
        )

    def _check_fits(self, network: Network) -> None:
        odd = (self.pumps.keys() ^ network.pumps.keys()) | (
            self.tanks.keys() ^ network.tanks.keys()
        )
        odd |= self.valves.keys() - network.links.keys()
        if odd := odd | (self.sources.keys() - set(network.reservoirs)):
            raise InputError(
                f"{network.inp.path}: differs from the plan in {list_some(sorted(odd))}. Give a "
                "model with the plan's pumps, valves, tanks and sources."
            )

    def _scheduled(self, network: Network) -> InpFile:
        self._check_fits(network)
        site = attached(self._site, _CURE)
        site = replace(
            site,
            network=network.equipped_like(site.network),
            clock=replace(site.clock, start_clock_s=network.times.start_clock_s),
            # Only the staged model is wanted, so neither prices nor pressures may stand in its way.
            fallback_price=0.0,
            min_pressure_m={},
            max_pressure_m={},
        )
        settings = {
            name: [controls.pump_setting(self.speed_at(name, t)) for t in self.step_starts]
            for name, pump in self.pumps.items()
            if pump.scheduled
        }
        for name, valve in self.valves.items():
            if valve.scheduled:
                settings[name] = [controls.valve_setting(state) for state in valve.states]
        switches = {
            link: {n * self.step_s: to for n, to in enumerate(each) if not n or to != each[n - 1]}
            for link, each in settings.items()
        }
        model = prepare(site, attached(self._conditions)).own_model
        model = controls.impose_switches(controls.release_links(model, switches), switches)
        if self.feasible:
            return model
        warning = "NOT FEASIBLE: this schedule breaks the site's limits."
        return model.with_lines("TITLE", [warning, *model.lines("TITLE")])


def make_plan(
    site: SiteOrModel,
    *,
    start: datetime | str | None = None,
    levels_m: Mapping[str, float] | None = None,
    demand_m3s: "Demand | None" = None,
    demand_factor: "Demand | None" = None,
    prices_per_kwh: "Values | None" = None,
    outages: Outages | None = None,
    previous: Plan | None = None,
    cross_check: bool = False,
    algorithm: str | None = None,
    time_limit_s: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> Plan:
    """The cheapest valid plan found, or the nearest one: check `feasible` before acting on it.

    Whatever is left out comes from the site. A `start` without a zone is on the site's clock; the
    times of demand, prices and outages need one. The search begins from `previous`, and
    `cross_check` replays the plan in wntr's own solver. Raises InputError.
    """
    check_search(time_limit_s, max_evaluations, seed, workers)
    site, now = site_of(site), datetime.now(UTC)
    start = site.default_start(now) if start is None else moment("start", start, site.zone)
    forecasts = plan_inputs.forecasts(site, start, demand_m3s, demand_factor)
    prices = None if prices_per_kwh is None else plan_inputs.price_list(site, start, prices_per_kwh)
    of_pumps, of_valves = plan_inputs.outage_windows(site, outages or {})
    conditions = Conditions(
        start,
        plan_inputs.checked_levels(site, {} if levels_m is None else levels_m),
        outages=of_pumps,
        valve_outages=of_valves,
        forecasts=forecasts,
        billing=BillingNews(live=prices),
        warnings=[
            *plan_inputs.demand_doubts(site, forecasts),
            *plan_inputs.idle_outages(site, start, of_pumps, of_valves),
        ],
    )
    options = SearchOptions(
        algorithm=parsed("algorithm", parse_algorithm, algorithm) if algorithm else None,
        time_limit_s=time_limit_s,
        max_evaluations=max_evaluations,
        seed=seed,
    )
    with closing(LocalWorkers(workers, WORKER_MODULE)) as pool:
        planned = plan_site(site, replace(conditions, previous=previous), options, pool, now)
    plan = planned.plan
    if cross_check:
        checked = replay_in_wntr(site.network, planned.model, start)
        plan = plan.model_copy(update={"cross_check": checked})
    return Plan._of(plan, _site=site, _conditions=conditions)
