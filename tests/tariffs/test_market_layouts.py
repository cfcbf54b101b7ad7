"""Made-up prices in the markets' layouts, read on a clock that is none of theirs."""

import json
from zoneinfo import ZoneInfo

import pytest

from connectors.errors import InputError
from tariffs.readers.files import read_tariff
from tariffs.readers.terms import Terms

TOKYO = ZoneInfo("Asia/Tokyo")


@pytest.fixture
def read(tmp_path):
    """The currency, then each price as its UTC start, its minutes and its value per MWh."""

    def read(content, area=None):
        text = "\n".join(content) if isinstance(content, tuple) else json.dumps(content)
        (path := tmp_path / "download").write_text(text, "utf-8")
        tariff = read_tariff(path, Terms(TOKYO, area=area))
        return [tariff.currency] + [
            f"{p.start:%m-%d %H:%M} {(p.end - p.start).seconds // 60} {p.per_kwh * 1000:g}"
            for p in tariff.energy.entries
        ]

    return read


def entsoe(*rows):
    header = (
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
        '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"'
    )
    return header, *(f'"{mtu}","BZN|DE-LU","Sequence {n}","{v}","",""' for mtu, n, v in rows)


def test_entsoe_takes_the_first_auction_across_both_clock_changes(read):
    rows = entsoe(
        ("29/03/2026 01:45:00 (CET) - 29/03/2026 03:00:00 (CEST)", 1, 40),
        ("29/03/2026 02:00:00 - 29/03/2026 02:15:00", 1, ""),
        ("25/10/2026 02:45:00 (CEST) - 25/10/2026 02:00:00 (CET)", 2, 99),
        ("25/10/2026 02:45:00 (CEST) - 25/10/2026 02:00:00 (CET)", 1, 50),
        ("25/10/2026 02:00:00 (CET) - 25/10/2026 02:15:00 (CET)", 1, 60),
    )
    expected = ["EUR", "03-29 00:45 15 40", "10-25 00:45 15 50", "10-25 01:00 15 60"]
    assert read(rows, "DE/LU") == expected


def test_entsoe_dates_are_day_first(read):
    rows = entsoe(("01/06/2026 12:00:00 - 01/06/2026 13:00:00", 1, 40))
    assert read(rows) == ["EUR", "06-01 10:00 60 40"]


SMARD = (
    "Datum von;Datum bis;"
    + ";".join(
        f"{name} [€/MWh] Originalauflösungen"
        for name in ("Deutschland/Luxemburg", "∅ Anrainer DE/LU", "Österreich", "DE/AT/LU")
    ),
    "25.10.2026 02:00;25.10.2026 03:00;50,00;70,00;90,00;-",
    "25.10.2026 02:00;25.10.2026 03:00;51,00;71,00;91,00;-",
)


@pytest.mark.parametrize(("area", "first"), [("DE/LU", 50), ("de-lu", 50), ("DE", 50), ("AT", 90)])
def test_smard_gives_the_area_and_not_its_neighbours(read, area, first):
    assert read(SMARD, area) == ["EUR", f"10-25 00:00 60 {first}", f"10-25 01:00 60 {first + 1}"]


def test_smard_in_english(read):
    rows = (
        "Start date;End date;Germany/Luxembourg [€/MWh] Original resolutions",
        "Jun 1, 2026 12:00 AM;Jun 1, 2026 12:15 AM;1,015.38",
    )
    assert read(rows, "DE/LU") == ["EUR", "05-31 22:00 15 1015.38"]
    with pytest.raises(InputError, match="has no area 'FR'"):
        read(rows, "FR")


def test_ercot_day_ahead_hours_end_and_repeat(read):
    rows = (
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
        "11/01/2026,02:00,HB_WEST, 9,N",
        "11/01/2026,02:00,HB_NORTH, 20,N",
        "11/01/2026,02:00,HB_NORTH, 21,Y",
        "11/01/2026,24:00,HB_NORTH, 22,N",
    )
    expected = ["USD", "11-01 06:00 60 20", "11-01 07:00 60 21", "11-02 05:00 60 22"]
    assert read(rows, "hb_north") == expected
    with pytest.raises(InputError, match=r"HB_WEST, HB_NORTH\. Choose one with area"):
        read(rows)


def test_ercot_real_time_quarters(read):
    rows = (
        "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Settlement Point Name,"
        "Settlement Point Type,Settlement Point Price",
        "01/02/2026,1,2,N,LZ_WEST,LZ,30",
        "01/02/2026,1,2,N,LZ_WEST,LZEW,31",
    )
    assert read(rows) == ["USD", "01-02 06:15 15 30"]


def test_aemo_times_end_their_intervals_in_market_time(read):
    monthly = (
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
        "SA1,2026/01/01 00:05:00,1300,80,TRADE",
        "SA1,2026/01/01 00:10:00,1300,-20,TRADE",
    )
    assert read(monthly) == ["AUD", "12-31 14:00 5 80", "12-31 14:05 5 -20"]
    report = (
        "C,NEMP.WORLD,DISPATCHIS,AEMO,PUBLIC",
        "I,DISPATCH,PRICE,5,SETTLEMENTDATE,REGIONID,INTERVENTION,RRP",
        'D,DISPATCH,PRICE,5,"2026/01/01 00:05:00",SA1,0,80',
        'D,DISPATCH,PRICE,5,"2026/01/01 00:05:00",SA1,1,70',
        'D,DISPATCH,REGIONSUM,9,"2026/01/01 00:05:00",SA1,0,1300',
    )
    assert read(report, "SA") == ["AUD", "12-31 14:00 5 80"]


def test_energinet_in_csv_and_json(read, tmp_path):
    rows = (
        "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR",
        "2025-01-01 23:00;2025-01-02 00:00;DK1;746,000000;100,000000",
        "2025-01-01 23:00;2025-01-02 00:00;DK2;373,000000;50,000000",
    )
    assert read(rows, "DK2") == ["DKK", "01-01 23:00 60 373"]
    record = {"TimeUTC": "2026-01-01T23:15:00", "PriceArea": "DK1"}
    record |= {"DayAheadPriceEUR": 100.125, "DayAheadPriceDKK": 746.0}
    assert read({"records": [record]}) == ["DKK", "01-01 23:15 15 746"]
    (path := tmp_path / "t.toml").write_text('currency = "EUR"\nprices = "download"\n')
    assert read_tariff(path, Terms(TOKYO)).energy.entries[0].per_kwh == pytest.approx(0.100125)


def test_energy_charts_changes_from_hours_to_quarters(read):
    times = [1768428000 + seconds for seconds in (0, 3600, 4500, 5400)]
    reply = {"unix_seconds": times, "price": [40, 50, None, 60], "unit": "EUR / MWh"}
    assert read(reply) == ["EUR", "01-14 22:00 60 40", "01-14 23:00 15 50", "01-14 23:30 15 60"]
    with pytest.raises(InputError, match="one price for each"):
        read(reply | {"price": [40]})


def test_nord_pool_v2_has_a_page_for_each_area(read):
    span = {"deliveryStart": "2026-01-14T23:00:00Z", "deliveryEnd": "2026-01-15T00:00:00Z"}
    pages = [
        {"deliveryArea": area, "unit": "SEK/MWh", "prices": [span | {"price": price}]}
        for area, price in (("SE3", 400), ("SE4", 500))
    ]
    assert read(pages, "se4") == ["SEK", "01-14 23:00 60 500"]
    with pytest.raises(InputError, match=r"SE3, SE4\. Choose one"):
        read(pages)


def test_any_table_may_have_a_column_of_areas(read):
    rows = (
        "start,end,area,price [EUR/MWh]",
        *(f"2026-06-01T00:00Z,2026-06-01T01:00Z,{rest}" for rest in ("NO1,40", "NO2,50")),
    )
    assert read(rows, "NO2") == ["EUR", "06-01 00:00 60 50"]
    with pytest.raises(InputError, match="Choose one with area"):
        read(rows)
