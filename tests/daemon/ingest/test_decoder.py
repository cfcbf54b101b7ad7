"""From each gateway's payloads to readings."""

import json
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.errors import InputError
from connectors.mqtt import Message
from connectors.sparkplug.payload import DataType, Metric, Payload, encode
from scheduler_service.daemon.ingest.decoder import MessageDecoder
from scheduler_service.daemon.ingest.inputs import Reading, StillTrue
from tests.support.sites import MONDAY, make_site

NOW = MONDAY + timedelta(minutes=1)
S = int(MONDAY.timestamp())
MS = S * 1000
HOME = "pump-scheduler/village"


def intake_for(tmp_path, sensor, what="level = 'Tower'", topic="gw"):
    return MessageDecoder(make_site(tmp_path, f"[[sensors]]\n{what}\ntopic = '{topic}'\n{sensor}"))


def hear(decoder, payload, topic="gw", retained=False):
    payload = payload if isinstance(payload, str | bytes) else json.dumps(payload)
    return decoder.receive(
        Message(topic, payload.encode() if isinstance(payload, str) else payload, retained), NOW
    )


def sitewise(quality, value):
    entry = {
        "timestamp": {"timeInSeconds": S, "offsetInNanos": 0},
        "quality": quality,
        "value": value,
    }
    return {
        "type": "PropertyValueUpdate",
        "payload": {"assetId": "a", "propertyId": "p", "values": [entry]},
    }


def kepware(good):
    tags = [
        {"id": "Name", "v": "north", "q": True, "t": MS},
        {"id": "C.D.L", "v": 2.5, "q": good, "t": MS},
    ]
    return {"timestamp": MS + 55_000, "values": tags}


TELEGRAF = "format = 'telegraf'\ntag = 'tank.level'\nlabels = {id = 'T 1'}"
TELEGRAF_JSON = {
    "name": "tank",
    "tags": {"id": "T 1", "host": "h"},
    "fields": {"level": 2.5},
    "timestamp": S,
}
INJECTED = {"name": "L", "timestamp": MS, "dataType": "Float", "value": 2.5}
PAYLOADS = [
    ("", {"value": "2.5", "time": "2026-06-01T02:00:00+02:00"}),
    ("format = 'json'\nvalue_path = 'd.0.v'\ntime_path = 'a.b'", {"d": [{"v": 2.5}], "a.b": MS}),
    (
        "format = 'json'\nrecords_path = 'r'\ntag_path = 'n'\ntag = '7'\ntime_path = 't'\ntime_unit = 's'",
        {"r": [{"n": 6, "value": "x", "t": 0}, {"n": 7, "value": 2.5, "t": S}]},
    ),
    ("format = 'kepware'\ntag = 'C.D.L'", kepware(True)),
    ("format = 'ignition'", INJECTED | {"qualityCode": 192}),
    ("format = 'ignition'\ntag = 'L'", {"topic": {}, "payload": {"metrics": [INJECTED], "seq": 0}}),
    (TELEGRAF, TELEGRAF_JSON),
    (
        TELEGRAF,
        {"metrics": [TELEGRAF_JSON | {"tags": {"id": "T2"}}, TELEGRAF_JSON | {"timestamp": MS}]},
    ),
    (
        TELEGRAF,
        f'tank,id=T2 level=9i {S}000000000\ntank,id=T\\ 1 note="a, b=c",level=2.5,run=t {S}000000000\n',
    ),
    ("format = 'sitewise'\ntag = 'p'", sitewise("GOOD", {"doubleValue": 2.5})),
]


@pytest.mark.parametrize(("sensor", "payload"), PAYLOADS)
def test_every_format_gives_the_same_reading(tmp_path, sensor, payload):
    decoded = hear(intake_for(tmp_path, sensor), payload)
    assert (decoded.inputs, decoded.problems) == ([Reading("level", "Tower", 2.5, MONDAY)], [])


@pytest.mark.parametrize(
    ("sensor", "payload"),
    [
        ("", {"value": 2.5, "quality": "uncertain"}),
        ("", {"value": None}),
        ("", "-9999"),
        ("format = 'kepware'\ntag = 'C.D.L'", kepware(False)),
        (
            "format = 'ignition'",
            INJECTED | {"properties": {"Quality": {"type": "Int32", "value": 500}}},
        ),
        ("format = 'sitewise'", sitewise("UNCERTAIN", {"doubleValue": 2.5})),
        ("format = 'sitewise'", sitewise("GOOD", {"nullValue": {"valueType": "D"}})),
    ],
)
def test_bad_null_and_impossible_values_are_unusable(tmp_path, sensor, payload):
    (reading,) = hear(intake_for(tmp_path, sensor), payload).inputs
    assert reading.fault is not None


@pytest.mark.parametrize(
    ("what", "sensor", "raw", "value"),
    [
        ("level = 'Tower'", "unit = 'ft'", "10", 3.048),
        ("level = 'Tower'", "unit = '%'", "25", 1.5),
        ("level = 'Tower'", "elevation = true", "47.5", 2.5),
        ("level = 'Tower'", "scale = 0.375\noffset = -1.5", "12", 3.0),  # 4 to 20 mA
        ("pressure = 'Town'", "unit = 'bar'", "3", 30.607),
        ("flow = 'Feed'", "unit = 'm³/h'", "36", 0.01),
        ("pump = 'A'", "scale = -1\noffset = 1", "true", 0),
    ],
)
def test_units_scale_and_offset(tmp_path, what, sensor, raw, value):
    (reading,) = hear(intake_for(tmp_path, sensor, what), raw).inputs
    assert (reading.value, reading.fault) == (pytest.approx(value, abs=1e-3), None)


def test_a_retained_value_counts_only_with_a_time_or_on_trust(tmp_path):
    wary, trusting = intake_for(tmp_path, ""), intake_for(tmp_path, "trust_retained = true")
    assert "age is unknown" in hear(wary, "2.5", retained=True).inputs[0].fault
    assert hear(wary, {"value": 2.5, "time": S}, retained=True).inputs[0].time == MONDAY
    assert hear(trusting, "2.5", retained=True).inputs[0].fault is None
    cleared = hear(wary, "")
    assert (cleared.inputs, cleared.problems) == ([], [])


def test_a_future_dated_reading_is_malformed(tmp_path):
    decoded = hear(intake_for(tmp_path, ""), {"value": 2.5, "time": S + 3600})
    assert not decoded.inputs
    assert "future" in str(decoded.problems[0])


def test_a_sensor_that_reports_only_changes_stands_until_there_is_a_doubt(tmp_path):
    decoder, later = (
        intake_for(tmp_path, "on_change = true\nmax_silence = '2h'"),
        NOW + timedelta(hours=1),
    )
    for doubt in (lambda: hear(decoder, "junk"), decoder.lose_track):
        hear(decoder, "2.5")
        assert decoder.silence(later).inputs == [StillTrue("level", "Tower", later)]
        assert not decoder.silence(later + timedelta(hours=2)).inputs
        doubt()
        assert not decoder.silence(later).inputs


def test_sparkplug_freshness_follows_the_node_and_backfill_is_only_history(tmp_path):
    decoder = intake_for(tmp_path, "format = 'sparkplug'\ntag = 'L'", topic="spBv1.0/G/N")

    def send(kind, sequence, *metrics):
        return hear(decoder, encode(Payload(MS, sequence, metrics)), f"spBv1.0/G/{kind}/N").inputs

    assert send("NBIRTH", 0, Metric("L", 2.5, DataType.DOUBLE, 4, MS - 10**8))[0].time == NOW
    assert send("NDATA", 1, Metric(None, 1.0, alias=4, is_historical=True))[0].is_backfill
    assert decoder.silence(NOW).inputs
    assert send("NDATA", 2, Metric(None, 2.6, alias=4, quality=0))[0].fault == "has bad quality"
    assert not decoder.silence(NOW).inputs
    assert send("NDATA", 3, Metric(None, 2.6, alias=4))[0].fault is None
    assert "offline" in send("NDEATH", None)[0].fault
    assert not decoder.silence(NOW).inputs


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ("unit = 'psi'", "line 5: sensors.1..unit: 'psi' is not a unit of level"),
        ("format = 'kepware'", "tag: is required"),
        ("value_path = 'x'", 'only with format = "json"'),
        ("format = 'sparkplug'\ntag = 'L'", "spBv1.0/group/node"),
        ("pump = 'A'", "exactly one of"),
        ("[[sensors]]\nlevel = 'Tower'", "line 6.*already has such a sensor"),
    ],
)
def test_mistakes_in_a_sensor_are_named(tmp_path, sensor, message):
    with pytest.raises(InputError, match=message):
        intake_for(tmp_path, sensor)


KEYS = (
    "value time quality id v q t values name tags fields metrics timestamp payload start end step_s"
)
KEYS += " demand_lps multiplier prices price_per_kwh pump duration clear properties Quality"
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
LEAVES |= st.sampled_from(
    [S, MS, 3600, "A", "C.D.L", "2026-06-01T00:00Z", "9999-12-31T23:59Z", 10**400]
)
DOCUMENTS = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS.split()), inner)
    ),
)


def mutated(document, path, leaf):
    """The document with one of its parts, chosen by `path`, replaced."""
    if not (path and document and isinstance(document, dict | list)):
        return leaf
    copy = document.copy()
    key = (list(copy) if isinstance(copy, dict) else range(len(copy)))[path[0] % len(copy)]
    copy[key] = mutated(copy[key], path[1:], leaf)
    return copy


@pytest.fixture(scope="module")
def targets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    found = [(intake_for(folder, sensor), "gw", payload) for sensor, payload in PAYLOADS]
    sparkplug = intake_for(folder, "format = 'sparkplug'\ntag = 'L'", topic="spBv1.0/G/N")
    price = {"start": S, "end": S + 3600, "price_per_kwh": 1}
    return [
        *found,
        (sparkplug, "spBv1.0/G/NBIRTH/N", {}),
        (sparkplug, f"{HOME}/in/forecast", {"start": S, "step_s": 3600, "multiplier": [1]}),
        (sparkplug, f"{HOME}/in/prices", {"prices": [price]}),
        (
            sparkplug,
            f"{HOME}/cmd/outage",
            {"id": 1, "pump": "A", "start": S, "end": S + 999, "duration": "1h"},
        ),
    ]


@given(junk=st.binary(max_size=60), part=DOCUMENTS, path=st.lists(st.integers(0, 9), max_size=5))
def test_no_payload_raises_or_yields_a_usable_level_outside_the_tank(targets, junk, part, path):
    for decoder, topic, valid in targets:
        for payload in (junk, b"tank,id=T " + junk, json.dumps(mutated(valid, path, part))):
            for given_input in hear(decoder, payload, topic).inputs:
                if isinstance(given_input, Reading) and given_input.fault is None:
                    assert -0.3 <= given_input.value <= 6.3
                    assert given_input.time <= NOW


@pytest.mark.parametrize(
    ("payload", "limit"),
    [(b"1" * (2**20 + 1), "1048576 bytes"), (b'{"a":' * 21, "nested")],
    ids=["size", "nesting"],
)
def test_size_and_nesting_are_limited(tmp_path, payload, limit):
    assert limit in str(hear(intake_for(tmp_path, ""), payload).problems[0])
