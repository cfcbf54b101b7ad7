"""Compare the savings that the daemon reports with the truth of a simulated plant.

python -m benchmarks.savings SITE [--days 7] [--meters levels|flows|power] [--trip] [--state FOLDER]

SITE is a site file, or "village". The plant is the backtest's default, but trips only if asked.
Calibration is off, so the model stays as wrong as it starts.
"""

import argparse
import tempfile
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from benchmarks.backtest import VILLAGE, VILLAGE_SITE
from scheduler_service.planning.results.day_bill import day_span
from scheduler_service.simulation.plant.instruments import Instruments
from scheduler_service.simulation.plant.truth import Mismatch
from scheduler_service.site.load import load_site
from scheduler_service.site.model import Window
from tests.support.accounts import NoFlowMeters, PowerMeters, reported_and_true_savings
from tests.support.sites import MONDAY, make_site

GAUGES = {"levels": NoFlowMeters, "flows": Instruments, "power": PowerMeters}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site")
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--meters", choices=GAUGES, default="flows")
    parser.add_argument("--evaluations", type=int, default=40)
    parser.add_argument("--trip", action="store_true")
    parser.add_argument("--state", help="an empty folder in which to keep the daemon's state")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        is_village = given.site == VILLAGE
        site = make_site(Path(folder), VILLAGE_SITE) if is_village else load_site(Path(given.site))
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
            Mismatch(trip=given.trip),
            GAUGES[given.meters],
            given.evaluations,
        )
    print("Each figure is as reported / true.")
    rows = ([*each.days[::-1], each.total] for each in (reported, true))
    for ours, truth in zip(*rows, strict=True):
        keys = ("cost", "own_cost", "saving", "saving_percent", "followed_share")
        pairs = (f"{key} {getattr(ours, key)} / {getattr(truth, key)}" for key in keys)
        print(ours.period, *pairs, ours.left_out or "", *ours.notes, sep="  ")


if __name__ == "__main__":
    main()
