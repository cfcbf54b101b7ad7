from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from connectors.errors import InputError
from connectors.tables.series import Calendar, TimeTable

HOUR = timedelta(hours=1)


def load(tmp_path, text, zone="Europe/Helsinki"):
    (path := tmp_path / "table.csv").write_text(text)
    return TimeTable(path, Calendar(ZoneInfo(zone)), "times and values")


def starts(timed):
    (series,) = timed.series()
    return series.times


@pytest.mark.parametrize(
    "text",
    [
        "MTU (CET/CEST),A\n15.06.2026 12:00 - 15.06.2026 13:00,1",
        "Delivery Start (CET),A\n15.06.2026 12:00,1",
        "time [Europe/London],A\n2026-06-15 11:00,1",
        "time (GMT/BST),A\n2026-06-15 11:00,1",
        "Date (GMT+2),A\n2026-06-15 12:00,1",
        "time (UTC-05:00),A\n2026-06-15 05:00,1",
        "time_est,A\n2026-06-15 05:00,1",
        "Time (Pacific Time),A\n2026-06-15 03:00,1",
        "HourDK,HourUTC,A\n2026-06-15 12:00,2026-06-15 10:00,1",
        "time,A\n15/06/2026 12:00:00 (CEST),1",
        "time,Time Zone,A\n2026-06-15 06:00,EDT,1",
        "time,utc_offset,A\n2026-06-15 15:30,5.5,1",
        "time,zone,A\n2026-06-15 12:00,Europe/Rome,1",
        "# Time zone: UTC\ntime,A\n2026-06-15 10:00,1",
        "Date et heure (PT15M),A\n2026-06-15 13:00,1",
        "time (local),A\n2026-06-15 13:00,1",
        "Date,Hour Ending,A\n06/15/2026,14:00,1",
        "Date,HE,A\n06/15/2026,14,1",
        "DeliveryDate,HourEnding,A,DSTFlag\n06/15/2026,14:00,1,N",
        "Date,Hour Ending (EPT),A\n06/15/2026,7,1",
        "Time (hour ending),A\n2026-06-15 14:00,1",
        "Date,Hour Beginning,A\n06/15/2026,13,1",
        "Date,Hour,A\n06/15/2026,13:00-14:00,1",
        "Interval Ending,A\n2026-06-15 13:15,1\n2026-06-15 13:30,1",
        "period_end,A\n2026-06-15T10:30Z,1\n2026-06-15T11:00Z,1",
    ],
)
def test_every_way_of_naming_the_clock_gives_the_same_moment(tmp_path, text):
    assert starts(load(tmp_path, text))[0] == datetime(2026, 6, 15, 10, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time (IST),A\n2026-06-15 12:00,1", "several time zones"),
        ("time (XYT),A\n2026-06-15 12:00,1", "XYT is not known"),
        ("time (EST),A\n2026-06-15 12:00,1", "UTC-05:00 or America/New_York"),
        ("time,tz,A\n2026-06-15 12:00,ours,1", "line 2.*not a time zone"),
        ("Date,Hour,A\n2026-06-15,7,1", "hour beginning or hour ending"),
        ("time,A\n2026-03-08 02:00,1", "skip"),
    ],
)
def test_a_doubtful_clock_is_asked_about(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text, "America/New_York").series()


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2026-03-08", (1, 2, 4, 5)),
        ("2026-03-08", (1, 3, 4, 5)),
        ("2026-11-01", (1, 2, 2, 3)),
        ("2026-11-01", (1, 1, 2, 3)),
    ],
)
def test_hours_ending_run_on_through_a_clock_change(tmp_path, day, hours):
    rows = "".join(f"{day},{hour},{n}\n" for n, hour in enumerate(hours))
    timed = load(tmp_path, f"Date,Hour Ending,A\n{rows}", "America/Chicago")
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo("America/Chicago"))
    assert starts(timed) == [midnight.astimezone(UTC) + n * HOUR for n in range(4)]
    assert timed.notes == ["Each time is read as the end of an interval of 1h."]


def test_midnight_may_close_the_day_that_it_is_dated(tmp_path):
    rows = "2026-06-13,23:00,1\n2026-06-13,00:00,2\n2026-06-14,01:00,3\n"
    first = datetime(2026, 6, 13, 22, tzinfo=UTC)
    timed = load(tmp_path, f"Date,Interval End,A\n{rows}", "UTC")
    assert starts(timed) == [first + n * HOUR for n in range(3)]


def test_a_blank_row_for_the_skipped_hour_is_passed_over(tmp_path):
    rows = "2026-03-29 01:00,1\n2026-03-29 02:00,\n2026-03-29 03:00,2\n"
    timed = load(tmp_path, f"time (CET/CEST),A\n{rows}")
    assert [moment.hour for moment in starts(timed)] == [0, 1]
    assert timed.table.lines == [2, 4]
