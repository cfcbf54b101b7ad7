from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from connectors.errors import InputError
from tariffs.coverage import PREVIOUS_DAY, cover
from tariffs.files import read_tariff
from tariffs.price_list import PriceList
from tariffs.prices import Price
from tests.support.sites import MONDAY, ROOT

LONDON = ZoneInfo("Europe/London")
HOUR = timedelta(hours=1)
SEASONAL = ROOT / "tariffs/examples/two_rate_seasonal.toml"


def load(tmp_path, name, text):
    (path := tmp_path / name).write_text(text)
    return read_tariff(path, LONDON)


def bill_for_one_kw(tariff, day):
    start, end = (
        moment.replace(tzinfo=LONDON).astimezone(UTC) for moment in (day, day + 24 * HOUR)
    )
    return sum(p.per_kwh * (p.end - p.start) / HOUR for p in tariff.prices(start, end))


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
    tariff = read_tariff(SEASONAL, LONDON)
    assert bill_for_one_kw(tariff, datetime.fromisoformat(day)) == pytest.approx(bill)


def test_bands_are_on_the_local_clock():
    night, day, _ = read_tariff(SEASONAL, LONDON).prices(MONDAY, MONDAY + 24 * HOUR)
    assert (night.end.hour, day.end.hour) == (6, 22)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ('hours = "08:00-23:00"', "no band covers 07:00-08:00 on Mondays"),
        ('hours = "06:30-23:00"', "line 5.*'night' and 'band 2' overlap at 06:30-07:00"),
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
    assert tariff.prices(MONDAY, MONDAY + 9 * HOUR) == [
        Price(MONDAY, MONDAY + HOUR, 0.25),
        Price(MONDAY + HOUR, MONDAY + 2 * HOUR, -0.5),
    ]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2026-06-01T00:30Z,2026-06-01T02:00Z,2", "line 3: overlaps"),
        ("2026-06-01T01:00Z,2026-06-01T02:00Z,", "line 3.*not a number"),
        ("01/06/2026 01:00,01/06/2026 02:00,1", "line 3.*ISO 8601"),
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
