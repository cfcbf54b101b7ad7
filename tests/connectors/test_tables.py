import io
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.errors import InputError
from connectors.tables import sheets
from connectors.tables.export import format_csv
from connectors.tables.numbers import parse_number
from connectors.tables.series import Calendar, TimeTable

BERLIN = ZoneInfo("Europe/Berlin")
NOON = datetime(2026, 6, 13, 10, tzinfo=UTC)
HOUR = timedelta(hours=1)
CLEAN = {"A [m]": {NOON: 1.5, NOON + HOUR: 1234.25}, "B [m]": {NOON: -2.0}}


def read(tmp_path, content, **calendar):
    (path := tmp_path / "table").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    found = TimeTable(path, Calendar(BERLIN, **calendar), "times and values").series()
    return {each.header: dict(zip(each.times, each.values, strict=True)) for each in found}


@pytest.mark.parametrize(
    "text",
    [
        "time,A [m],B [m]\n2026-06-13T10:00Z,1.5,-2\n2026-06-13T11:00Z,1234.25,\n",
        "sep=;\nExport;;\nFrom;13.06.2026\n\nZeit;A [m];B [m];\n13.06.2026 12:00;1,5;-2;\n;;\n"
        "13.06.2026 13:00;1.234,25;#N/A;\nTotal;1235,75;-2\n",
        'Date\tTime\tA\tB\n\t\tm\tm\n6/13/2026\t12:00 PM\t1.5\t(2)\n\t1:00 PM\t"1,234.25"\t-\n',
        ",timestamp,A [m],B [m]\n0,1781344800,1.5,-2\n1,1781348400000,1234.25,nan\n",
        "when,A [m],B [m]\n13 Jun 2026 13:00 CEST,1 234.25\n13 Jun 2026 12:00 CEST,1.5,\u22122\n",
        "time (UTC),A [m],B [m],note\n46186.416667,1.5,-2,ok\n46186.458333,1234.25,,\n",
        "time,sensor,value,unit\n13/06/26 12:00,A,1.5,m\n13/06/26 12:00,B,-2,m\n"
        "13/06/26 13:00,A,1234.25,m\n",
        "tag,time,value [m],quality\nA,202606131200,1.5,good\nA,202606131300,1234.25,\n"
        "B,202606131200,-2,192\nB,202606131300,7,bad\n",
    ],
)
def test_every_way_of_saving_a_table_gives_the_same_series(tmp_path, text):
    assert read(tmp_path, text) == CLEAN


def test_a_workbook_is_read_from_the_sheet_that_has_the_table(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Read me first"])
    sheet, noon = workbook.create_sheet("Data"), NOON.astimezone(BERLIN).replace(tzinfo=None)
    for row in (["Levels"], [], [None, "Time", "A [m]", "B [m]"], [None, noon, 1.5, "-2,0"]):
        sheet.append(row)
    sheet.append([None, noon + HOUR, 1234.25])
    workbook.save(data := io.BytesIO())
    assert read(tmp_path, data.getvalue()) == CLEAN


def test_a_workbook_that_unpacks_too_large_or_is_damaged_is_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", " " * 2**21)
    with pytest.raises(InputError, match="not a readable"):
        read(tmp_path, data.getvalue())
    monkeypatch.setattr(sheets, "MAX_UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, data.getvalue())


def test_day_and_month_are_never_guessed(tmp_path):
    text = "time,A\n01/06/2026 02:00,1\n"
    with pytest.raises(InputError, match=r"line 2.*day-first or month-first.*date_order"):
        read(tmp_path, text)
    for content, order, month in (
        (text, "day-first", 6),
        (text, "month-first", 1),
        (text.replace("time", "time (MM/DD/YYYY hh:mm)"), None, 1),
        (text + "13/06/2026 02:00,1\n", None, 6),
    ):
        assert min(read(tmp_path, content, date_order=order)["A"]).month == month
    with pytest.raises(InputError, match=r"line 4.*not a day-first date"):
        read(tmp_path, text + "13/06/2026 02:00,1\n06/14/2026 02:00,1\n")


@given(
    st.sampled_from([15, 30, 60]), st.sampled_from(["oldest", "newest", "by clock"]), st.booleans()
)
def test_the_repeated_autumn_hour_is_kept_in_any_order(tmp_path_factory, minutes, order, is_long):
    start = datetime(2026, 10, 24, 22, tzinfo=UTC)
    truth = {start + timedelta(minutes=minutes * n): float(n) for n in range(300 // minutes)}
    rows = [(f"{t.astimezone(BERLIN):%Y-%m-%d %H:%M}", v) for t, v in truth.items()]
    rows = {"oldest": rows, "newest": rows[::-1], "by clock": sorted(rows)}[order]
    lines = [f"{t},A,{v}\n{t},B,{v}\n" if is_long else f"{t},{v},{v}\n" for t, v in rows]
    text = ("time,sensor,value\n" if is_long else "time,A,B\n") + "".join(lines)
    assert read(tmp_path_factory.mktemp("t"), text) == {"A": truth, "B": truth}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2026-06-01,0,15", r"line 2.*decimal comma"),
        ('2026-06-01,"1,234"', "decimals or thousands"),
        ("2026-06-01,1\n2026-06-01,2", r"line 3.*another value.*row 2"),
        ("2026-06-01,1\nsoon,2\n2026-06-03,2", r"line 3.*not a date"),
        ("2026-03-29 02:30,1", "skip"),
        ("2026-06-01 10:75,1", "not a date"),
        ("2026-06-01,12 kW", "not a number"),
    ],
)
def test_doubtful_rows_are_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"time,A\n{rows}\n")


@pytest.mark.parametrize(
    ("cells", "number"),
    [
        (("1,234", "0,5"), 1.234),
        (("1,234", "2,345"), 1.234),
        (("1.234", "0,5"), 1234),
        (("1,234", "0.5"), 1234),
    ],
)
def test_the_other_numbers_settle_three_digits_after_a_mark(tmp_path, cells, number):
    found = read(tmp_path, "time;A\n2026-06-01;{}\n2026-06-02;{}\n".format(*cells))
    assert next(iter(found["A"].values())) == number


@pytest.mark.parametrize("text", ["1,234", "nan", "inf", "1e999", "", "1_0", "12 kW", "1,2,3"])
def test_doubtful_numbers_are_refused(text):
    with pytest.raises(ValueError, match=r"number|thousands"):
        parse_number(text)


def test_exported_text_is_never_a_formula_and_reads_back(tmp_path):
    assert format_csv([["=1+1", "@x", -2.5, "P1"]]) == "'=1+1,'@x,-2.5,P1\n"
    assert list(read(tmp_path, format_csv([["time", "=A1"], ["2026-06-01", 1]]))) == ["=A1"]
