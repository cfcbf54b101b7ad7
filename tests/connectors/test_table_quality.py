from datetime import UTC

import pytest

from connectors.errors import InputError
from connectors.tables.series import Calendar, TimeTable


def read(tmp_path, header, *rows):
    lines = [f"2026-06-01 {hour:02}:00,{row}" for hour, row in enumerate(rows)]
    (path := tmp_path / "table.csv").write_text("\n".join([f"time,{header}", *lines]))
    timed = TimeTable(path, Calendar(UTC), "times and values")
    return {series.header: series.values for series in timed.series()}, timed.notes


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("quality", "192", "24"),
        ("OPC Quality", "216", "0"),
        ("StatusCode", "0", "0x80000000"),
        ("Status", "Good", "Bad - Comm Failure"),
        ("A_quality", "GOOD", "Uncertain"),
        ("flag", "", "E"),
        ("A_q", "192", "0"),
        ("Questionable", "False", "True"),
        ("valid", "1", "0"),
    ],
)
def test_a_doubted_reading_is_a_gap_with_a_note(tmp_path, header, good, bad):
    found, (note,) = read(tmp_path, f"A,{header}", f"1,{good}", f"0,{bad}", f"3,{good}")
    assert found == {"A": [1, 3]}
    assert "1 gap" in note and bad in note and "row 3" in note


@pytest.mark.parametrize(
    "header", ["A [m],Quality,B [m],Quality", "A [m],A.Quality,B [m],B status"]
)
def test_each_series_may_have_its_own_quality(tmp_path, header):
    found, _ = read(tmp_path, header, "1,good,2,bad", "3,bad,4,good")
    assert found == {"A [m]": [1], "B [m]": [4]}


def test_quality_codes_that_could_mean_either_are_asked_about(tmp_path):
    with pytest.raises(InputError, match="which of 0, 1 in 'quality' is good"):
        read(tmp_path, "A,quality", "1,0", "2,1")


def test_a_meter_that_was_never_good_has_no_readings(tmp_path):
    assert read(tmp_path, "A,quality,B,quality", "1,192,2,0")[0] == {"A": [1], "B": []}


def test_a_pumps_status_and_a_flow_named_q_stay_series(tmp_path):
    assert read(tmp_path, "Q,status", "192,on", "150,off") == (
        {"Q": [192, 150], "status": [1, 0]},
        [],
    )


@pytest.mark.parametrize(
    "cell", ["I/O Timeout", "#DIV/0!", "Störung", "Error 502", "-9999", "-999.9", "65535", "3.4e38"]
)
def test_text_and_placeholders_are_gaps_with_a_note(tmp_path, cell):
    found, (note,) = read(tmp_path, "A", "20", cell, "22")
    assert found == {"A": [20, 22]}
    assert "1 gap" in note


def test_a_placeholder_is_judged_within_its_own_series(tmp_path):
    found, _ = read(tmp_path, "tag,value", "A,950", "A,999", "B,12", "B,999")
    assert found == {"A": [950, 999], "B": [12]}


def test_a_row_of_dashes_for_units_is_passed_over(tmp_path):
    assert read(tmp_path, "A [m],B [m]\n,-,-", "1,2")[0] == {"A [m]": [1], "B [m]": [2]}


def test_two_units_for_one_column_are_asked_about(tmp_path):
    with pytest.raises(InputError, match="has the unit L/s below it"):
        read(tmp_path, "A [m3/h]\n,L/s", "1")
