"""What a payload says beside its value is understood or reported."""

import json
from datetime import timedelta

import pytest

from connectors.mqtt import Message
from connectors.sparkplug.payload import DataType, Metric, Payload, encode
from scheduler_service.daemon.ingest.decoder import MessageDecoder
from tests.support.sites import MONDAY, make_site

NOW = MONDAY + timedelta(days=20)
S = int(MONDAY.timestamp())
LEVEL = "pump-scheduler/village/in/level/Tower"
OPC_UA = "format = 'telegraf'\ntag = 'opcua.level'\non_change = true"
FAILURE = "An error occurred in a sensor. StatusBadSensorFailure (0x808C0000)"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return make_site(tmp_path_factory.mktemp("site"))


def mapped(tmp_path, sensor, topic="gw"):
    entry = f"[[sensors]]\nlevel = 'Tower'\ntopic = '{topic}'\n{sensor}"
    return MessageDecoder(make_site(tmp_path, entry))


def hear(decoder, payload, topic=LEVEL):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    return decoder.receive(Message(topic, text.encode()), NOW)


@pytest.mark.parametrize(
    "keys",
    [
        {"timestamp": "2026-06-01T00:00:00Z"},
        {"@timestamp": "2026-06-01T02:00:00+02:00"},
        {"TimeStamp": S},
        {"ts": S * 1000},
        {"t": S},
        {"timestamp_ms": S * 1000},
        {"ServerTimestamp": S + 99, "SourceTimestamp": S},
        {"time": S, "timestamp": "anything"},
    ],
)
def test_a_time_is_read_under_its_usual_names(site, keys):
    decoded = hear(MessageDecoder(site), {"value": 3} | keys)
    assert (decoded.inputs[0].time, decoded.notes) == (MONDAY, [])


@pytest.mark.parametrize(
    ("keys", "is_good"),
    [
        ({"status": "BAD"}, False),
        ({"Status": "Comm Failure", "quality": "good"}, False),
        ({"Quality": "Uncertain_LastUsableValue"}, False),
        ({"quality": "Bad (0x0)"}, False),
        ({"q": 0}, False),
        ({"statusCode": 0x808C0000}, False),
        ({"StatusCode": {"Code": 0x808C0000, "Symbol": "BadSensorFailure"}}, False),
        ({"is_valid": False}, False),
        ({"error": "I/O Timeout"}, False),
        ({"status": "OK"}, True),
        ({"statusCode": 0}, True),
        ({"status": "filling", "error": None}, True),
        ({"status": 3, "quality": "good"}, True),
        ({"quality": "Good_LocalOverride", "unit": "metres"}, True),
    ],
)
def test_a_quality_is_read_under_its_usual_names(site, keys, is_good):
    (reading,) = hear(MessageDecoder(site), {"value": 3} | keys).inputs
    assert reading.fault == (None if is_good else "has bad quality")


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"status": 2}, "unclear whether 'status': 2"),
        ({"timestamp": "2026-06-01 00:00"}, "no time zone"),
        ({"unit": "ft"}, 'unit = "ft"'),
    ],
)
def test_what_could_be_read_two_ways_is_refused(site, keys, problem):
    decoded = hear(MessageDecoder(site), {"value": 3} | keys)
    assert not decoded.inputs
    assert problem in str(decoded.problems[0])


def test_an_ignored_key_is_named_once(site):
    decoder, payload = MessageDecoder(site), {"value": 3, "t": 21.5, "rssi": -70}
    first = hear(decoder, payload)
    assert first.inputs[0].time == NOW
    assert "Ignored 't', 'rssi' on" in first.notes[0]
    assert hear(decoder, payload).notes == []
    assert "Ignored 'battery' on" in hear(decoder, payload | {"battery": 3}).notes[0]


@pytest.mark.parametrize(
    ("sensor", "payload"),
    [
        ("format = 'json'\nvalue_path = 'd.v'", {"ts": S, "d": {"v": 3, "status": "bad"}}),
        ("format = 'json'\nrecords_path = 'r'", {"ts": S, "r": [{"value": 3, "q": False}]}),
        (
            "format = 'kepware'\ntag = 'L'",
            {"values": [{"id": "L", "v": 3, "quality": False, "timestamp": S}]},
        ),
        ("format = 'ignition'", {"value": 3, "time": S, "status": "Bad_Stale"}),
    ],
)
def test_mapped_formats_use_the_usual_names_too(tmp_path, sensor, payload):
    decoded = hear(mapped(tmp_path, sensor), payload, "gw")
    (reading,) = decoded.inputs
    assert (reading.time, reading.fault, decoded.notes) == (MONDAY, "has bad quality", [])


def test_an_empty_path_turns_the_usual_names_off(tmp_path):
    decoder = mapped(tmp_path, "format = 'json'\ntime_path = ''\nquality_path = ''")
    (reading,) = hear(decoder, {"value": 3, "ts": 17, "status": 2}, "gw").inputs
    assert (reading.time, reading.fault) == (NOW, None)


@pytest.mark.parametrize(
    ("payload", "is_good"),
    [
        (rf'opcua,id=ns\=3;s\=T1 level=3.2,Quality="{FAILURE}"', False),
        ("opcua,quality=Bad level=3.2", False),
        ({"name": "opcua", "fields": {"Quality": FAILURE, "level": 3.2}}, False),
        ('opcua level=3.2,Quality="OK (0x0)"', True),
        ('opcua Quality="The operation succeeded. StatusGood (0x0)",level=3.2', True),
        (f'opcua flow=1,Quality="{FAILURE}"\nopcua level=3.2,Quality="OK (0x0)"', True),
        ("opcua level=3.2,quality=87i,signal_quality=0i", True),
    ],
)
def test_telegrafs_quality_applies_to_its_own_point(tmp_path, payload, is_good):
    (reading,) = hear(mapped(tmp_path, OPC_UA), payload, "gw").inputs
    assert reading.fault == (None if is_good else "has bad quality")


def test_a_bad_quality_that_comes_without_a_value_ends_the_old_one(tmp_path):
    decoder = mapped(tmp_path, OPC_UA)
    hear(decoder, 'opcua,id=T1 level=3.2,Quality="OK (0x0)"', "gw")
    hear(decoder, f'opcua,id=T2 Quality="{FAILURE}"', "gw")
    assert decoder.silence(NOW).inputs
    assert hear(decoder, f'opcua,id=T1 Quality="{FAILURE}"', "gw").inputs[0].fault
    assert not decoder.silence(NOW).inputs


@pytest.mark.parametrize(
    ("raw", "advice"),
    [("15", '"ft"'), ("80", '"%"'), ("3200", '"mm"'), ("48", '"m" with elevation = true')],
)
def test_an_impossible_level_names_the_unit_that_would_fit(site, raw, advice):
    assert f"unit = {advice}" in hear(MessageDecoder(site), raw).inputs[0].fault


def test_no_unit_is_offered_for_a_code_that_means_no_value(site):
    assert hear(MessageDecoder(site), "999").inputs[0].fault == "is impossible for this element"


@pytest.mark.parametrize("device", ["", "/D"])
def test_a_metric_that_a_new_birth_leaves_out_is_void(tmp_path, device):
    decoder = mapped(tmp_path, "format = 'sparkplug'\ntag = 'L'", f"spBv1.0/G/N{device}")

    def send(route, sequence, name):
        payload = encode(Payload(S * 1000, sequence, (Metric(name, 2.5, DataType.DOUBLE),)))
        return decoder.receive(Message(f"spBv1.0/G/{route}", payload), NOW).inputs

    kind = "D" if device else "N"
    send("NBIRTH/N", 0, "Other")
    assert send(f"{kind}BIRTH/N{device}", 1, "L")[0].fault is None
    assert decoder.silence(NOW).inputs
    assert "no longer listed" in send(f"{kind}BIRTH/N{device}", 2, "Renamed")[0].fault
    assert not decoder.silence(NOW).inputs
    assert not send(f"{kind}DATA/N{device}", 3, "L")
