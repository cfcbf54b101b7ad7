"""A plan's baseline, started at any hour, is the same as those hours of one plain run."""

import random
from datetime import timedelta

import numpy as np
import pytest

from scheduler_service.hydraulics.solving.simulation import replay
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import prepare
from tests.support.sites import MONDAY, VILLAGE, make_site

HOURS = 8


def drives(rng, link, kind, on, off, low, high):
    """Controls and rules that switch a link on and off, in a random mix of manners."""
    controls, rules = [], []
    hours = rng.sample(range(1, 24), 2)
    for state, hour, (side, level) in zip((on, off), hours, (low, high), strict=True):
        action = f"{kind} {link} {'STATUS' if state.isalpha() else 'SETTING'} IS {state}"
        manner = rng.choice(["clock", "timer", "level", "clock rule", "level rule", "window"])
        if manner == "clock":
            controls.append(f"LINK {link} {state} AT CLOCKTIME {hour}:00")
        elif manner == "timer":
            controls.append(f"LINK {link} {state} AT TIME {hour + rng.choice([0, 24])}")
        elif manner == "level":
            controls.append(f"LINK {link} {state} IF NODE Tower {side} {level}")
        else:
            premise = {
                "clock rule": f"SYSTEM CLOCKTIME = {hour}:00",
                "level rule": f"TANK Tower LEVEL {side} {level}",
                "window": f"SYSTEM CLOCKTIME >= {hour}:00\nAND SYSTEM CLOCKTIME < {hour}:45",
            }[manner]
            rules.append(f"RULE {link}{state}\nIF {premise}\nTHEN {action}")
    return controls, rules


def random_sections(rng):
    valve = drives(
        rng, "Spill", "VALVE", rng.choice(["9", "15"]), "CLOSED", ("ABOVE", 3.8), ("BELOW", 3.3)
    )
    pump = drives(
        rng, "B", "PUMP", rng.choice(["OPEN", "0.95"]), "CLOSED", ("BELOW", 3.1), ("ABOVE", 3.9)
    )
    return {
        "JUNCTIONS": VILLAGE["JUNCTIONS"] + "\nWeir 5 0",
        "RESERVOIRS": "Well 5\nRiver 6",
        "TANKS": "Tower 45 3 0 20 18 0",
        "PIPES": VILLAGE["PIPES"] + "\nTail Weir River 100 200 120",
        "VALVES": "Spill Farm Weir 200 FCV 5",
        "STATUS": "B Closed" + rng.choice(["", "\nSpill Closed"]),
        "CONTROLS": "\n".join([*VILLAGE["CONTROLS"].splitlines()[:2], *valve[0], *pump[0]]),
        "RULES": "\n\n".join([*valve[1], *pump[1]]),
        "TIMES": "Duration 48:00\nHydraulic Timestep 0:05\nPattern Timestep 1:00\nRule Timestep 0:01",
    }


@pytest.mark.parametrize("seed", range(40))
def test_a_baseline_continues_the_plain_run(tmp_path, seed):
    rng = random.Random(seed)
    site = make_site(tmp_path, f"[planning]\nhorizon = '{HOURS}h'", **random_sections(rng))
    plain = replay(site.network, site.network.inp)
    for hour in rng.sample(range(48 - HOURS), 3):
        times_s = 3600 * (hour + np.arange(HOURS + 1))
        expected_m = np.interp(times_s, plain.time_s, plain.level_m[:, 0])
        conditions = Conditions(MONDAY + timedelta(hours=hour), levels_m={"Tower": expected_m[0]})
        own = prepare(site, conditions).own_controls
        found_m = np.interp(times_s - times_s[0], own.time_s, own.level_m[:, 0])
        assert found_m == pytest.approx(expected_m, abs=0.03), f"from hour {hour}"
