"""Dates and timestamps, as bug trackers export them."""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel.io import read_failures

MOMENTS = [datetime(2024, 1, 5, 0, 30), datetime(2024, 1, 15, 12, 30), datetime(2024, 3, 1, 18, 30)]
HOURS = [4 * 24 + 0.5, 14 * 24 + 12.5, 60 * 24 + 18.5]  # since 1 January


def hours(source, **arguments):
    return read_failures(source, start="2024-01-01", unit="hours", **arguments).times


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S +0100",
        "%Y-%m-%d %H:%M PST",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y, %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %H:%M",
        "%d/%b/%y %I:%M %p",
        "%B %d, %Y at %I:%M%p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y -0500",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_spellings_newest_first(file, pattern):
    rows = "".join(f'B-{i},"{m.strftime(pattern)}",x\n' for i, m in enumerate(MOMENTS[::-1]))
    assert_array_equal(hours(file(f"Key,Created,Summary\n{rows}")), HOURS)


@pytest.mark.parametrize(
    "text",
    [
        "Date;Heure\n5 janv. 2024;00:30\n15 janvier 2024;12:30\n1er mars 2024;18:30\n",
        "Date,Failure time\n2024-01-05,00:30:00\n2024-01-15,12:30:00\n2024-03-01,18:30:00\n",
        "Bugs,Date\nslow,2024-01-05 00:30\ncrash,2024-01-15 12:30\nhang,2024-03-01 18:30\n",
        "Created,x\n2024-01-05 00:30:00,a\n2024-01-15 12:30:00,a\n2024-03-01 18:30:00,a\n",
        "Created\n45296.020833\n45306.520833\n45352.770833\n",
        "timestamp\n1704414600\n1705321800\n1709317800\n",
        "created_at\n1704414600000\n1705321800000\n1709317800000\n",
        "2024-01-05 00:30\n2024-01-15 12:30\n2024-03-01 18:30\n",
        "2024-01-05 00:30 a\n2024-01-15 12:30 b\n2024-03-01 18:30 c\n",
        "Resolved,Opened\n,2024-01-05 00:30\n2024-05-01,2024-01-15 12:30\n,2024-03-01 18:30\n",
    ],
)
def test_layouts(file, text):
    assert_array_equal(hours(file(text)), HOURS)


def test_frames_and_workbooks(tmp_path):
    frame = pd.DataFrame({"when": MOMENTS, "who": list("abc")})
    frame.to_excel(tmp_path / "bugs.xlsx")
    zoned = frame.assign(when=frame["when"].dt.tz_localize("+09:00"))
    for source in (frame, frame.set_index("when"), zoned, tmp_path / "bugs.xlsx"):
        assert_array_equal(hours(source), HOURS)
    spans = pd.DataFrame({"TBF": pd.to_timedelta([36, 12], unit="h")})
    assert_array_equal(read_failures(spans).gaps, [1.5, 0.5])
    with pytest.raises(ValueError, match=r"row 1.*not a date"):
        read_failures(frame.assign(when=[MOMENTS[0], pd.NaT, MOMENTS[2]]))


def test_dates_that_a_spreadsheet_half_converted():
    frame = pd.DataFrame({"date": [datetime(2024, 5, 1), "15/01/2024"]})
    with pytest.raises(ValueError, match=r"row 1.*swapped"):
        read_failures(frame)


def test_without_a_start_the_first_failure_starts_the_clock(file):
    data = read_failures(file("date\n2024-01-05\n2024-01-07\n2024-01-12\n"), end=date(2024, 1, 15))
    assert_array_equal(data.gaps, [2, 5])
    assert data.end == 10


def test_a_change_of_clocks_adds_no_time(file):
    path = file("date\n2024-03-31T01:30+01:00\n2024-03-31T03:30+02:00\n")
    for start in ("2024-03-31", datetime(2024, 3, 30, 23, tzinfo=UTC), np.datetime64("2024-03-31")):
        assert_array_equal(read_failures(path, start=start, unit="minutes").gaps, [90, 60])


def test_day_and_month_are_never_guessed(file):
    path = file("date\n01/02/2024\n01/03/2024\n")
    with pytest.raises(ValueError, match=r"line 2.*01 February 2024 or 02 January.*day_first="):
        read_failures(path)
    assert_array_equal(read_failures(path, day_first=True).gaps, [29])
    assert_array_equal(read_failures(path, day_first=False).gaps, [1])
    assert_array_equal(read_failures(path, day_first=True, start="01/02/2024").gaps, [0, 29])


@pytest.mark.parametrize(
    ("dates", "arguments", "lengths"),
    [
        (["2024-01-01", "2024-01-08", "2024-01-15"], {}, [7, 7, 7]),
        (["2024-01-01", "2024-01-08", "2024-01-15"], {"start": "2024-01-01"}, [7, 7, 7]),
        (["2024-01-01", "2024-02-01", "2024-03-01"], {}, [31, 29, 31]),
        (["2024-01-31", "2024-02-29", "2024-03-31"], {}, [31, 29, 31]),
        (["2024-01-05", "2024-01-06", "2024-01-20"], {"start": "2024-01-01"}, [5, 1, 14]),
        (["20240105", "20240106", "20240107"], {"unit": "hours"}, [24, 24, 24]),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_counts_by_date(file, dates, arguments, lengths, direction):
    rows = [f"{day},{count}\n" for day, count in zip(dates, [5, 0, 3], strict=True)]
    data = read_failures(file("Date,Failures\n" + "".join(rows[::direction])), **arguments)
    assert_allclose(data.lengths, lengths, rtol=1e-15)
    assert_array_equal(data.counts, [5, 0, 3])


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("date\n24/01/05\n24/01/15\n", {}, "year in four digits"),
        ("date\n13/01/2024\n14/01/2024\n01/15/2024\n", {}, "line 4.*the other dates"),
        ("date\n01/15/2024\n", {"day_first": True}, "line 2.*day_first=True"),
        ("date\n2024-01-05\n2024-02-30\n2024-03-01\n", {}, "line 3.*not a date"),
        ("key,date\nA,2024-01-05\nB,unknown\nC,2024-03-01\nD,2024-03-02\n", {}, "line 3"),
        ("date\n2024-01-05 10:00Z\n2024-01-06 10:00\n", {}, "line 3.*time zone"),
        ("a,b\n2024-01-05,2024-01-06\n", {}, "times='a' or times='b'"),
        ("Closed\n2024-01-05\n2024-01-09\n", {}, "times='Closed'"),
        ("date\n2024-01-05\n", {}, "start="),
        ("date\n2024-01-05\n", {"gaps": "date"}, "times='date'"),
        ("date\n2024-01-05\n", {"start": "2024-02-01"}, "line 2.*before start"),
        ("date\n2024-01-05\n2024-01-09\n", {"end": "2024-01-07"}, "line 3.*after end"),
        ("date\n2024-01-05\n", {"start": "01/02/2023"}, "unambiguous date"),
        ("date\n2024-01-05\n", {"start": "2024-01-01T00:00Z"}, "has a time zone"),
        ("date\n2024-01-05\n2024-01-09\n", {"unit": "months"}, "unknown unit"),
        ("date\n3\n8\n", {}, "times='date'"),
        ("FT\n45296\n45306\n", {}, "start=0.*start='2024-01-05'"),
        ("date,bugs\n2024-01-05,1\n2024-01-06,2\n2024-01-20,1\n", {}, "Pass start="),
        ("date,bugs\n2024-01-05,1\n2024-01-05,2\n", {}, "line 3.*twice"),
        ("date,x\n2024-01-05,4\n2024-01-06,2\n2024-01-07,0\n", {}, "counts="),
    ],
)
def test_doubts_and_faults(file, text, arguments, message):
    with pytest.raises(ValueError, match=message):
        read_failures(file(text), **arguments)
