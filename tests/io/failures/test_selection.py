"""What the columns mean."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel.io import read_failures


@pytest.mark.parametrize(
    ("text", "arguments", "end"),
    [
        ("interfailure_time,failed\n5,1\n0,1\n3,1\n", {}, 8),
        ("interfailure_time,failed\n5,1\n0,1\n3,1\n4,0\n", {}, 12),
        ("TBF [h],Failed\n2,no\n3,YES\n0,yes\n3,yes\n4,no\n", {}, 12),
        ("gap_hours,censored\n5,F\n0,F\n3,F\n4,T\n", {}, 12),
        ("Failure Time,status\n5,F\n5,F\n8,F\n12,S\n", {}, 12),
        ("time,fault,indicator\n5,0,1\n0,0,1\n3,0,1\n4,0,0\n", {}, 12),
        ("FT,FN,IF\n5,1,5\n5,2,0\n8,3,3\n", {"end": 10}, 10),
        ("IF,FT (min),FT (h)\n5,300,5\n0,300,5\n3,480,8\n", {}, 8),
        ("IF,FT\n5,\n0,\n3,\n", {}, 8),
        ("Time (cumulative)\n5\n5\n8\n", {}, 8),
        ("CumulativeTime\n105\n105\n108\n", {"start": 100, "end": 110}, 10),
        ("IF,fault\n5,1\n0,1\n3,1\n4,0\n", {}, 12),
        ("x,y\nh,km\n5,1\n0,4\n3,2\n", {"gaps": "x"}, 8),
        ("5, 0, 3\n", {"gaps": 0}, 8),
        ("Interfailure times\n1\t5\n2\t0\n3\t3\n", {"gaps": 1}, 8),
        ("5\n0\n3\n", {"gaps": 0}, 8),
        ("Hours\n5\n5\n8\n", {"times": "hours"}, 8),
        ("IF,FT\n5,5\n0,6\n3,8\n", {"gaps": "IF"}, 8),
        ("FT,failures\n5,1\n5,2\n8,3\n", {"counts": False}, 8),
        ("TBF\n5:00:00\n0:00:00\n3:00:00\n", {"unit": "hours"}, 8),
    ],
)
def test_failure_times(file, text, arguments, end):
    data = read_failures(file(text), **arguments)
    assert_array_equal(data.gaps, [5, 0, 3])
    assert data.end == end


@pytest.mark.parametrize(
    ("text", "arguments", "lengths"),
    [
        ("interval_length,failures\n1,5\n2,0\n1,3\n", {}, [1, 2, 1]),
        ("T,FC,E\n1,5,0.1\n3,0,0.2\n4,3,0.1\n", {}, [1, 2, 1]),
        ("CFC,T\n5,1\n5,3\n8,4\n", {}, [1, 2, 1]),
        ("FC,CFC,T,IT\n5,5,0.1,0.1\n0,5,0.3,0.2\n3,8,0.4,0.1\n", {}, [0.1, 0.2, 0.1]),
        ("time,fault,indicator\n1,5,0\n2,0,0\n3,3,0\n", {}, [1, 2, 3]),
        ("Week,# Failures\n1,5\n2,0\n3,3\n", {}, [1, 1, 1]),
        ("Week,Cum. defects\n0,0\n1,5\n2,5\n3,8\n", {}, [1, 1, 1]),
        ("week,bugs found\n23,5\n24,0\n25,3\n", {"start": 22}, [1, 1, 1]),
        ("hours,faults\n8,5\n8,0\n8,3\n", {}, [8, 8, 8]),
        ("a,b\n2,5\n3,0\n4,3\n", {"gaps": "a", "counts": "b"}, [2, 3, 4]),
        ("Month,n\nJan 2024,5\nFeb 2024,0\nMar 2024,3\n", {"counts": "n"}, [1, 1, 1]),
        ("sprint,n\nA,5\nB,0\nC,3\n", {"counts": "n"}, [1, 1, 1]),
    ],
)
def test_counts(file, text, arguments, lengths):
    data = read_failures(file(text), **arguments)
    assert data.grouped
    assert_array_equal(data.counts, [5, 0, 3])
    assert_allclose(data.lengths, lengths, rtol=1e-15)


def test_numbered_failures_with_falling_times_are_gaps(file):
    gaps = [9, 4, 7, 2, 8, 1]
    rows = "".join(f"{i},{gap}\n" for i, gap in enumerate(gaps, 1))
    assert_array_equal(read_failures(file(f"Error,Days\n{rows}")).gaps, gaps)


def test_rounded_columns_agree(file):
    data = read_failures(file("IF,FT\n0.33,0.33\n0.33,0.67\n0.33,1.0\n"))
    assert_array_equal(data.gaps, [0.33] * 3)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("3\n30\n113\n", {}, "gaps=0 for the first or times=0"),
        ("time\n3\n30\n4\n", {}, "gaps='time' for the first or times='time'"),
        ("Time to failure\n3\n30\n40\n", {}, "gaps='Time to failure'"),
        ("FN,time\n1,3\n2,30\n3,14\n4,50\n5,60\n", {}, "gaps='time'"),
        ("interval_length\n1\n2\n", {}, "counts="),
        ("failures\n3\n1\n", {}, "counts='failures' for intervals of length 1"),
        ("hours,failures\n2,5\n3,1\n7,2\n", {}, "gaps='hours' for their lengths"),
        ("week,defects\n1,16\n2,24\n3,27\n4,33\n5,41\n", {}, "cumulative_counts='defects'"),
        ("week,failures\n23,5\n24,1\n25,2\n", {}, "line 2.*start=22"),
        ("week,failures\n0,5\n1,1\n2,2\n", {}, "line 2.*start="),
        ("week,x\n1,5\n2,1\n3,2\n", {"times": "week"}, "evenly spaced.*counts="),
        ("FT,failures\n5,1\n6,2\n9,3\n", {}, "counts=False"),
        ("Interfailure times\n1\t5\n2\t0\n", {}, "columns are 0, 1"),
        ("FT,Total failures\n1,3\n2.5,5\n3,9\n", {}, "cumulative_counts='Total failures'"),
        ("cumulative time,n\n10,3\n25,5\n30,9\n", {}, "counts='n'"),
        ("FT,bug\n1,5\n2,1\n7,2\n", {}, "counts='bug'"),
        ("IF (A),IF (B)\n1,2\n3,4\n", {}, r"gaps='IF \(A\)' or gaps='IF \(B\)'"),
        ("x,x\n1,2\n3,4\n", {"gaps": "x"}, "gaps=0 or gaps=1"),
        ("IF,FT\n5,5\n0,6\n3,9\n", {}, "line 3.*gap of 1, but column 'IF' has 0"),
        ("IF,FT\n60,1\n120,3\n", {}, "different units.*gaps='IF' or times='FT'"),
        ("T,FC,CFC\n1,2,2\n2,1,4\n", {}, "line 3.*adds 2.*has 1"),
        ("FN,IF\n1,5\n2,3\n4,1\n", {}, "line 4.*a row is missing"),
        ("FN,IF\n3,5\n2,3\n1,1\n", {}, "line 3.*out of order"),
        ("FT\n5\n3\n", {}, "line 3.*gaps='FT'"),
        ("IF\n5\n-3\n", {}, "line 3.*negative"),
        ("T,FC\n1,2\n2,1.5\n", {}, "line 3.*not a count"),
        ("T,FC\n1,2\n1,1\n", {}, "line 3.*no time"),
        ("T,CFC\n1,2\n2,1\n", {}, "line 3.*less than the total"),
        ("IF,failed\n1,1\n2,2\n", {}, "line 3.*not a flag"),
        ("IF,failed\n1,\n2,\n", {}, "line 2.*not a flag"),
        ("time,fault,indicator\n1,0,1\n2,3,0\n", {}, "line 3.*one kind only"),
        ("IF\n5\n3\n", {"end": 4}, "end=4 is before the last row, at 8"),
        ("IF\n5\n3\n", {"end": "2024-01-01"}, "end= must be one"),
        ("IF\n5\n3\n", {"start": 1}, "start= goes with times="),
        ("IF\n5\n3\n", {"unit": "hours"}, "unit= is for dates"),
        ("IF\n5\n3\n", {"gaps": 1}, "count from 0"),
        ("hours\n5\n3\n", {"gaps": "huors"}, "Did you mean 'hours'"),
        ("T,FC\n1,2\n2,1\n", {"end": 5}, "Leave out end="),
    ],
)
def test_doubts_and_contradictions(file, text, arguments, message):
    with pytest.raises(ValueError, match=message):
        read_failures(file(text), **arguments)


def test_every_public_data_set(shared):
    paths = sorted((shared / "data/failures").glob("*.csv"))
    assert paths
    for path in paths:
        lengths, counts = np.loadtxt(path, delimiter=",", skiprows=1).T
        data = read_failures(path)
        assert data.grouped == path.read_text().startswith("interval")
        kept = (counts > 0) | data.grouped
        assert_array_equal(data.lengths, lengths[kept])
        assert_array_equal(data.counts, counts[kept])
        assert_allclose(data.end, lengths.sum(), rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "grouped", "failures", "end"),
    [
        ("csfrat_ds1.csv", True, 54, 17),
        ("derekjones_NTDS.csv", False, 34, 849),
        ("lyu_J1.DAT", True, 133, 62),
        ("lyu_S27.DAT", False, 41, 4312598),
        ("lyu_SYS1.DAT", False, 136, 88682),
        ("pysrat_sys3.csv", False, 38, 77537),
        ("sfrat_model_data.csv", False, 136, 88682),
        ("sfrat_model_data_DATA2.csv", True, 136, 88682),
    ],
)
def test_files_of_other_tools(shared, name, grouped, failures, end):
    data = read_failures(shared / "data/failure-files" / name)
    assert (data.grouped, data.n_failures, data.end) == (grouped, failures, end)


def test_every_sheet_of_the_sfrat_workbook(shared):
    path = shared / "data/failure-files/sfrat_model_data.xlsx"
    with pytest.raises(ValueError, match="sheet="):
        read_failures(path)
    for sheet in openpyxl.load_workbook(path, data_only=True):
        columns = {name: cells for name, *cells in zip(*sheet.values, strict=True)}
        if sheet.title == "DATA13":
            with pytest.raises(ValueError, match="row 59, column 'T'"):
                read_failures(path, sheet=sheet.title)
        elif "IF" in columns:
            assert_array_equal(read_failures(path, sheet=sheet.title).gaps, columns["IF"])
        elif "CFC" in columns:
            data = read_failures(path, sheet=sheet.title)
            assert_array_equal(data.counts.cumsum(), columns["CFC"])
            assert_allclose(data.times, columns["T"], rtol=1e-14)
        else:
            with pytest.raises(ValueError, match="nothing says"):
                read_failures(path, sheet=sheet.title)
