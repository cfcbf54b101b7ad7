from scheduler_service.hydraulics.analysis.control_zones import study_layout
from tests.support.sites import VILLAGE, make_site

HILL = {
    "JUNCTIONS": f"{VILLAGE['JUNCTIONS']}\nMid 20 0\nUp 30 0\nSpill 10 0",
    "TANKS": f"{VILLAGE['TANKS']}\nHill 90 2 0 4 8 0",
    "PUMPS": f"{VILLAGE['PUMPS']}\nC Farm Mid HEAD lift\nD Mid Up HEAD lift",
    "PIPES": f"{VILLAGE['PIPES']}\nTop Up Hill 500 150 120 0 Open\nBack Spill Farm 500 100 120 0 Open",
}


def test_pumps_in_series_feed_the_tank_at_their_end_and_not_one_behind_a_prv(tmp_path):
    layout = study_layout(make_site(tmp_path, VALVES="V Up Spill 100 PRV 20 0", **HILL).network)
    assert layout.supply.feeds["A"] == ("Tower",)
    assert (layout.supply.feeds["C"], layout.supply.draws["C"]) == (("Hill",), ("Tower",))
    assert [(z.tanks, z.pumps) for z in layout.zones] == [
        (("Tower",), ("A", "B")),
        (("Hill",), ("C", "D")),
    ]


def test_a_valve_that_is_a_tanks_only_inlet_is_told_from_an_emergency_one(tmp_path):
    controls = "LINK {0} OPEN IF NODE Tower BELOW 0.5\nLINK {0} CLOSED IF NODE Tower ABOVE 5"
    only = make_site(tmp_path, CONTROLS=controls.format("Rise"))
    assert study_layout(only.network).inlet_valves == {"Tower": ("Rise", 0.5)}
    pipes = f"{VILLAGE['PIPES']}\nSpare Out Tower 1500 100 120 0 Closed"
    spare = make_site(tmp_path, CONTROLS=controls.format("Spare"), PIPES=pipes)
    assert study_layout(spare.network).inlet_valves == {}
