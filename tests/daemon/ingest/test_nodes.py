"""Changes of OPC UA nodes, from sources with odd clocks and values."""

from datetime import timedelta

import pytest

from connectors.opcua.terms import Change, parse_node
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.ingest.nodes import NodeDecoder
from scheduler_service.daemon.state.telemetry import Telemetry
from tests.support.sites import MONDAY, make_site

NODE = parse_node("ns=2;i=1")
MINUTE = timedelta(minutes=1)


@pytest.fixture
def decoder(tmp_path):
    server = "[opcua]\nurl = 'opc.tcp://127.0.0.1:4840'\nsecurity = 'none'"
    sensor = f"[[sensors]]\nlevel = 'Tower'\nnode = '{NODE}'"
    decoder = NodeDecoder(make_site(tmp_path, f"{server}\n{sensor}"))
    decoder.receive(Change(NODE, 3.0, MONDAY), MONDAY)
    return decoder


def test_a_change_counts_though_its_source_runs_an_hour_behind(decoder):
    telemetry, now = Telemetry(), MONDAY + MINUTE
    telemetry.note(Reading("level", "Tower", 3.0, MONDAY))
    telemetry.confirm(*decoder.silence(now).inputs)
    telemetry.note(*decoder.receive(Change(NODE, 2.0, now - 60 * MINUTE), now).inputs)
    assert telemetry.fresh_value("level", "Tower", now, 60) == 2.0


@pytest.mark.parametrize(
    ("value", "ahead"), [(float("nan"), 0), ([1.0], 0), ("n/a", 0), (None, 0), (99.0, 0), (3.1, 60)]
)
def test_an_unusable_change_ends_the_value_before_it(decoder, value, ahead):
    (reading,) = decoder.receive(Change(NODE, value, MONDAY + ahead * MINUTE), MONDAY).inputs
    assert reading.fault
    assert decoder.silence(MONDAY + MINUTE).inputs == []


def test_a_steady_value_is_restated_for_the_history(decoder):
    inputs = [i for n in range(1, 14) for i in decoder.silence(MONDAY + n * MINUTE).inputs]
    assert [each.value for each in inputs if isinstance(each, Reading)] == [3.0, 3.0]
    decoder.lose_track()
    assert decoder.silence(MONDAY + 20 * MINUTE).inputs == []
