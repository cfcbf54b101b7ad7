import pytest

from scheduler_service.hydraulics.solving.simulation import replay
from scheduler_service.planning.formulation.problem import find_runs
from tests.support.sites import make_site

HOUR_S = 3600


@pytest.mark.parametrize(
    ("sections", "hours"),
    [
        ({"CONTROLS": "LINK A OPEN IF NODE Tower BELOW 5.9"}, [(0, 1), (4, 6)]),
        (
            {"CONTROLS": "LINK A CLOSED AT TIME 0\nLINK A OPEN AT TIME 2\nLINK A CLOSED AT TIME 5"},
            [(4, 5)],
        ),
        ({"CONTROLS": "LINK A CLOSED AT CLOCKTIME 3 AM"}, [(0, 1)]),
        (
            {"RULES": "RULE 1\nIF TANK Tower LEVEL BELOW 5.9\nTHEN PUMP A STATUS IS OPEN"},
            [(0, 1), (4, 6)],
        ),
        ({"PUMPS": "A Well Out HEAD lift PATTERN flat\nB Well Out HEAD lift"}, [(0, 1), (4, 6)]),
    ],
)
def test_a_pump_is_off_in_its_outage_and_then_as_its_controls_say(tmp_path, sections, hours):
    network = make_site(tmp_path, **{"CONTROLS": "", "TIMES": "Duration 6:00"} | sections).network
    trace = replay(network, network.inp, outages={"A": [(HOUR_S, 4 * HOUR_S)]})
    runs = find_runs(trace.pump_kw[:-1, 0] > 0, trace.time_s)
    assert runs == [(a * HOUR_S, b * HOUR_S) for a, b in hours]
