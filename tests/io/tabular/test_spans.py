"""Cells found by NumPy are those that Python's own string methods find."""

import random
from io import StringIO

import pytest

from jaxrel.io._tabular import Spans, read_numbers, read_table


@pytest.mark.parametrize("letters", ["ab1 \t,,\n", "aé語 \xa0\u3000,,\n"])
def test_splitting_stripping_and_coding_agree_with_python(letters):
    chance = random.Random(0)
    for _ in range(200):
        text = "".join(chance.choices(letters, k=chance.randrange(80)))
        rows = [line.split(",") for line in text.removesuffix("\n").split("\n")]
        cells = [cell.strip() for row in rows for cell in row]
        spans, widths = Spans.split(text, ",")
        codes, labels = spans.stripped().coded()
        assert widths.tolist() == list(map(len, rows))
        assert spans.stripped().tolist() == cells == [labels[code] for code in codes]
        assert labels == list(dict.fromkeys(cells))


def test_only_quotes_around_whole_cells_are_removed():
    assert Spans.split('"a",1\n"",2', ",")[0].unquoted().tolist() == ["a", "1", "", "2"]
    for text in '"a,b",1', '"a""b",1', '"a\nb",1', '",1':
        assert Spans.split(text, ",")[0].unquoted() is None


def test_numbers_are_rounded_as_python_rounds_them():
    chance = random.Random(0)
    texts = ["9007199254740993", "0", "5.", ".5", "-1.5", "1e-3", "9" * 19, "9" * 20]
    texts += [f"{chance.uniform(0, 1e4):.{chance.randrange(18)}f}" for _ in range(50_000)]
    table = read_table(StringIO("n,t\n" + "".join(f"1,{t}\n" for t in texts)), lambda name: True)
    assert read_numbers(table, table.columns[1:])[0].tolist() == list(map(float, texts))
