"""One table in many spellings."""

import gzip
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxrel.io import read_failures

GAPS = [0.63, 1250.5, 0, 89]
CLEAN = "FN,IF\n1,0.63\n2,1250.5\n3,0\n4,89\n"
FRENCH = "N° de panne;Temps entre défaillances (h)\n1;0,63\n2;1 250,5\n3;0\n4;89\n"

SPELLINGS = {
    "clean": CLEAN,
    **{e: FRENCH.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "shift-jis": "備考,IF\n表,0.63\nソ,1250.5\n,0\n,89\n".encode("cp932"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "padded": CLEAN.replace(",", " , "),
    "lower case": CLEAN.lower(),
    "blank rows": CLEAN.replace("\n", "\n \n,\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": f"Release 2; all failures, by hand\n\n{CLEAN}",
    "spaces below a title": f"Release 2 of 2024\n{CLEAN.replace(',', ' ')}",
    "numeric title": f"2024\n{CLEAN}",
    "metadata": f"Project,Apollo\nExported,2024-01-31\nRows,4\n\n{CLEAN}",
    "group names": f"Failure,Time\n{CLEAN}",
    "units row": CLEAN.replace("IF\n", "IF\n-,(h)\n"),
    "dashes for units": CLEAN.replace("IF\n", "IF\n,-\n"),
    "totals": f"{CLEAN}Total,1340.13\n\nSource: the test log\n",
    "comments": CLEAN.replace("3,0", "# restarted, twice\n# 3,7\n3,0"),
    "sep line": f"sep=:\n{CLEAN.replace(',', ':')}",
    "fence": f"```csv\n{CLEAN}```\n",
    "markdown": "| FN | IF |\n|---|---|\n| 1 | 0.63 |\n| 2 | 1250.5 |\n| 3 | 0 |\n| 4 | 89 |\n",
    "savetxt": "# run 3\n# FN IF\n1 6.3e-01\n2 1.2505e+03\n3 0.0e+00\n4 8.9e+01\n",
    "aligned": "Failure no   Time between failures\n1    0.63\n2  1250.5\n3       0\n4      89\n",
    "spaces and decimal commas": "FN IF\n1 0,63\n2 1250,5\n3 0\n4 89\n",
    "quoted decimal commas": 'FN,IF\n1,"0,63"\n2,"1250,5"\n3,0\n4,89\n',
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands points": FRENCH.replace("1 250", "1.250"),
    "narrow spaces": FRENCH.replace("1 250", "1\u202f250"),
    "one column": "gap\n0.63\n1250.5\n0\n89",
    "one column, decimal commas": "TBF\n0,63\n1250,5\n0\n89",
    "one column, comma in its name": "TBF, h\n0,63\n1250,5\n0,0\n89,0",
    "one column, thousands": "Time between failures\n0.63\n1 250.5\n0\n89",
    "free text": 'note,IF\n"a;\nb, 12",0.63\n# of users 1 2 3,1250.5\n5" disk,0\n"x" y,89\n',
    "legend": "Site 4\nColumn1: Failure No\nColumn2: TBF\n----\n1\t0.63\n2 1250.5\n3\t0\n4\t89\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_makes_no_difference(file, spelling):
    assert_array_equal(read_failures(file(SPELLINGS[spelling])).gaps, GAPS)


@pytest.mark.parametrize(
    ("text", "message", "argument", "gaps"),
    [
        ("FN;IF\n1;3\n2;1.146\n", "line 3.*1.146 with decimal", {"decimal": ","}, [3, 1146]),
        ("FN\tIF\n1\t3\n2\t1.146\n", "decimal='.'", {"decimal": "."}, [3, 1.146]),
        ('FN,IF\n1,3\n2,"1,146"\n', "decimal=','", {"decimal": "."}, [3, 1146]),
        ("gap\n3\n1,146\n", "decimal=','", {"decimal": ","}, [3, 1.146]),
        ("7,5\n2,25\n", "one number or two", {"decimal": ",", "gaps": 0}, [7.5, 2.25]),
        ("7,5\n2,25\n", "separator=','", {"separator": ",", "gaps": 1}, [5, 25]),
        ("gaps\n1,5\n2,25\n3,4\n", "or two", {"decimal": ","}, [1.5, 2.25, 3.4]),
        ("1 500\n2 250\n", "separator=' '", {"separator": " ", "gaps": 1}, [500, 250]),
    ],
)
def test_ambiguous_spelling_names_the_argument(file, text, message, argument, gaps):
    with pytest.raises(ValueError, match=message):
        read_failures(file(text))
    assert_array_equal(read_failures(file(text), **argument).gaps, gaps)


@pytest.mark.parametrize("cell", ["n/a", "NaN", "inf", "#DIV/0!", "about 3", "1_0", "10³", "?"])
@pytest.mark.parametrize("row", [0, 2, 3])
@pytest.mark.parametrize("other", ["", ",x"])
def test_bad_cell_is_never_skipped(file, cell, row, other):
    cells = ["5", "7", "2", "9"]
    cells[row] = cell
    text = "".join(f"{value}{other}\n" for value in ["IF", *cells])
    with pytest.raises(ValueError, match=f"line {row + 2}, column 'IF'.*not a number"):
        read_failures(file(text))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("FN,IF\n", "no row of numbers"),
        ("FN,IF\n1,3\n2,\n3,4\n", "line 3.*an empty cell"),
        ("FN,IF\n1,3\n2,0,5\n3,4\n", "line 3: 3 cells"),
        ("FN,IF\n1,0,63\n2,0,5\n3,4,5\n", "line 2: 3 cells"),
        ("FN IF FT\n1 3 3\n2 8\n3 4 12\n", "line 3: 2 cells"),
        ("FN;IF\n1;0,5\n2;1,5\n3;2.5\n", "line 4.*one way"),
        ('IF,note\n1,"open\n2,b\n3,c\n', "line 2: a quoted cell"),
        ('IF,note\n1,a\n1,"open\n2,b\n3,"c"\n', "line 3: a quoted cell"),
        (CLEAN + CLEAN, "line 6"),
        ("who,IF\na,1\n\nwho,IF\nb,2\n", "line 4"),
        ("who,IF\na,(none)\nb,2\nc,3\n", "line 2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated or damaged gzip"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (b"\xd0\xcf\x11\xe0 and so on", r"old \.xls"),
        (b"PK\x03\x04 and so on", "damaged"),
        (bytes(range(256)), "binary"),
    ],
)
def test_damage_is_named(file, content, message):
    with pytest.raises(ValueError, match=message):
        read_failures(file(content))


def test_open_files():
    for stream in (io.StringIO(CLEAN), io.BytesIO(CLEAN.encode())):
        assert_array_equal(read_failures(stream).gaps, GAPS)
    with pytest.raises(TypeError, match="path or an open file"):
        read_failures([1, 2])


def test_name_in_another_code_page(file):
    path = file("Номер;Время\n1;5\n2;3\n".encode("cp1251"))
    with pytest.raises(ValueError, match="encoding="):
        read_failures(path, gaps="время")
    assert_array_equal(read_failures(path, gaps="время", encoding="cp1251").gaps, [5, 3])


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_workbook_with_notes_and_margins(file):
    rows = [["Log"], [], [None, "FN", "IF"], [None, 1, 1.146], [], [None, 2, " 7 "]]
    content = workbook(notes=[["Version", 3]], log=rows)
    assert_array_equal(read_failures(file(content, "log.XLSX")).gaps, [1.146, 7])


def test_workbook_with_several_tables(file):
    path = file(workbook(a=[["IF"], [1], [2]], b=[["IF"], [3], ["x"]], c=[["IF"], ["=1+1"]]))
    with pytest.raises(ValueError, match="sheet= with one of 'a', 'b'"):
        read_failures(path)
    assert_array_equal(read_failures(path, sheet="A").gaps, [1, 2])
    assert_array_equal(read_failures(path, sheet=1).gaps, [1, 2])
    for sheet, message in [("b", "sheet 'b', row 3"), ("c", "formulas"), ("d", "unknown sheet")]:
        with pytest.raises(ValueError, match=message):
            read_failures(path, sheet=sheet)


def test_missing_extra_is_named(file, monkeypatch):
    path = file(workbook(a=[["IF"], [1]]))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"openpyxl.*extra .excel."):
        read_failures(path)


@pytest.mark.parametrize("dtype", ["float64", "Float64", "str", "object", "category"])
def test_frames(dtype):
    frame = pd.DataFrame({"IF": GAPS}).astype(dtype)
    assert_array_equal(read_failures(frame).gaps, GAPS)
    assert_array_equal(read_failures(frame["IF"]).gaps, GAPS)


def test_single_precision_frame():
    frame = pd.DataFrame({"IF": [0.1, 0.2], "FT": [0.1, 0.3]}, dtype="float32")
    assert_array_equal(read_failures(frame).gaps, [0.1, 0.2])


def test_frame_faults_name_the_row_label():
    frame = pd.DataFrame({"IF": [1, np.nan], "note": ["a", "b"]}, index=["x", "y"])
    with pytest.raises(ValueError, match="row y, column 'IF'"):
        read_failures(frame)


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_round_trip(file, seed):
    rng = np.random.default_rng(seed)
    separator, decimal = rng.choice([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."])
    gaps = rng.exponential(10 ** rng.uniform(0, 4), rng.integers(2, 30)).round(2)
    columns = [["IF", *gaps], ["FT", *gaps.cumsum().round(2)], ["who", *["ann"] * len(gaps)]]
    columns = [columns[i] for i in rng.permutation(3)]
    lines = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    text = rng.choice(["", "A title\n"]) + "\n".join(lines).replace(".", decimal)
    assert_array_equal(read_failures(file(text)).gaps, gaps)
