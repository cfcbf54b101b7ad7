"""Plan with and without a demand charge in view, and bill both plans with it.

python -m benchmarks.demand_charge
"""

import tempfile
from contextlib import closing
from pathlib import Path

from benchmarks import data
from benchmarks.cases import write_case
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.optimiser import WORKER_MODULE
from scheduler_service.planning.planner import plan_site
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import LocalWorkers
from scheduler_service.site.load import load_site

EXAMPLE = data.EXAMPLE / "site.toml"
PRICE_PER_KW = 10.0
_UNSEEN = 1e-9  # the peak is reported, but does not steer the search


def main() -> None:
    print("| Case | Demand charge | Peak, kW | Energy cost | Whole bill |\n|---|---|--:|--:|--:|")
    with (
        closing(LocalWorkers(None, WORKER_MODULE)) as pool,
        tempfile.TemporaryDirectory() as folder,
    ):
        cases = {"example": EXAMPLE} | {
            n: write_case(n, Path(folder)) for n in ("van_zyl", "ctown")
        }
        for name, path in cases.items():
            for label, price in (("ignored", _UNSEEN), ("planned for", PRICE_PER_KW)):
                tariff = Path(folder, "tariff.toml")
                bands = EXAMPLE.with_name("tariff.toml").read_text()
                tariff.write_text(f"{bands}\n[[demand_charges]]\nprice_per_kw = {price}\n")
                site = load_site(path, tariff=tariff)
                start = load_site(cases["ctown"]).planning.start
                search_options = SearchOptions(time_limit_s=20, prices_margin=False)
                plan = plan_site(
                    site, Conditions(site.planning.start or start), search_options, pool, start
                ).plan
                peak_kw = plan.meters["site"].demand_charges[0].peak_kw
                bill = (
                    f"{plan.cost.energy + PRICE_PER_KW * peak_kw:,.0f}"
                    if plan.feasible
                    else "none valid"
                )
                print(
                    f"| {name} | {label} | {peak_kw:,.0f} | {plan.cost.energy:,.0f} | {bill} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
