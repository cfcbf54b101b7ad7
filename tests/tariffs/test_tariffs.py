from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from connectors.errors import InputError
from tariffs.coverage import PREVIOUS_DAY, cover
from tariffs.price_list import PriceList
from tariffs.prices import Price
from tariffs.readers.files import read_tariff
from tariffs.readers.terms import Terms
from tests.support.sites import MONDAY, ROOT

LONDON = ZoneInfo("Europe/London")
HOUR = timedelta(hours=1)
SEASONAL = ROOT / "tariffs/examples/two_rate_seasonal.toml"


def load(tmp_path, name, text):
    (path := tmp_path / name).write_text(text)
    return read_tariff(path, Terms(LONDON))


def bill_for_one_kw(tariff, day):
    start, end = (
        moment.replace(tzinfo=LONDON).astimezone(UTC) for moment in (day, day + 24 * HOUR)
    )
    return sum(p.per_kwh * (p.end - p.start) / HOUR for p in tariff.priced(start, end, None).prices)


@pytest.mark.parametrize(
    ("day", "bill"),
    [
        ("2026-06-01", 16 * 0.22 + 8 * 0.12),  # a summer Monday
        ("2026-12-01", 16 * 0.28 + 8 * 0.12),
        ("2028-02-29", 16 * 0.28 + 8 * 0.12),
        ("2026-06-06", 24 * 0.12),  # a Saturday
        ("2026-03-29", 23 * 0.12),
        ("2026-10-25", 25 * 0.12),
    ],
)
def test_bands_follow_season_weekday_and_clock_changes(day, bill):
    tariff = read_tariff(SEASONAL, Terms(LONDON))
    assert bill_for_one_kw(tariff, datetime.fromisoformat(day)) == pytest.approx(bill)


def test_bands_are_on_the_local_clock():
    night, day, _ = read_tariff(SEASONAL, Terms(LONDON)).energy.prices(MONDAY, MONDAY + 24 * HOUR)
    assert (night.end.hour, day.end.hour) == (6, 22)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ('hours = "08:00-23:00"', "no price period covers 07:00-08:00 on Mondays"),
        ('hours = "06:30-23:00"', "line 5.*'night' and 'price period 2' overlap at 06:30-07:00"),
        ('hours = "7-23"', "line 7.*not a clock time"),
        ('days = "mon-fry"', "not a day of the week"),
        ('seasons = "summer"', "not under .seasons."),
        ('hour = "07:00-23:00"', "Did you mean 'hours'"),
    ],
)
def test_faulty_bands_are_named(tmp_path, second, message):
    night = '[[bands]]\nname = "night"\nhours = "23:00-07:00"\nprice_per_kwh = 1\n'
    with pytest.raises(InputError, match=message):
        load(tmp_path, "t.toml", f"{night}[[bands]]\nprice_per_kwh = 2\n{second}\n")


def test_a_price_file_may_be_unordered_local_and_negative(tmp_path):
    rows = "2026-06-01 02:00;2026-06-01 03:00;-0,5\n2026-06-01 01:00;2026-06-01 02:00;0,25\n"
    tariff = load(tmp_path, "p.csv", f"start;end;price_per_kwh\n{rows}")
    assert tariff.energy.prices(MONDAY, MONDAY + 9 * HOUR) == [
        Price(MONDAY, MONDAY + HOUR, 0.25),
        Price(MONDAY + HOUR, MONDAY + 2 * HOUR, -0.5),
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2026-06-01T00:30Z,2026-06-01T02:00Z,2", "line 3: overlaps"),
        ("2026-06-01T01:00Z,2026-06-01T02:00Z,free", "line 3.*not a number"),
        ("01/06/2026 01:00,01/06/2026 02:00,1", "line 3.*day-first or month-first"),
        ("2026-06-01T03:00Z,2026-06-01T02:00Z,1", "line 3.*not after"),
    ],
)
def test_faulty_prices_are_named(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        load(
            tmp_path,
            "p.csv",
            f"start,end,price_per_kwh\n2026-06-01T00:00Z,2026-06-01T01:00Z,1\n{row}",
        )


def test_a_missing_price_is_an_error_or_a_named_fallback():
    day = PriceList(
        "spot", tuple(Price(MONDAY + n * HOUR, MONDAY + (n + 1) * HOUR, n) for n in range(24))
    )
    span = (MONDAY + 23 * HOUR, MONDAY + 26 * HOUR)
    with pytest.raises(
        InputError, match="no price from 2026-06-02T00:00:00Z to 2026-06-02T02:00:00Z"
    ):
        cover([day], *span, None)
    repeated, fixed = cover([day], *span, PREVIOUS_DAY), cover([day], *span, 0.4)
    assert [price.per_kwh for price in repeated.prices] == [23, 0, 1]
    assert [price.per_kwh for price in fixed.prices] == [23, 0.4]
    assert "latest day's prices" in repeated.notes[0]
    assert "0.4 per kWh" in fixed.notes[0]


EXAMPLES = ROOT / "tariffs/examples"
LAYERED = """
price_per_kwh = 0.1
holidays = "GB-ENG"
[[layers]]
name = "network"
{rule}
bands = [
  {{days = "weekdays", hours = "16:30-19:00", price_per_kwh = 1}},
  {{hours = "01:00-02:00", price_per_kwh = 0.5}},
  {{price_per_kwh = 0}},
]
[[layers]]
price_per_kwh = 0.02
"""


@pytest.mark.parametrize(
    ("day", "rule", "bill"),
    [
        ("2026-06-01", "", 24 * 0.12 + 2.5 + 0.5),
        ("2026-05-25", "", 24 * 0.12 + 0.5),  # the spring bank holiday
        ("2026-05-25", 'holidays_as = "usual"', 24 * 0.12 + 2.5 + 0.5),
        ("2026-03-29", "", 23 * 0.12),  # 01:00 to 02:00 is skipped
        ("2026-10-25", "", 25 * 0.12 + 2 * 0.5),  # and here it comes twice
    ],
)
def test_layers_add_up_on_holidays_and_clock_changes(tmp_path, day, rule, bill):
    tariff = load(tmp_path, "t.txt", LAYERED.format(rule=rule))
    assert bill_for_one_kw(tariff, datetime.fromisoformat(day)) == pytest.approx(bill)


def test_the_uk_example_adds_fees_to_spot_and_live_prices_replace_only_the_spot():
    tariff = read_tariff(EXAMPLES / "uk_spot_with_network_bands.toml", Terms(LONDON))
    rows = (EXAMPLES / "uk_spot_prices.csv").read_text().splitlines()[2:]
    spot = sum(float(row.split(",")[2]) for row in rows) / 200
    fees = 3 * 0.11 + 10.5 * 0.018 + 10.5 * 0.002 + 24 * 0.06
    day = datetime.fromisoformat("2026-06-01")
    assert bill_for_one_kw(tariff, day) == pytest.approx(1.05 * spot + fees)
    red = (MONDAY + 15 * HOUR, MONDAY + 16 * HOUR)
    live = PriceList("live", (Price(*red, -0.2),))
    (price,) = tariff.priced(*red, None, [live, tariff.energy]).prices
    assert price.per_kwh == pytest.approx(-0.21 + 0.11 + 0.06)


@pytest.mark.parametrize("path", sorted(EXAMPLES.iterdir()), ids=lambda path: path.name)
def test_every_example_reads_and_says_that_it_is_one(path):
    assert path.read_text().startswith("# An example")
    assert (
        bill_for_one_kw(read_tariff(path, Terms(LONDON)), datetime.fromisoformat("2026-06-01")) > 1
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[layers]]\nprice_per_kwh = 1", "energy price.*exactly one of"),
        ("price_per_kwh = 1\n[[layers]]\nname = 'x'", "line 2.*exactly one of"),
        ("price_per_kwh = 1\nholidays = 'GB-ENX'", "Did you mean 'ENG'"),
        ("[[bands]]\ndays = 'holidays'\nprice_per_kwh = 1", "names no holidays"),
        ("prices = 't.toml'", "cannot name another"),
        (
            "price_per_kwh = 1\n[[demand_charges]]\nprice_per_kw = 1\nwindow = '7min'",
            "divide a day",
        ),
        ("currency = 'USD'\nprices = '{examples}/uk_spot_prices.csv'", "USD and GBP"),
        (
            "price_per_kwh = 1\n[[layers]]\nbands = [{{hours = '00:00-16:30', price_per_kwh = 1}}]",
            "no price period covers 16:30-24:00",
        ),
    ],
)
def test_faulty_tariffs_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, "t.toml", text.format(examples=EXAMPLES))


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("Time,Price [EUR/MWh]", (100, 250)),
        ("start,price_eur_per_mwh", (100, 250)),
        ("From,Unit rate (p/kWh)", (10, 25)),
        ("Zeit,Preis ct/kWh", (10, 25)),
        ("start,Price Per Kwh", (0.1, 0.25)),
    ],
)
def test_a_price_column_is_read_in_the_unit_of_its_header(tmp_path, header, values):
    rows = "".join(f"2026-06-01T0{n}:00Z,{value}\n" for n, value in enumerate(values))
    prices = load(tmp_path, "p.csv", f"{header}\n{rows}").energy.entries
    assert [p.per_kwh for p in prices] == pytest.approx([0.1, 0.25])
    assert prices[-1].end == MONDAY + 2 * HOUR


def test_a_price_without_a_unit_is_asked_about(tmp_path):
    with pytest.raises(InputError, match="gives no unit"):
        load(tmp_path, "p.csv", "start,price\n2026-06-01T00:00Z,80\n2026-06-01T01:00Z,90\n")


@pytest.mark.parametrize("hole", ["", "2026-06-01T02:00Z,\n"])
def test_a_missing_row_or_a_blank_price_is_a_gap(tmp_path, hole):
    rows = "".join(f"2026-06-01T0{n}:00Z,{n + 1}\n" for n in (0, 1, 3, 4, 5))
    tariff = load(tmp_path, "p.csv", f"start,price_per_kwh\n{rows}{hole}")
    with pytest.raises(InputError, match=r"no price from 2026-06-01T02:00:00Z to 2026-06-01T03"):
        tariff.priced(MONDAY, MONDAY + 6 * HOUR, None)
