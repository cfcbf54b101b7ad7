import math
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler_service.daemon.control.advising.guard import (
    PumpView,
    StationCap,
    TankRules,
    Verdict,
    guard,
)
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.hydraulics.analysis.control_zones import ControlZone

# A and B fill Low, and C lifts from Low to High.
ZONES = [
    ControlZone("Low", ("Low",), ("A", "B"), frozenset()),
    ControlZone("High", ("High",), ("C",), frozenset()),
]
TANKS = {
    "Low": TankRules(0, 0.3, 1, 5, 5.8, 6, 0.2, ("A", "B"), ("C",)),
    "High": TankRules(0, 0.3, 1, 5, 5.8, 6, 0.2, ("C",), ()),
}
OFF, ON = PumpView(planned=False, running=False), PumpView(planned=True, running=True)


def trusted(level_m):
    return Estimate(level_m, None, level_m, level_m)


def decide(low, high=3.0, last=None, caps=(), **pumps):
    levels = {"Low": low if isinstance(low, Estimate) else trusted(low), "High": trusted(high)}
    return guard(ZONES, TANKS, levels, dict.fromkeys("ABC", OFF) | pumps, caps, last or Verdict())


LEVELS = st.one_of(st.just(Estimate(None, "unknown")), st.floats(0, 6).map(trusted))
PUMPS = st.builds(
    PumpView,
    planned=st.none() | st.booleans(),
    **dict.fromkeys(("running", "is_out", "is_on_trial", "may_start", "may_stop"), st.booleans()),
)


@settings(max_examples=500)
@given(low=LEVELS, high=LEVELS, a=PUMPS, b=PUMPS, c=PUMPS, was_low=st.booleans())
def test_the_rules_hold_for_any_state(low, high, a, b, c, was_low):
    levels, pumps = {"Low": low, "High": high}, {"A": a, "B": b, "C": c}
    last = Verdict(raising=frozenset(["Low"] * was_low))
    advice = guard(ZONES, TANKS, levels, pumps, [], last).advice
    for zone in ZONES:
        level_m = levels[zone.name].level_m
        for name in zone.pumps:
            pump, on = pumps[name], advice[name]
            if pump.is_out:
                assert on is False
            elif level_m is None or pump.planned is None:
                assert on is None
            elif level_m <= 0.3 or level_m >= 5.8:
                assert on is (level_m <= 0.3)
            elif level_m < 1:
                assert on is (pump.running or pump.may_start)
            elif level_m > 5:
                assert on is (pump.running and not pump.may_stop)
            else:
                assert on is pump.running or (pump.may_start if on else pump.may_stop)


def test_inside_the_band_the_plan_is_followed():
    verdict = decide(3, A=ON)
    assert (verdict.advice, verdict.held) == ({"A": True, "B": False, "C": False}, set())


def test_a_low_tank_is_filled_until_it_is_well_inside():
    first = decide(0.99)
    assert [decide(m, last=first).advice["A"] for m in (1.1, 1.25)] == [True, False]
    assert decide(1.1).advice["A"] is False


def test_a_station_cap_outranks_even_an_empty_tank():
    for cap in (StationCap(("A", "B"), most_running=1), StationCap(("A", "B"), math.inf, 50)):
        pumps = {"A": PumpView(False, False, kw=30), "B": PumpView(True, True, kw=30)}
        assert decide(0.1, caps=[cap], **pumps).advice == {"A": False, "B": True, "C": False}


def test_a_pump_stops_drawing_on_an_emptying_tank_only_if_its_own_can_wait():
    assert [decide(0.4, high_m, C=ON).advice["C"] for high_m in (4, 1.5)] == [False, True]
    assert decide(0.95, 4, C=ON).advice["C"] is True


def test_an_estimate_is_used_until_the_tank_could_be_empty_and_then_not_again():
    assert decide(Estimate(2, "is stale", 1, 2.2)).advice["A"] is False
    blind = decide(Estimate(2, "is stale", 0.2, 2.4))
    assert (blind.advice, blind.blind) == ({"A": None, "B": None, "C": False}, {"Low"})
    assert decide(Estimate(3, "is stale", 1, 3.5), last=blind).advice["A"] is None
    assert decide(3, last=blind).advice["A"] is False


def test_a_zone_with_one_tank_too_low_and_one_too_high_is_handed_back():
    zone, rules = ControlZone("Low", ("Low", "High"), ("A", "B"), frozenset()), TANKS["Low"]
    levels = {"Low": trusted(0.8), "High": trusted(5.4)}
    verdict = guard(
        [zone], dict.fromkeys(levels, rules), levels, dict.fromkeys("ABC", OFF), [], Verdict()
    )
    assert (verdict.advice["A"], verdict.blind) == (None, set())


@settings(max_examples=500)
@given(level_m=st.floats(0, 6), pump=PUMPS, forced=st.booleans(), was_rescued=st.booleans())
def test_an_operator_is_obeyed_unless_a_tank_is_at_stake(level_m, pump, forced, was_rescued):
    last = Verdict(rescued=frozenset(["Low"] * was_rescued))
    is_on = decide(level_m, last=last, A=replace(pump, forced=forced)).advice["A"]
    if pump.is_out or level_m >= 5.8 or (was_rescued and level_m > 5):
        assert is_on is False
    elif level_m <= 0.3 or (was_rescued and level_m < 1):
        assert is_on is True
    else:
        assert is_on is forced


def test_a_forced_pump_keeps_to_its_station_and_is_released_when_its_level_is_lost():
    forced = replace(OFF, forced=True)
    advice = decide(3, caps=[StationCap(("A", "B"), 1)], A=ON, B=forced).advice
    assert (advice["A"], advice["B"]) == (False, True)
    assert decide(Estimate(None, "unknown"), A=forced).advice["A"] is None
