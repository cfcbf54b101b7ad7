from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.errors import InputError
from connectors.tables import format_csv, parse_number, read_table
from connectors.text import read_text, write_text
from connectors.times import format_duration, parse_duration_s, parse_timestamp

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_text_reads_the_same_in_every_encoding(tmp_path, encoding):
    (path := tmp_path / "a").write_bytes("Château d'eau\r\nline two\r\n".encode(encoding))
    assert read_text(path) == "Château d'eau\nline two\n"


def test_binary_missing_and_oversized_files_are_refused(tmp_path):
    (path := tmp_path / "a").write_bytes(b"PK\x03\x04\x00\x00" + b"zipped" * 50)
    with pytest.raises(InputError, match="not a text file"):
        read_text(path)
    with pytest.raises(InputError, match="over the limit"):
        read_text(path, max_bytes=10)
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path / "absent")


def test_writing_leaves_only_the_file(tmp_path):
    write_text(tmp_path / "a", "one")
    write_text(tmp_path / "a", "two")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a", "two")]


def test_a_spreadsheets_table_is_read_with_its_line_numbers(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        'Prices for June;;\n\nNote; Unit Price ;Start\nx;"0,5";a\n;;\ny;2;b\n'
    )
    rows = read_table(path, ("start", "unit_price"))
    assert [row.cells for row in rows] == [
        {"start": "a", "unit_price": "0,5"},
        {"start": "b", "unit_price": "2"},
    ]
    assert rows[1].place.endswith("line 6")


def test_an_unquoted_decimal_comma_is_not_silently_cut_off(tmp_path):
    (path := tmp_path / "t.csv").write_text("start,price\na,0,15\n")
    with pytest.raises(InputError, match=r"line 2.*decimal comma"):
        read_table(path, ("start", "price"))


@pytest.mark.parametrize(
    ("text", "number"), [("0,15", 0.15), ("0,150", 0.15), ("-1e-2", -0.01), ("\u22123", -3)]
)
def test_numbers(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize("text", ["1,234", "nan", "inf", "1e999", "", "1_0", "12 kW"])
def test_doubtful_numbers_are_refused(text):
    with pytest.raises(ValueError, match=r"number|thousands"):
        parse_number(text)


def test_exported_text_is_never_a_formula():
    assert format_csv([["=1+1", "@x", -2.5, "P1"]]) == "'=1+1,'@x,-2.5,P1\n"


@given(st.integers(0, 10**7))
def test_durations_round_trip(seconds):
    assert parse_duration_s(format_duration(seconds)) == seconds


def test_the_repeated_autumn_hour_follows_the_order_of_rows():
    first = parse_timestamp("2026-10-25 02:30", BERLIN)
    assert first == datetime(2026, 10, 25, 0, 30, tzinfo=UTC)
    assert parse_timestamp("2026-10-25 02:30", BERLIN, after=first).hour == 1


def test_a_time_that_spring_skips_is_refused():
    with pytest.raises(ValueError, match="skip"):
        parse_timestamp("2026-03-29 02:30", BERLIN)
