"""Systems stacked in one table."""

import pandas as pd
import pytest

from jaxrel.io import describe_columns, read_failures, read_fleet


def histories(fleet):
    return {name: (fleet[name].times.tolist(), float(fleet[name].end)) for name in fleet}


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("System,TBF\nA,4\nA,14\nB,9\n", {"end": {"A": 30, "B": 12, "C": 5}}),
        ("Machine,TBF,Status\nA,4,F\nB,9,F\nA,14,F\nA,12,S\nB,3,S\nC,5,S\n", {}),
        ("Unit,FT,End of observation\nA,4,30\nA,18,30\nB,9,12\nC,,5\n", {}),
        ("x,FT,y\nA,4,30\nA,18,\nB,9,12\nC,,5\n", {"system": "x", "end": "y"}),
        (
            "System ID,Event,Time\nA,S,0\nA,E,30\nA,F,4\nA,F,18\nB,S,0\nB,F,9\nB,E,12\nC,E,5\n",
            {"times": "Time"},
        ),
        (
            "Véhicule;Mise en service;Date de panne\nA;01/01/2024;19/01/2024\n"
            "B;19/01/2024;28/01/2024\nA;01/01/2024;05/01/2024\nC;26/01/2024;\n",
            {"end": "2024-01-31"},
        ),
        (
            "Asset,Date,Event\nA,2024-01-01,Start\nA,2024-01-05,Failure\nA,2024-01-19,Failure\n"
            "A,2024-01-31,End\nB,2024-03-01,Start\nB,2024-03-10,Failure\nB,2024-03-13,End\n"
            "C,2024-01-01,Start\nC,2024-01-06,End\n",
            {},
        ),
    ],
)
def test_layouts(file, text, arguments):
    fleet = read_fleet(file(text), **arguments)
    assert histories(fleet) == {"A": ([4, 18], 30), "B": ([9], 12), "C": ([], 5)}
    assert "the system" in describe_columns(fleet).values()


def test_a_start_above_zero_is_a_late_entry():
    frame = pd.DataFrame({"unit": [1, 1, 2], "failure time": [4, 18, 9], "entry": [0, 0, 6]})
    fleet = read_fleet(frame, end=20)
    assert (fleet.names, fleet.entries.tolist(), fleet.total_time) == ((1, 2), [0, 6], 34)
    assert fleet.to_pandas()["time"].tolist() == [4, 9, 18]


@pytest.mark.parametrize("weeks", ["1 2 3 1 2", "2024-W01 2024-W02 2024-W03 2024-W02 2024-W03"])
def test_counts(file, weeks):
    rows = zip("AAABB", weeks.split(), [5, 0, 3, 2, 1], strict=True)
    path = file("Site,Week,Failures\n" + "".join(f"{s},{w},{n}\n" for s, w, n in rows))
    fleet = read_fleet(path)
    assert [fleet[name].counts.tolist() for name in fleet] == [[5, 0, 3], [2, 1]]
    with pytest.raises(ValueError, match="read_fleet with system='Site'"):
        read_failures(path)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("x,TBF\nA,4\n", {}, "Pass system="),
        ("System,Machine,TBF\nA,a,4\n", {}, "system='System' or system='Machine'"),
        ("System,TBF\nA,4\n,5\n", {}, "line 3.*names no system"),
        ("System,FT\nA,4\nB,9\nB,5\n", {}, "System 'B'.*line 4"),
        ("System,FT\nA,4\nB,9\n", {"end": 5}, "System 'B'.*before the last row"),
        ("System,FT\nA,4\nB,9\n", {"end": {"a": 5}}, "Did you mean 'A'"),
        ("System,FT\nA,4\nB,9\n", {"end": {"A": 5, "Z": 20}}, "no end for system 'B'"),
        ("System,FT,e\nA,4,9\nA,5,8\n", {"end": "e"}, "other rows"),
        ("System,FT\nA,4\nA,\n", {"end": 9}, "line 3.*not a number"),
        ("System,FT\nA,4\n", {"gap": 1}, "unexpected keyword"),
    ],
)
def test_faults(file, text, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_fleet(file(text), **arguments)
