"""The public Python API."""

import math
from collections.abc import Mapping
from contextlib import closing
from datetime import UTC, datetime

from connectors.errors import InputError, suggest
from connectors.times import to_utc
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.optimiser import WORKER_MODULE
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.planner import plan_site
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import LocalWorkers
from scheduler_service.site.load import load_site
from scheduler_service.site.model import Site
from scheduler_service.site.schema import parse_algorithm

__all__ = ["InputError", "Plan", "Site", "load_site", "make_plan"]


def make_plan(
    site: Site,
    *,
    start: datetime | None = None,
    levels_m: Mapping[str, float] | None = None,
    previous: Plan | None = None,
    algorithm: str | None = None,
    time_limit_s: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> Plan:
    """The cheapest valid plan found, or the nearest one: check `feasible` before acting on it.

    Whatever is left out comes from the site. A `start` without a zone is on the site's clock, and
    the search begins from `previous`. Raises InputError.
    """
    now = datetime.now(UTC)
    try:
        start = to_utc(start, site.zone) if start else site.default_start(now)
        algorithm = algorithm and parse_algorithm(algorithm)
    except ValueError as error:
        raise InputError(str(error)) from None
    for name, level_m in (levels_m or {}).items():
        if name not in site.tanks:
            raise InputError(f"levels_m: there is no tank {name!r}. {suggest(name, site.tanks)}")
        tank = site.network.tanks[name]
        if not tank.is_plausible(level_m):
            raise InputError(
                f"levels_m: {level_m} is outside tank {name}'s range of {tank.floor_m:g} to "
                f"{tank.top_m:g} m. Give the depth of water in metres."
            )
    limits = {"time_limit_s": time_limit_s, "max_evaluations": max_evaluations, "workers": workers}
    for name, limit in limits.items():
        if limit is not None and not 0 < limit < math.inf:
            raise InputError(f"{name} is {limit}. Give a number above 0.")
    if seed < 0:
        raise InputError(f"seed is {seed}. Give 0 or more.")
    conditions = Conditions(start.replace(microsecond=0), levels_m or {}, previous=previous)
    search_options = SearchOptions(
        algorithm=algorithm, time_limit_s=time_limit_s, max_evaluations=max_evaluations, seed=seed
    )
    with closing(LocalWorkers(workers, WORKER_MODULE)) as pool:
        return plan_site(site, conditions, search_options, pool, now).plan
