"""The guard's rules for speeds and valves, and the layout that they rest on."""

from hypothesis import given
from hypothesis import strategies as st

from scheduler_service.daemon.control.advising.guard import (
    PumpView,
    StationCap,
    TankRules,
    Verdict,
    guard,
)
from scheduler_service.daemon.control.advising.guard_valves import ValveView, guard_valves
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.hydraulics.analysis.control_zones import ControlZone
from scheduler_service.hydraulics.analysis.supply import ValveReach, trace_supply, trace_valve
from tests.support.sites import VILLAGE, make_site

STATES = st.sampled_from([None, "open", "closed"])
TANK = st.sampled_from([frozenset(), frozenset("T")])


@given(
    valve=st.builds(
        ValveView,
        zone=st.just("T"),
        reach=st.builds(
            ValveReach,
            st.just(("T",)),
            st.sampled_from([(), ("T",)]),
            st.sampled_from([(), ("A",)]),
        ),
        planned=STATES,
        state=STATES,
        outage=STATES,
        may_switch=st.booleans(),
        bypass_of=st.sampled_from([(), ("A",)]),
    ),
    pump=st.builds(PumpView, st.booleans(), st.booleans()),
    is_on=st.booleans(),
    outside=st.sampled_from(["raising", "lowering"]),
    tanks=TANK,
    urgent=TANK,
    handed_back=st.sampled_from([{}, {"T": "why"}]),
)
def test_a_valve_keeps_its_rules(valve, pump, is_on, outside, tanks, urgent, handed_back):
    verdict = Verdict({"A": is_on}, handed_back=handed_back, urgent=urgent, **{outside: tanks})
    advice = guard_valves({"V": valve}, {"A": pump}, verdict)["V"]
    is_needed, may_move = is_on and valve.reach.only_way_of, valve.may_switch or urgent
    if valve.outage:
        assert advice == valve.outage
    elif handed_back or valve.planned is None:
        assert advice is None
    elif valve.bypass_of:
        assert advice == ("closed" if is_on else "open")
    elif (is_needed and (valve.planned == "open" or not pump.planned)) or (
        verdict.raising and may_move
    ):
        assert advice == "open"
    elif verdict.lowering and valve.reach.shuts_off and may_move and not is_needed:
        assert advice == "closed"
    else:
        assert advice in (valve.planned, valve.state if tanks else valve.planned)


def decide(level_m, pump, most_kw=100):
    tanks = {"T": TankRules(0, 0.3, 1, 5, 5.8, 6, 0.2, ("A",), ())}
    zones = [ControlZone("T", ("T",), ("A",), frozenset())]
    levels = {"T": Estimate(level_m, lowest_m=level_m, highest_m=level_m)}
    return guard(zones, tanks, levels, {"A": pump}, [StationCap(("A",), 1, most_kw)], Verdict())


def test_a_slow_pump_goes_to_its_top_speed_for_a_low_tank_unless_a_cap_forbids():
    slow = PumpView(True, True, kw=20, top_speed=1.0, planned_speed=0.8, top_kw=40)
    assert decide(3, slow).speeds == {"A": 0.8}
    assert decide(0.9, slow).speeds == {"A": 1.0}
    assert decide(0.9, slow, most_kw=30).speeds == {"A": 0.8}


def test_a_pump_held_on_runs_at_its_top_speed_and_one_that_is_shut_in_is_not_started():
    assert decide(3, PumpView(False, True, may_stop=False, top_speed=0.9)).speeds == {"A": 0.9}
    assert decide(0.9, PumpView(False, False, is_shut_in=True)).advice == {"A": False}


def reach(folder, valve, **sections):
    network = make_site(folder, f"[valves.{valve}]", **sections).network
    return trace_valve(network, trace_supply(network), valve)


def test_an_inlet_is_told_from_an_outlet_and_from_a_floating_tanks_only_pipe(tmp_path):
    assert reach(tmp_path, "Rise") == ValveReach(("Tower",), ("Tower",), ("A", "B"))
    assert reach(tmp_path, "Feed") == ValveReach((), (), ())
    floating = VILLAGE["PIPES"].replace("Feed Tower", "Feed Out")
    assert reach(tmp_path, "Rise", PIPES=floating) == ValveReach(("Tower",), (), ("A", "B"))
