"""Columns that change what a row is, and columns that do not."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel.io import describe_columns, read_failures, read_lifetimes
from tests.io.advice import follow

AXES = {
    "TBF": [4, 14, 37, 5],
    "Cumulative hours": [4, 18, 55, 60],
    "Date": ["2024-02-05", "2024-02-19", "2024-03-27", "2024-04-01"],
}


def beside(file, axis, name, cells):
    rows = zip([axis, *AXES[axis]], [name, *cells.split("|")], strict=True)
    path = file("".join(f"{time};{cell}\n" for time, cell in rows))
    return path, {"start": "2024-02-01"} if axis == "Date" else {}


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Status", "Failed|Failed|Failed|Suspended"),
        ("État", "Panne|Défaillance|panne|Fin d'essai"),
        ("Ereignis", "Ausfall|Ausfall|Störung|Ende"),
        ("Tipo", "Fallo|Fallo|Fallo|Censurado"),
        ("Zdarzenie", "Awaria|Awaria|Awaria|Koniec"),
        ("F/S", "F|F|F|S"),
        ("Type", "Failure|Failure|Pump failure|Repair"),
        ("Work", "CM|CM|CM|PM"),
        ("Note", "failure|failure|failure|end of test"),
        ("Outcome (0=failed, 1=survived)", "0|0|0|1"),
        ("Censored", "no|no|no|yes"),
    ],
)
def test_a_status_is_understood(file, axis, name, cells):
    path, arguments = beside(file, axis, name, cells)
    data = read_failures(path, **arguments)
    assert (data.times.tolist(), data.end) == ([4, 18, 55], 60)
    assert describe_columns(data)[name].startswith("status: failure for")


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Notes", "seal leak||repair|restarted after the end of shift"),
        ("Comment", "ok|failure|crash|no spare"),
        ("Description", "seal|fuse|seal|belt"),
        ("Event", "seal leak|fuse blown|belt worn|jam"),
        ("Event", "Crash|Hang|Crash|Error"),
        ("Status", "Closed|Open|Closed|Suspended"),
        ("Statut", "Fermé|Fermé|En cours|Ouvert"),
        ("Status", "Failed|Failed|Failed|Failed"),
        ("Type", "Hardware|Hardware|Software|Software"),
        ("Failure mode", "Wear|Wear|Fracture|Fracture"),
        ("Component", "Engine|Suspension|Brakes|Engine"),
        ("Action", "Repair|Replace|Repair|Inspection"),
        ("Severity", "1|3|2|1"),
        ("Gravité", "C|C|F|S"),
        ("Priority", "High|High|Low|Low"),
        ("Phase", "Start|Start|End|End"),
        ("Tester", "ann|ann|bob|bob"),
        ("Version", "1|1|2|2"),
        ("Build", "12|15|15|31"),
        ("ID", "17|23|24|80"),
        ("Serial", "1|2|3|4"),
        ("Cost", "120|40|75|300"),
        ("Downtime", "2|1|4|2"),
        ("Stillstand (h)", "2|1|4|2"),
        ("Temperature", "20|25|21|30"),
        ("Wartość", "0.5|1.25|3|2"),
        ("Fixed", "1|1|0|1"),
        ("Reproducible", "yes|no|yes|yes"),
        ("HTTP status", "500|503|500|500"),
        ("System", "A|A|A|A"),
        ("Unit", "h|hours|h|h"),
        ("Host", "web1|web2|web1|web2"),
        ("Zone", "WEST|EAST|WEST|NORTH"),
        ("Quantity", "1|1|1|1"),
        ("Fixed on", "2024-05-01|2024-04-20|2024-04-10|2024-04-02"),
    ],
)
def test_a_harmless_column_changes_nothing(file, axis, name, cells):
    path, arguments = beside(file, axis, name, cells)
    if name == "Fixed on" and axis == "Date":
        arguments["times"] = axis
    if name == "Quantity" and axis == "Date":
        arguments["counts"] = False
    data = read_failures(path, **arguments)
    assert (data.times.tolist(), data.n_failures) == ([4, 18, 55, 60], 4)


DOUBTS = [
    ("Status", "Rikki|Rikki|Rikki|Ehjä"),
    ("Event", "Failure|Failure|Umbau|Failure"),
    ("Laji", "Failure|Failure|Umbau|Failure"),
    ("Mode", "Bearing|Seal|Bearing|Suspended"),
    ("Remarks", "|||test ended, no failure"),
    ("Issue type", "Bug|Task|Bug|Story"),
    ("State", "2|2|1|2"),
    ("Cens", "0|0|0|1"),
    ("Xyz", "1|1|0|1"),
    ("Incidents", "14|11|8|5"),
    ("Anzahl Störungen", "14|11|8|5"),
    ("Unit", "h|h|min|h"),
]


@pytest.mark.parametrize(
    ("axis", "name", "cells"),
    [
        *((axis, *doubt) for axis in AXES for doubt in DOUBTS),
        ("Cumulative hours", "Viat", "14|11|8|5"),
        ("Date", "Viat", "3|4|9|12"),
        ("Cumulative hours", "End of observation", "90|90|90|90"),
        ("Date", "Observed until", "2024-06-01|||"),
        *(("TBF", name, "A|A|B|B") for name in ("System", "N° de machine", "Laite", "Site")),
        ("TBF", "Fahrzeug", "7|9|7|9"),
        ("TBF", "Kohde", "Pump 1|Pump 2|Pump 1|Pump 2"),
        ("TBF", "Logged", "2024-03-01|2024-01-20|2024-05-01|2024-02-01"),
    ],
)
def test_a_doubtful_column_is_named_and_each_advice_works(file, axis, name, cells):
    path, arguments = beside(file, axis, name, cells)
    if name == "Observed until":
        arguments["times"] = axis
    with pytest.raises(ValueError, match=f"column '{name}'"):
        read_failures(path, **arguments)
    assert follow(read_failures, path, arguments)
    for ignore in name, [1], True:
        assert read_failures(path, **arguments, ignore=ignore).times.tolist() == [4, 18, 55, 60]


@pytest.mark.parametrize(
    "text",
    [
        "3\n30\n113\n",
        "failures\n3\n1\n",
        "hours,failures\n2,5\n3,1\n7,2\n",
        "cumulative time,defects\n1,16\n2,24\n3,27\n4,33\n5,41\n",
        "week,failures\n23,5\n24,1\n25,2\n",
        "FT,Total failures\n1,3\n2.5,5\n3,9\n",
        "IF (A),IF (B)\n1,2\n3,4\n",
        "IF,IF\n1,2\n3,4\n",
        "IF,FT\n5,5\n0,6\n3,9\n",
        "T,FC,CFC\n1,2,2\n2,1,4\n",
        "FT\n5\n3\n",
        "T,CFC\n1,2\n2,1\n",
        "IF,failed\n1,1\n2,2\n",
        "IF,failed\n1,1\n2,\n",
        "time,fault,indicator\n1,0,1\n2,3,0\n",
        "Hours,Status,Count\n120,Censored,9\n260,Failed,1\n410,Failed,2\n",
        "Month,Incidents\n2023-01,4\n2023-02,2\n",
        "Week,Failures,Defects\n1,4,2\n2,1,1\n3,0,5\n",
        "Interval end,Major,Minor\n1,4,2\n3,1,1\n4,0,5\n",
        "Interval end,Sev 1,Sev 2,Muut\n1,4,2,7\n3,1,1,0\n4,0,5,2\n",
        "FT,Event\n0,Start\n4,Failure\n6,Start\n9,Failure\n",
        "Timestamp,Time zone\n2024-03-30 10:00,CET\n2024-04-01 10:00,IST\n",
        "date\n01/02/2024\n01/03/2024\n",
        "a,b\n2024-01-05,2024-01-06\n2024-01-09,2024-01-16\n",
        "FT\n45296\n45306\n",
        "FN;IF\n1;3\n2;1.146\n",
    ],
)
def test_each_advice_leads_to_data(file, text):
    with pytest.raises(ValueError, match="="):
        read_failures(file(text))
    assert follow(read_failures, file(text), {})


def test_a_table_of_units_is_sent_to_its_reader(file):
    path = file("Hours,Status,Count\n120,Censored,9\n260,Failed,1\n410,Failed,2\n")
    for arguments in {}, {"failed": "Status"}, {"counts": "Count"}:
        with pytest.raises(ValueError, match=r"'Count'|'Status'.*read_lifetimes"):
            read_failures(path, times="Hours", **arguments)
    assert_array_equal(read_lifetimes(path).failures, [260, 410, 410])


@pytest.mark.parametrize(
    "text",
    [
        "FT,Event\n100,Start\n104,Failure\n110,Repair\n118,Failure\n130,End\n",
        "TBF,Event\n,S\n4,F\n14,F\n12,E\n",
        "Date,Event\n2024-01-31,Fin\n2024-01-19,Panne\n2024-01-05,Panne\n2024-01-01,Début\n",
    ],
)
def test_rows_mark_the_start_and_the_end(file, text):
    data = read_failures(file(text))
    assert (data.times.tolist(), data.end) == ([4, 18], 30)


def test_a_row_that_is_left_out_keeps_its_time(file):
    path = file("TBF,Kind\n4,a\n6,b\n8,a\n")
    assert_array_equal(read_failures(path, events={"a": "failure", "B": None}).times, [4, 18])


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("name", "periods", "arguments", "lengths"),
    [
        ("Month", "2023-12|2024-01|2024-02", {}, [31, 31, 29]),
        ("Mois", "déc. 2023|janv. 2024|février 2024", {}, [31, 31, 29]),
        ("When", "12/2023|01/2024|02/2024", {"unit": "hours"}, [744, 744, 696]),
        ("Month", "Dec-23|Jan-24|Feb-24", {}, [31, 31, 29]),
        ("Month", "202312|202401|202402", {"start": "2023-12-22"}, [10, 31, 29]),
        ("Quarter", "2023Q4|Q1 2024|2024-Q2", {}, [92, 91, 91]),
        ("Week", "2020-W52|2020-W53|2021-W01", {}, [7, 7, 7]),
        ("Week", "1|2|3", {}, [1, 1, 1]),
        ("Month", "Dec 2023|Jan 2024|Feb 2024", {"counts": "Failures"}, [1, 1, 1]),
        ("Month", "November|December|January", {"counts": "Failures"}, [1, 1, 1]),
        ("Name", "Sprint 9|Sprint 10|Sprint 11", {"counts": "Failures"}, [1, 1, 1]),
    ],
)
def test_counts_by_period_in_either_order(file, name, periods, arguments, lengths, direction):
    rows = [f"{p};{n}\n" for p, n in zip(periods.split("|"), [5, 0, 3], strict=True)]
    data = read_failures(file(f"{name};Failures\n" + "".join(rows[::direction])), **arguments)
    assert (data.counts.tolist(), data.lengths.tolist()) == ([5, 0, 3], lengths)


def test_pandas_periods_and_a_missing_month():
    counts = pd.Series([5, 0, 3], pd.period_range("2024-01", periods=3, freq="M"), name="bugs")
    assert_array_equal(read_failures(counts).lengths, [31, 29, 31])
    with pytest.raises(ValueError, match=r"2024-03.*Add a row of 0"):
        read_failures(counts[counts > 0])


def test_gaps_beside_dates_that_run_backwards(file):
    data = read_failures(file("Date,TBF\n2024-03-01,30\n2024-01-31,20\n2024-01-11,10\n"))
    assert_array_equal(data.gaps, [10, 20, 30])
    assert "newest first" in describe_columns(data)["Date"]


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("Hours\n1 4 40 1\n1 7 40 3\n2 8 40 1\n3 1 40 2\n3 2 40 3\n", {}),
        ("1 4 40 1\n1 7 40 3\n2 8 40 1\n3 1 40 2\n3 2 40 3\n", {"counts": 1, "gaps": 2}),
        ("IT,Severity 1,Severity 2\n40,4,7\n40,8,0\n40,1,2\n", {}),
        ("IT,Critical,Major,Minor,Total\n40,4,6,1,11\n40,8,0,0,8\n40,1,2,0,3\n", {}),
        ("IT,a,b\n40,4,7\n40,8,0\n40,1,2\n", {"counts": ["a", "b"]}),
        ("Interval end,Gravité,Pannes\n40,A,4\n40,B,7\n80,A,8\n120,A,1\n120,B,2\n", {}),
        ("Week,Day,Severity,IT,FC\n1,1,high,40,11\n1,2,low,40,8\n2,1,high,40,3\n", {}),
    ],
)
def test_severities_add_up(file, text, arguments):
    data = read_failures(file(text), **arguments)
    assert (data.counts.tolist(), data.lengths.tolist()) == ([11, 8, 3], [40, 40, 40])


def test_casre_times_between_failures(file):
    path = file("Seconds\n1 30 2\n2 12 1\n3 45 9\n")
    for arguments in {}, {"gaps": 1}:
        assert_array_equal(read_failures(path, **arguments).gaps, [30, 12, 45])


def test_all_the_failures_of_the_first_day_start_the_clock(file):
    data = read_failures(file("Date\n2024-03-04\n2024-03-04\n2024-03-06\n2024-03-06\n"))
    assert_array_equal(data.times, [2, 2])


@pytest.mark.parametrize(
    "rows",
    [
        "Timestamp\n2024-03-30 10:00:00 GMT\n2024-04-01 10:00:00 BST",
        "Timestamp\n2024-03-09 10:00 CST\n2024-03-11 10:00 CDT",
        "Timestamp\nSat Mar 30 10:00:00 CET 2024\nMon Apr 01 10:00:00 CEST 2024",
        "Timestamp\nSat Mar 30 10:00:00 +0100 2024\nMon Apr 01 10:00:00 +0200 2024",
        "Timestamp\n30 Mar 2024 10:00 GMT+0100 (CET)\n1 Apr 2024 10:00 GMT+0200 (CEST)",
        "Timestamp\n2024-03-30 10:00:00 +0100 CET\n2024-04-01 10:00:00 +0200 CEST",
        "Timestamp\n30.03.2024 10:00 MEZ\n01.04.2024 10:00 MESZ",
        "Timestamp\n2024-03-30 10:00 Europe/Paris\n2024-04-01 10:00 Europe/Paris",
        "Timestamp\n2024-03-30T10:00+01:00[Europe/Paris]\n2024-04-01T10:00+02:00[Europe/Paris]",
        "Timestamp\n2024-03-30 10:00 IST\n2024-04-01 09:00 IST",
        "Timestamp,TZ\n2024-03-30 10:00,Europe/London\n2024-04-01 10:00,Europe/London",
        "Date,Time,Zone\n2024-03-30,10:00,+01:00\n2024-04-01,10:00,+02:00",
    ],
)
def test_time_zones(file, rows):
    assert_array_equal(read_failures(file(rows), unit="hours").gaps, [47])


@pytest.mark.parametrize("zone", ["IST", "BST", "NPT", "XYZ"])
@pytest.mark.parametrize("rest", ["", ",a"])
def test_an_unknown_zone_is_named(file, zone, rest):
    lines = [
        "Timestamp",
        "2024-03-30 10:00 UTC",
        f"2024-04-01 10:00 {zone}",
        "2024-04-02 10:00 UTC",
    ]
    text = "".join(f"{line}{rest}\n" for line in lines)
    with pytest.raises(ValueError, match=f"line 3.*{zone}"):
        read_failures(file(text))
    assert_array_equal(read_failures(file(text.replace(zone, "+06:00"))).gaps, [1.75, 1.25])


def test_an_hour_that_comes_twice_is_not_guessed(file):
    with pytest.raises(ValueError, match="clocks change"):
        read_failures(file("date\n2024-10-20 02:30 Europe/Paris\n2024-10-27 02:30 Europe/Paris\n"))


DAYS = ["2024-01-20T18:00:00Z", "2024-01-08T12:00:00Z", "2024-01-03T00:00:00Z"]
GITHUB = [
    {
        "number": 9 - 2 * i,
        "state": "open" if i else "closed",
        "locked": i == 1,
        "comments": 3 * i % 4,
        "created_at": day,
        "closed_at": None if i else day,
        "labels": [{"name": "bug"}],
        "milestone": {"created_at": "2023-01-01T00:00:00Z", "open_issues": i + i % 2},
    }
    for i, day in enumerate(DAYS)
]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(GITHUB, indent=1),
        json.dumps([*GITHUB, GITHUB[0] | {"pull_request": {"url": "x"}}]),
        json.dumps(GITHUB[:2]) + json.dumps(GITHUB[2:]),
        "\n".join(map(json.dumps, GITHUB)),
        json.dumps({"total": 3, "issues": [{"key": "B", "fields": {"created": d}} for d in DAYS]}),
        json.dumps({"bugs": [{"creation_time": d, "last_change_time": DAYS[0]} for d in DAYS]}),
        json.dumps({"createdAt": DAYS}),
        pd.DataFrame({"date": DAYS, "who": list("abc")}).to_json(),
    ],
)
def test_json(file, text):
    assert_array_equal(read_failures(file(text), start="2024-01-01").times, [2, 7.5, 19.75])


def test_damaged_json(file):
    with pytest.raises(ValueError, match=r"line 1.*cut short"):
        read_failures(file(json.dumps(GITHUB)[:-9]))


@pytest.mark.parametrize("seed", range(20))
def test_aligned_text(file, seed):
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(10 ** rng.uniform(0, 4), 5).round(2)
    columns = {"Failure number": range(1, 6), "Time between failures": gaps}
    columns["Found by"] = rng.choice(["ann", "the night shift", "bob"], 5)
    frame = pd.DataFrame(columns).iloc[:, rng.permutation(3)]
    text = frame.to_string(index=seed % 4 == 1)
    if seed % 4 == 2:
        cells = [[name, *map(str, frame[name])] for name in frame]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells]
        text = "\n".join(map(" ".join, zip(*padded, strict=True)))
    assert_allclose(read_failures(file("Rig 2\n\n" * (seed % 3 == 0) + text)).gaps, gaps)


def test_the_account_of_the_columns(file):
    data = read_failures(file("FN,IF,FT,Who\n1,5,5,a\n2,3,8,b\n"))
    assert describe_columns(data) == {
        "FN": "serial numbers, checked for missing rows",
        "IF": "times between failures",
        "FT": "times since the start",
        "Who": "not used",
    }
    with pytest.raises(ValueError, match="pickle"):
        describe_columns(pickle.loads(pickle.dumps(data)))
