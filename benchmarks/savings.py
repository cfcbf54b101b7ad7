"""Compare the savings that the daemon reports with the truth of a simulated plant.

python -m benchmarks.savings NETWORK [--days 5] [--seed 0] [--trip] [--exact] [--state FOLDER]

The plant is the backtest's default, but trips only if asked. Calibration is off, so the model stays
as wrong as it starts. The plant has every meter; its days are then worked out again with fewer.
"""

import argparse
import tempfile
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from benchmarks.backtest import CASES, VILLAGE, print_table, write_site
from scheduler_service.daemon.jobs.savings.account import SavingsRequest, account_for_day
from scheduler_service.planning.results.day_bill import day_span
from scheduler_service.planning.results.savings import Savings, sum_up
from scheduler_service.search.workers import InlineWorkers
from scheduler_service.simulation.plant.truth import Mismatch
from scheduler_service.site.load import load_site
from scheduler_service.site.model import Window
from tests.support.accounts import PowerMeters, reported_and_true_savings
from tests.support.sites import MONDAY

EXACT = Mismatch(0, 0, 0, 0, 0, 0, drop_outs=False, burst=False, gauge_failure=None)


def without_power(requests: list[SavingsRequest], with_flows: bool) -> Savings:
    days, midnight = [], None
    for request in requests:
        log = request.log.model_copy(update={"power": {}})
        flows = request.by_area_m3s if with_flows else {}
        day, midnight = account_for_day(
            replace(request, log=log, by_area_m3s=flows, before=midnight)
        )
        days.append(day)
    return sum_up(days, requests[0].site.currency)


def cells(reported: Savings, true: Savings) -> dict[str, str]:
    """Over the days that count in both."""
    truths = {day.period: day for day in true.days if not day.left_out}
    pairs = [(d, truths[d.period]) for d in reported.days if not d.left_out and d.period in truths]
    if not pairs:
        return {"Days": "0"}
    (bill, own), (true_bill, true_own) = (
        (sum(day.cost for day in days), sum(day.own_cost for day in days))
        for days in zip(*pairs, strict=True)
    )
    worst = max((ours.saving_percent - truth.saving_percent for ours, truth in pairs), key=abs)
    return {
        "Days": f"{len(pairs)} of {len(true.days)}",
        "Bill's error": f"{bill / true_bill - 1:+.1%}",
        "Saving, reported": f"{own - bill:.1f} ({1 - bill / own:.1%})",
        "Saving, true": f"{true_own - true_bill:.1f} ({1 - true_bill / true_own:.1%})",
        "Worst day, points": f"{worst:+.1f}",
    }


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=[VILLAGE, *CASES])
    parser.add_argument("--days", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--evaluations", type=int, default=20, help="for each plan")
    parser.add_argument("--trip", action="store_true")
    parser.add_argument("--exact", action="store_true", help="the plant is just as its model")
    parser.add_argument("--state", help="an empty folder in which to keep the daemon's state")
    return parser.parse_args()


def main(given: argparse.Namespace) -> None:
    requests: list[SavingsRequest] = []

    class KeepsRequests(InlineWorkers):
        def submit(self, job, request):
            requests.append(request)
            return super().submit(job, request)

    with tempfile.TemporaryDirectory() as folder:
        site = load_site(write_site(Path(folder), given.network))
        service = {"state_dir": given.state or folder, "replan_every_s": 6 * 3600}
        site = replace(
            site,
            service=site.service.model_copy(update=service),
            calibration=site.calibration.model_copy(update={"automatic": False}),
        )
        start = day_span(MONDAY.date(), site.zone).start
        reported, true = reported_and_true_savings(
            site,
            Window(start, start + timedelta(days=given.days)),
            replace(EXACT if given.exact else Mismatch(), trip=given.trip),
            PowerMeters,
            given.evaluations,
            given.seed,
            KeepsRequests,
        )
    print("Each figure is as reported / true.")
    rows = ([*each.days[::-1], each.total] for each in (reported, true))
    for ours, truth in zip(*rows, strict=True):
        keys = ("cost", "own_cost", "saving", "saving_percent", "followed_share")
        pairs = (f"{key} {getattr(ours, key)} / {getattr(truth, key)}" for key in keys)
        print(ours.period, *pairs, ours.left_out or "", *ours.notes, sep="  ")
    if requests:
        accounts = {
            "levels": without_power(requests, with_flows=False),
            "and flows": without_power(requests, with_flows=True),
            "and power": reported,
        }
        print_table([{"Meters": name} | cells(each, true) for name, each in accounts.items()])


if __name__ == "__main__":
    main(parse_arguments())
