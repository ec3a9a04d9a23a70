"""Columns that look like a status or an order of time, and survivors that are easy to miss."""

import pandas as pd
import pytest

from jaxrel.io import read_failures, read_fleet, read_lifetimes
from tests.io.advice import choices, follow

DESCRIPTIONS = [
    ("Retest", "Pass|Fail|Pass|Pass"),
    ("Retest", "Pass|Pass|Pass|Fail"),
    ("Retest result", "Pass|Pass|Fail|Fail"),
    ("Vérification", "OK|KO|OK|OK"),
    ("Smoke", "OK|KO|OK|OK"),
    ("Fix status", "OK|Failed|OK|OK"),
    ("Recovery", "Restart|Crash|Restart|Restart"),
    ("Failure type", "Calibration|Crash|Calibration|Crash"),
    ("Type", "Service|Hang|Service|Service"),
    ("Category", "Installation|Crash|Installation|Installation"),
]
SIDES = [("Side", "Left|Right|Left|Right"), ("Position", "right|right|right|left")]


def table(axis, name, cells, values=(4, 18, 55, 60)):
    rows = zip([axis, *values], [name, *cells.split("|")], strict=True)
    return "".join(f"{time};{cell}\n" for time, cell in rows)


def lives(data):
    return data.failures.tolist(), data.censored.tolist()


def first_advice(read, path, name):
    with pytest.raises(ValueError, match=f"column '{name}'") as error:
        read(path)
    assert follow(read, path, {})
    return read(path, **next(choices(str(error.value))))


@pytest.mark.parametrize(("name", "cells"), DESCRIPTIONS + SIDES)
def test_a_description_removes_no_failure(file, name, cells):
    for text in table("Failure time", name, cells), table("TBF", name, cells, (4, 14, 37, 5)):
        assert read_failures(file(text)).times.tolist() == [4, 18, 55, 60]


@pytest.mark.parametrize(
    ("axis", "name", "cells"),
    [
        *(("Cumulative hours", *case) for case in DESCRIPTIONS),
        ("Failure time", "Xyz", "Failed|Running|Failed|Failed"),
        ("Failure time", "Xyz", "Crash|Crash|Crash|Slut"),
        ("Failure time", "Type", "Crash|Preventive|Crash|Crash"),
        ("Failure time", "Notes", "crash|hang|crash|test stopped - rig needed"),
        ("Failure time", "No failure", "no|yes|no|no"),
        ("Failure time", "Reason for removal", "Leak|Scheduled|Leak|Leak"),
        ("Failure time", "Event", "Crash|Installation|Crash|Installation"),
    ],
)
def test_what_may_be_a_status_is_asked_about(file, axis, name, cells):
    path = file(table(axis, name, cells))
    with pytest.raises(ValueError, match=f"ignore='{name}'"):
        read_failures(path)
    assert follow(read_failures, path, {})
    assert read_failures(path, ignore=name).times.tolist() == [4, 18, 55, 60]


def test_a_status_outranks_a_description(file):
    rows = "A,4,Pass,Left,Failed\nA,9,Fail,Right,Failed\nA,12,Pass,Left,Suspended\n"
    data = read_fleet(file("System,Cumulative hours,Retest,Side,Status\n" + rows))["A"]
    assert (data.times.tolist(), data.end) == ([4, 9], 12)
    assert lives(read_lifetimes(file("Lot,Hours,Retest result,Side,Status\n" + rows))) == (
        [4, 9],
        [12],
    )


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Fix date", "2024-03-01|2024-02-20|2024-02-10|2024-02-01"),
        ("Release date", "2024-03-01|2024-01-20|2024-05-01|2024-02-01"),
        ("Date de correction", "20/03/2024|15/03/2024||"),
        ("Date", "2024-03-20|2024-03-15||"),
        ("Target sprint", "5|5|5|4"),
        ("Tester ID", "4|3|2|1"),
        ("Warranty left (month)", "12|11|10|8"),
    ],
)
def test_an_unrelated_column_does_not_order_the_rows(file, name, cells):
    assert read_failures(file(table("TBF", name, cells))).gaps.tolist() == [4, 18, 55, 60]


def test_the_dates_of_the_failures_order_the_rows(file):
    days = "2024-03-01|2024-02-20|2024-02-10|2024-02-01"
    for name in "Failure date", "Date de panne", "Detected on", "Timestamp (UTC)":
        assert read_failures(file(table("TBF", name, days))).gaps.tolist() == [60, 55, 18, 4]
    for name, cells in ("Ajankohta", days), ("Failure date", days[:-10]):
        with pytest.raises(ValueError, match=f"order of column '{name}'"):
            read_failures(file(table("TBF", name, cells)))


def test_cumulative_hours_in_french(file):
    for name in "Heures cumulées", "Heures de fonctionnement cumulées (h)", "Cumul des heures":
        assert read_failures(file(f"{name};Coût\n10;1\n45;2\n")).gaps.tolist() == [10, 35]
    # Beside other times, they may be the readings of a meter.
    assert read_failures(file("TBF;Heures cumulées\n10;510\n35;545\n")).gaps.tolist() == [10, 35]


@pytest.mark.parametrize(
    ("axis", "name", "cells"),
    [
        ("Hours to failure", "Visual check", "Pass|Fail|Pass|Pass"),
        ("Hours to failure", "Failure type", "Calibration|Crash|Crash|Crash"),
        *(("Hours", *side) for side in SIDES),
    ],
)
def test_a_description_censors_no_unit(file, axis, name, cells):
    assert lives(read_lifetimes(file(table(axis, name, cells)))) == ([4, 18, 55, 60], [])


@pytest.mark.parametrize(
    ("name", "cells"),
    [("No failure", "no|yes|no|yes"), ("Défaillance", "O|N|O|N"), ("Censuré (O/N)", "N|O|N|O")],
)
def test_flags_of_units(file, name, cells):
    assert lives(read_lifetimes(file(table("Hours", name, cells)))) == ([4, 55], [18, 60])


def test_no_may_deny_or_number(file):
    path = file(table("Hours", "No failure", "0|1|0|1"))
    with pytest.raises(ValueError, match="two ways"):
        read_lifetimes(path)
    assert lives(read_lifetimes(path, censored="No failure")) == ([4, 55], [18, 60])
    assert lives(read_lifetimes(file(table("Hours", "No. failed", "1|0|1|0"))))[0] == [4, 55]


@pytest.mark.parametrize(
    ("axis", "name", "cells"),
    [
        ("Hours", "Visual check", "Fail|Pass|Fail|Pass"),
        ("Hours to failure", "Coupon", "Broken|Intact|Broken|Intact"),
        ("Hours to failure", "Status at last check", "Failed|OK|Failed|OK"),
        ("Hours", "Failure date", "2023-01-04||2023-05-04|"),
        ("Heures", "Date de panne", "15/01/2023|-|20/05/2023|N/A"),
        ("Hours", "Removal date", "45296||45311|"),
        ("Hours", "Reason for removal", "Leak|Scheduled|Crack|Upgrade"),
        ("Heures", "Motif de dépose", "Fuite|Préventif|Fuite|Dépose programmée"),
        ("Hours", "Failure mode", "Seal|None|Bearing|None"),
        ("Hours", "Failure", "Seal|N|Bearing|N"),
        ("Heures", "Remarque", "fuite|toujours en service|casse|pas de panne"),
    ],
)
def test_the_first_advice_keeps_the_survivors(file, axis, name, cells):
    data = first_advice(read_lifetimes, file(table(axis, name, cells)), name)
    assert lives(data) == ([4, 55], [18, 60])


def test_missing_dates_of_failure_in_a_frame():
    frame = pd.DataFrame({"Hours": [4, 9], "Failure date": pd.to_datetime(["2023-01-04", None])})
    with pytest.raises(ValueError, match="failed='Failure date'"):
        read_lifetimes(frame)
    assert lives(read_lifetimes(frame, failed="Failure date")) == ([4], [9])


@pytest.mark.parametrize("name", ["At risk", "On test", "Sample size", "Remaining", "Jäljellä"])
def test_units_at_risk_are_not_lost(file, name):
    with pytest.raises(ValueError, match=f"column '{name}'.*'censored'"):
        read_lifetimes(file(f"Month,{name},Failed\n1,9,2\n2,7,3\n"))
    data = read_lifetimes(file(f"Month,{name},Failed,censored\n1,9,2,0\n2,7,3,4\n"))
    assert lives(data) == ([1, 1, 2, 2, 2], [2] * 4)
