"""Seeded days on which one upset follows another."""

import random
from contextlib import closing
from datetime import timedelta

from tariffs.price_list import PriceList
from tariffs.prices import Price
from tests.support.waterworks import FEEDERS, HOUR, MINUTE, Waterworks

_WRONG_FLOW_UNITS = (1e-3, 3.6, 15.85, 0.0864)  # m³/s, m³/h, gpm, ML/d


def _gauge_fault(works, rng):
    tank, failure = rng.choice(list(FEEDERS)), rng.choice(["stuck", "full-scale", "dead", "offset"])
    # An offset shows only as a step between two good readings.
    is_settled = works.now > works.upset_until[tank] + 30 * MINUTE
    if failure != "offset" or (is_settled and ("level_in_doubt", tank) not in works.alarms):
        offset_m = rng.choice([-2, -0.2, 0.2, 2])
        if not works.gauge_faults[tank] or works.gauge_faults[tank][-1].window.end < works.now:
            works.fail_gauge(tank, failure, rng.uniform(0.5, 12) * HOUR, offset_m)


def _forecast(works, rng):
    if rng.random() < 0.6:
        works.forecast(rng.choice(_WRONG_FLOW_UNITS), is_wrong=True)
    else:
        works.forecast(rng.uniform(0.5, 1.6))


def _prices(works, rng):
    factor = rng.choice([1, 1, 100, 1000])
    hours = [works.now + n * HOUR for n in range(25)]
    per_kwh = [factor * rng.uniform(0.08, 0.3) for _ in range(24)]
    if factor == 1:
        per_kwh[rng.randrange(24)], per_kwh[rng.randrange(24)] = -0.5, 9.0
    prices = tuple(map(Price, hours, hours[1:], per_kwh))
    works.tell(PriceList("in/prices", prices))
    works.wrong_inputs["prices"] = hours[-1] if factor > 1 else works.now


def _burst(works, rng):
    tank = rng.choice(list(FEEDERS))
    flow_m3s = rng.uniform(0.3, 2) * {"Tower": 0.03, "Hill": 0.01}[tank]
    works.burst(tank, flow_m3s, rng.uniform(1, 10) * HOUR)


def _trip(works, rng):
    works.trip(rng.choice("ABC"), rng.uniform(0.5, 12) * HOUR)


def _outage(works, rng):
    works.outage(rng.choice("ABC"), rng.uniform(0.5, 16) * HOUR, rng.choice([0, 0.4, 3]) * HOUR)


def _reload(works, rng):
    tank, pump = rng.choice(list(FEEDERS)), rng.choice("ABC")
    settings = rng.choice(
        [
            {f"tanks.{tank}.min_level": rng.choice([1, 2.5, 4]), f"tanks.{tank}.max_level": 5.5},
            {f"tanks.{tank}.min_level": 1, f"tanks.{tank}.max_level": rng.choice([3, 4.5])},
            {"pumps.'*'.max_starts": rng.choice([1, 2, 6])},
            {"planning.step": rng.choice(["'30min'", "'1h'", "'2h'"])},
            {"planning.demand_margin": rng.choice(["'0%'", "'10%'", "'60%'"])},
        ]
    )
    names = {pump: f"{pump}{rng.randrange(100)}"} if rng.random() < 0.25 else {}
    works.reload(settings, rng.random() < 0.3, **names)


def _restart(works, rng):
    works.restart(rng.choice([0, 0.25, 1, 5]) * HOUR)


def _searches(works, rng):
    if rng.random() < 0.5:
        works.fail_searches(rng.uniform(0.2, 8) * HOUR)
    else:
        works.search_delay = rng.choice([5, 20]) * MINUTE


UPSETS = (
    _gauge_fault,
    _gauge_fault,
    _forecast,
    _prices,
    _burst,
    _trip,
    _outage,
    _reload,
    _restart,
    _searches,
)


def bad_day(folder, seed):
    """Run a day with about five upsets. A broken promise raises AssertionError."""
    rng = random.Random(seed)
    works = Waterworks(
        folder,
        {"service.replan_every": "'3h'", "planning.verify_step": "'1h'"},
        evaluations=rng.choice([2, 20, 40]),
        noise=rng.choice([0.0, 1.0]),
        days=2,
        seed=seed,
    )
    with closing(works):
        end, works.upsets = works.now + timedelta(days=1), []
        works.run(rng.randint(3, 48) * 5 * MINUTE)
        while works.now < end:
            (upset := rng.choice(UPSETS))(works, rng)
            works.upsets.append((str(works.now), upset.__name__))
            works.run(min(rng.expovariate(1 / 4.5) * HOUR, end - works.now))
    return works
