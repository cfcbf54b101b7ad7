"""Throw seeded days of upsets at the controller, and count the days on which a promise broke.

python -m benchmarks.upsets [--days 1000] [--first 0] [--jobs 2]
"""

import argparse
import logging
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.support.upsets import bad_day
from tests.support.waterworks import FEEDERS


def run_day(seed: int) -> Counter:
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        try:
            works = bad_day(Path(folder), seed)
        except Exception as error:
            print(f"Seed {seed}: {error!r}"[:1500], flush=True)
            return Counter({"Days with a broken promise": 1})
    return Counter(
        {
            "Upsets": len(works.upsets),
            "Plans": len(works.plans),
            "Days on which a tank ran empty": min(works.lowest_m.values()) < 0.01,
            "Zone-hours without advice": sum(works.steps_unadvised[tank] for tank in FEEDERS) / 12,
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    given, began = parser.parse_args(), time.monotonic()
    totals = Counter({"Days": 0, "Days with a broken promise": 0})
    with ProcessPoolExecutor(given.jobs) as pool:
        for counts in pool.map(run_day, range(given.first, given.first + given.days)):
            totals.update(counts + Counter(Days=1))
            if totals["Days"] % 50 == 0:
                print(dict(totals), file=sys.stderr, flush=True)
    for name, count in totals.items():
        print(f"{name}: {count:,.0f}")
    print(f"Seconds: {time.monotonic() - began:,.0f}")
