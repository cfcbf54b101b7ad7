import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.errors import InputError
from tariffs.readers.files import read_document, read_tariff
from tariffs.readers.terms import Terms
from tests.support.sites import MONDAY, SHARED, needs_shared

HOUR = timedelta(hours=1)
TERMS = Terms(ZoneInfo("UTC"))
SAMPLES = SHARED / "prices/samples"


def at(hour):
    return (MONDAY + hour * HOUR).strftime("%Y-%m-%dT%H:%MZ")


def entsoe(*series):
    return (
        f'<Publication_MarketDocument xmlns="urn:x">{"".join(series)}</Publication_MarketDocument>'
    )


def time_series(points, sequence=1, curve="A03"):
    listed = "".join(
        f"<Point><position>{n}</position><price.amount>{v}</price.amount></Point>"
        for n, v in points
    )
    key = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><{key}>{sequence}</{key}><curveType>{curve}</curveType><Period><timeInterval>"
        f"<start>{at(0)}</start><end>{at(3)}</end></timeInterval><resolution>PT60M</resolution>"
        f"{listed}</Period></TimeSeries>"
    )


def nord_pool(*areas):
    entries = [
        {
            "deliveryStart": at(n),
            "deliveryEnd": at(n + 1),
            "entryPerArea": dict.fromkeys(areas, 9) | {"SE3": v},
        }
        for n, v in enumerate((100, -50, -50))
    ]
    return {"multiAreaEntries": entries, "currency": "SEK"}


AWATTAR = {
    "data": [
        {"start_timestamp": t, "end_timestamp": t + 3_600_000, "marketprice": v, "unit": "Eur/MWh"}
        for n, v in enumerate((100, -50, -50))
        for t in [int(MONDAY.timestamp() + 3600 * n) * 1000]
    ]
}
OCTOPUS = {
    "results": [
        {
            "valid_from": at(1),
            "valid_to": None,
            "value_inc_vat": -5,
            "payment_method": "DIRECT_DEBIT",
        },
        {
            "valid_from": at(1),
            "valid_to": None,
            "value_inc_vat": 7,
            "payment_method": "NON_DIRECT_DEBIT",
        },
        {"valid_from": at(0), "valid_to": at(1), "value_inc_vat": 10, "value_exc_vat": 8},
    ]
}
URDB = {
    "energyratestructure": [
        [{"rate": 0.04, "adj": 0.06, "max": 9}, {"rate": 1}],
        [{"rate": -0.05}],
    ],
    "energyweekdayschedule": [[0] + [1] * 23] * 12,
    "energyweekendschedule": [[0] * 24] * 12,
    "flatdemandstructure": [[{"rate": 3}], [{"rate": 8, "adj": 1}]],
    "flatdemandmonths": [0] * 5 + [1] * 7,
    "demandwindow": 30,
    "lookbackpercent": 0.8,
    "enddate": 1_700_000_000,
}


def hourly(tariff):
    spans = ((MONDAY + n * HOUR, MONDAY + (n + 1) * HOUR) for n in range(3))
    return [tariff.priced(*span, None).prices[0].per_kwh for span in spans]


@pytest.mark.parametrize(
    "document",
    [
        AWATTAR,
        OCTOPUS,
        nord_pool(),
        {"items": [URDB]},
        entsoe(time_series([(1, 7)], sequence=2), time_series([(1, 100), (2, -50)])),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_format_is_known_by_its_content(tmp_path, document, encoding):
    text = document if isinstance(document, str) else json.dumps(document)
    (path := tmp_path / "download.csv").write_text(text, encoding)
    assert hourly(read_tariff(path, TERMS)) == pytest.approx([0.1, -0.05, -0.05])


def test_one_area_of_several_must_be_chosen():
    text = json.dumps(nord_pool("NO1"))
    with pytest.raises(InputError, match=r"NO1, SE3\. Choose one with area"):
        read_document("f", text, TERMS)
    assert hourly(read_document("f", text, Terms(TERMS.zone, area="no1"))) == [0.009] * 3


def test_only_a_curve_that_omits_repeats_is_filled_forward():
    tariff = read_document("f", entsoe(time_series([(1, 5), (3, 5)], curve="A01")), TERMS)
    with pytest.raises(InputError, match="no price from 2026-06-01T01"):
        hourly(tariff)


@pytest.mark.parametrize("spelling", ["lookbackpercent", "lookbackPercent"])
def test_a_urdb_rate_bills_demand_and_names_what_it_cannot(spelling):
    tariff = read_document("f", json.dumps(URDB).replace("lookbackpercent", spelling), TERMS)
    in_june = [(c.per_kw, c.window_s) for c in tariff.demand_charges if c.applies.at(MONDAY)]
    assert in_june == [(9, 1800)]
    said = " ".join(tariff.caveats(MONDAY, MONDAY + HOUR))
    assert all(word in said for word in ("tiers", "ratchets", "expired on 2023-11-14", "holidays"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"data": []}', "not be published yet"),
        ('{"data": [{"marketprice": 1', "not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ('{"name": 1}', "known form"),
        ('{"items": []}', "holds no tariff"),
        ('{"error": {"code": "API_KEY_INVALID", "message": "Bad key"}}', "refusal.*Bad key"),
        ('{"detail": "Not found."}', "refusal.*Not found"),
        ('{"energyRateStrux": []}', "bulk download"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        ("<Ack><Reason><text>No matching data found</text></Reason></Ack>", "No matching data"),
        (json.dumps({"items": [URDB, URDB]}), "holds 2 tariffs"),
        (json.dumps(URDB | {"energyweekendschedule": [[2] * 24] * 12}), "from 0 to 1"),
    ],
)
def test_a_faulty_download_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        read_document("f", text, TERMS)


@given(st.sampled_from([AWATTAR, OCTOPUS, nord_pool(), URDB]), st.data())
def test_no_damage_to_a_document_gives_a_traceback(document, data):
    document = node = json.loads(json.dumps(document))
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not isinstance(node[key], dict | list) or data.draw(st.integers(0, 3)) == 0:
            break
        node = node[key]
    node[key] = data.draw(st.sampled_from([None, "x", -1, 1e300, [], {}, [[]], True]))
    try:
        assert read_document("f", json.dumps(document), TERMS).name
    except InputError as error:
        assert str(error).startswith("f")


@needs_shared
@pytest.mark.parametrize(
    ("name", "hours"),
    [
        ("at_15min_2025-10-26_25h.json", 25),
        ("at_15min_2026-03-29_23h.json", 23),
        ("at_15min_2026-05-01_negative.json", 24),
        ("awattar_hourly_2025-10-26_dst.json", 24),
    ],
)
def test_real_market_days_sum_to_their_own_figures(name, hours):
    rows = json.loads((SAMPLES / name).read_text())["data"]
    entries = read_tariff(SAMPLES / name, TERMS).energy.entries
    assert entries[-1].end - entries[0].start == hours * HOUR
    one_mw = sum(row["marketprice"] for row in rows) * hours / len(rows)
    assert sum(1000 * p.per_kwh * (p.end - p.start) / HOUR for p in entries) == pytest.approx(
        one_mw
    )


@needs_shared
def test_real_entsoe_documents_are_whole_and_never_merged():
    for name, days, step in (("BE_60M_15M_mix", 3, HOUR / 4), ("DE_60M_15M_overlap", 2, HOUR)):
        entries = read_tariff(SAMPLES / f"entsoe_{name}.xml", TERMS).energy.entries
        assert sum((p.end - p.start for p in entries), timedelta()) == days * 24 * HOUR
        assert min(p.end - p.start for p in entries) >= step


@needs_shared
def test_a_real_urdb_rate_on_a_summer_weekday():
    tariff = read_tariff(
        SAMPLES / "urdb_sce_gs2_tou_b.json", Terms(ZoneInfo("America/Los_Angeles"))
    )
    two_pm = datetime(2026, 7, 1, 21, tzinfo=UTC)
    assert tariff.energy.at(two_pm) == 0.1355
    assert [c.per_kw for c in tariff.demand_charges if c.applies.at(two_pm)] == [13.2, 18.11]
