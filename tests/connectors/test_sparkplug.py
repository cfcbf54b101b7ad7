"""tahu_payloads.json holds messages of our own, encoded by Eclipse Tahu's sparkplug-payload 1.0.3."""

import json
from pathlib import Path

import pytest

from connectors.mqtt import Message
from connectors.sparkplug.host import Death, Host
from connectors.sparkplug.payload import DataType, Metric, Payload, decode, encode, signed

TAHU = {
    name: bytes.fromhex(text)
    for name, text in json.loads(Path(__file__).with_name("tahu_payloads.json").read_text()).items()
}
T = 1_780_000_000_000
NODE, DEVICE = ("G", "N"), ("G", "N", "D")


def message(kind, sequence, *metrics, device=""):
    return Message(f"spBv1.0/G/{kind}/N{device}", encode(Payload(T, sequence, metrics)))


def level(value, **more):
    return Metric(None, value, alias=0, **more)


def values(changes):
    return [change.metric.value for change in changes]


@pytest.fixture
def host():
    host = Host([DEVICE])
    host.receive(Message("spBv1.0/G/NBIRTH/N", TAHU["birth"]), 0)
    return host


def test_tahus_birth_and_data_are_understood():
    host = Host([NODE])
    born = host.receive(Message("spBv1.0/G/NBIRTH/N", TAHU["birth"]), 0)
    assert {c.metric.name: c.metric.value for c in born} == {
        "bdSeq": 3,
        "Tower/Level": 2.5,
        "Offset": -2,
        "Pump/Run": True,
    }
    stale, null = (c.metric for c in host.receive(Message("spBv1.0/G/NDATA/N", TAHU["data"]), 0))
    assert (stale.name, stale.value, stale.quality, stale.time_ms) == (
        "Tower/Level",
        2.75,
        500,
        T + 1000,
    )
    assert (null.name, null.value) == ("Offset", None)
    assert decode(TAHU["gzip"]) == decode(TAHU["birth"])


def test_our_encoding_is_tahus_byte_for_byte():
    (request,) = Host([NODE]).rebirth_requests(0, T)
    assert (request.topic, request.payload) == ("spBv1.0/G/NCMD/N", TAHU["rebirth"])
    metrics = (
        Metric("A", 7, DataType.INT64),
        Metric("B", T, DataType.DATETIME),
        Metric("C", 1.5, DataType.DOUBLE),
        Metric("D", "ok", DataType.STRING),
        Metric("E", None, DataType.BOOLEAN),
    )
    assert decode(encode(Payload(T, 0, metrics))) == decode(TAHU["edge"])


def test_negative_integers_of_either_width():
    assert signed(0xFFFF, DataType.INT16) == signed(0xFFFFFFFF, DataType.INT16) == -1
    assert signed(0xFFFF, 6) == 65535


def test_the_counter_wraps_and_a_swapped_pair_is_put_in_order(host):
    assert host.receive(message("NDATA", 0, level(2.0)), 0) == []
    assert not host.is_trusted(NODE)
    assert values(host.receive(message("NDATA", 255, level(1.0)), 1)) == [1.0, 2.0]
    assert host.receive(message("NDATA", 0, level(2.0)), 1) == []
    assert host.is_trusted(NODE)
    assert not list(host.rebirth_requests(5, T))


def test_a_gap_brings_one_rebirth_request_at_a_time(host):
    host.receive(message("NDATA", 3, level(2.0)), 0)
    assert host.release_held(1) == []
    assert values(host.release_held(3)) == [2.0]
    assert not host.is_trusted(NODE)
    assert [len(list(host.rebirth_requests(now_s, T))) for now_s in (3, 4, 32, 34)] == [1, 0, 0, 1]


def test_data_without_a_birth_or_with_an_unknown_alias_means_nothing(host):
    assert Host([NODE]).receive(message("NDATA", 1, level(2.0)), 0) == []
    assert host.receive(message("NDATA", 255, Metric(None, 1.0, alias=77)), 0) == []
    assert list(host.rebirth_requests(0, T))


def test_a_rebirth_replaces_the_aliases(host):
    host.receive(message("NBIRTH", 0, Metric("Other", 1.0, DataType.DOUBLE, alias=0)), 0)
    assert host.receive(message("NDATA", 1, level(2.0)), 0)[0].metric.name == "Other"


def test_deaths(host):
    host.receive(message("DBIRTH", 255, Metric("Flow", 1.0, DataType.DOUBLE), device="/D"), 0)
    assert host.receive(message("NDEATH", None, Metric("bdSeq", 2, DataType.INT64)), 0) == []
    assert host.is_trusted(DEVICE)
    deaths = host.receive(message("NDEATH", None, Metric("bdSeq", 3, DataType.INT64)), 0)
    assert set(deaths) == {Death(NODE), Death(DEVICE)}


def test_a_devices_death_leaves_its_node_alive(host):
    host.receive(message("DBIRTH", 255, Metric("Flow", 1.0, DataType.DOUBLE), device="/D"), 0)
    assert host.receive(message("DDEATH", 0, device="/D"), 0) == [Death(DEVICE)]
    assert (host.is_trusted(NODE), host.is_trusted(DEVICE)) == (True, False)


def test_state_messages_and_commands_are_not_decoded(host):
    assert host.receive(Message("spBv1.0/STATE/scada", b'{"online": true}'), 0) == []
    assert host.receive(Message("spBv1.0/G/NCMD/N", b"junk"), 0) == []
