from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.errors import InputError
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


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("cp1251", "Насосная станция Северный район главная линия"),
        ("cp1256", "مخزن شماره دو\nمحطة الضخ الشمالية\nخط انتقال"),
        ("gbk", "北区水泵站\n高位水池\n输水管道一号"),
        ("cp932", "北部ポンプ場\n配水タンク\n送水管の末端"),
        ("cp1252", "Größe Süd\nÑandú"),
    ],
)
def test_a_windows_code_page_is_recognised_by_its_script(tmp_path, page, text):
    (path := tmp_path / "a").write_bytes(f"[TITLE]\n{text}\n".encode(page) + b"\0" * 500)
    assert read_text(path) == f"[TITLE]\n{text}\n"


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
