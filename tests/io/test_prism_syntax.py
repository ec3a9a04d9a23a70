"""From the text of chain files to plain arrays."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxrel.io._prism.explicit import parse_labels, parse_rewards, parse_transitions


def matrix(text):
    found = parse_transitions("m.tra", text)
    rates = np.zeros((found.size, found.size))
    np.add.at(rates, (found.sources, found.targets), found.rates)
    return rates


@pytest.mark.parametrize(
    "text",
    [
        "3 3\n0 1 0.25\n1 0 10\n1 2 0.001\n",
        "# Transitions (CTMC)\n\n3 3\n1 2 1.0E-3 # rare: é\n# note\n 0\t1  .25\n1\xa00 1e1",
        "3 3\n0 1 1/4 fail\n1 0 10 [repair]\n1 2 1/1000\n",
        "3 4\n0 1 0.125 a\n0 1 0.125 b\n1 0 10\n1 2 0.001\n",
        "3 3\n0 0.25:1\n1 10:0 0.001:2\n2\n",
        "3 3\n0 1/4:1:fail\n1 10:0:repair 0.001:2\n",
        "cTmC\n0 1 0.25\n1 0 10\n1 2 0.001\n",
        f"3 3\n0 1 {10**400}/{4 * 10**400}\n1 0 10\n1 2 1.{'0' * 40}e-3\n",
    ],
)
def test_spellings_of_one_chain(text):
    assert_array_equal(matrix(text), [[0, 0.25, 0], [10, 0, 0.001], [0, 0, 0]])


def test_a_chain_without_transitions():
    assert_array_equal(matrix("2 0\n"), np.zeros((2, 2)))


@pytest.mark.parametrize("seed", range(5))
def test_random_chains_round_trip_exactly(seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-30, 9, (12, 12)) * (rng.random((12, 12)) < 0.3)
    header = f"12 {np.count_nonzero(rates)}\n"
    for spell in (repr, Fraction):
        rows = [[(j, spell(x)) for j, x in enumerate(row) if x] for row in rates.tolist()]
        entries = (f"{i} {j} {x}" for i, row in enumerate(rows) for j, x in row)
        by_row = (" ".join([str(i), *(f"{x}:{j}" for j, x in row)]) for i, row in enumerate(rows))
        assert_array_equal(matrix(header + "\n".join(entries)), rates)
        assert_array_equal(matrix(header + "\n".join(by_row)), rates)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "is empty"),
        ("2 2 3\n0 0 1 1\n", "line 1.*MDP"),
        ("\nmdp\n0 0 1 1\n", "line 2.*MDP"),
        ("# Transitions (MDP)\n2 2 3\n", "line 1.*MDP"),
        ("ctmc\n0 0 1 0.5\n", "line 2.*MDP"),
        ("dtmc\n0 1 1\n", "line 1.*discrete-time"),
        ("# Transitions (DTMC)\n2 1\n0 1 1\n", "line 1.*discrete-time"),
        ('0="init"\n0: 0\n', "line 1: a .tra file starts"),
        ("ctmc\n", "line 1.*truncated"),
        ("0 0\n", "no states"),
        ("2 3\n0 1 1\n\n1 0 1\n", "line 4.*2 of the 3"),
        ("2 2\n0 1 1\n1 0", "line 3.*truncated"),
        ("2 1\n0 1 1\n1 0 1\n", "line 3.*announces 1"),
        ("2 2\n# c\n0 1 1\n1 2 1\n", "line 4: state '2' is out of range"),
        ("2 1\n-1 0 1\n", "line 2: '-1' is not a state"),
        ("2 1\n0 1.5 1\n", "line 2: '1.5' is not a state"),
        ("ctmc\n0 99999999999999999999 1\n", "line 2.*not a state"),
        ("2 1\n0 1 -2\n", "line 2.*negative"),
        *[
            (f"2 2\n0 1 1\n1 0 {rate}\n", "line 3.*not a number")
            for rate in ["nan", "inf", "1/0", "0,5", "1_0", "1e", "[0.1,0.2]", "λ"]
        ],
        ("2 2\n0 1:1\n1 1:", "line 3.*truncated"),
        ("2 2\n0 1:1\n1 0.5", "line 3.*truncated"),
        ("2 2\n0 1:1:2\n1 1:0", "line 2.*damaged"),
        ("2 2\n0 1:1\n1 1:7", "line 3.*out of range"),
    ],
)
def test_faulty_transitions(text, message):
    with pytest.raises(ValueError, match=message):
        parse_transitions("m.tra", text)


@pytest.mark.parametrize(
    "text",
    [
        '# Labels\n0="init" 1="deadlock" 12="up"\n0: 12\n2: 0 12\n',
        "#DECLARATION\ninit deadlock\nup\n#END\n0 up\n1\n2 init up",
    ],
)
def test_labels(text):
    labels = {name: mask.tolist() for name, mask in parse_labels("m.lab", text, 3).items()}
    assert labels == {"init": [0, 0, 1], "deadlock": [0, 0, 0], "up": [1, 0, 1]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("# Labels\n0: 0\n", "line 2.*declares"),
        ('0="a" 1="a"\n', "line 1.*once"),
        ("#DECLARATION\ninit\n0 init\n", "#END"),
        ('0="init"\n0: 0\n3: 0\n', "line 3.*out of range"),
        ('0="init"\n0: 0\n1: 01\n', "line 3.*'01' is not declared"),
        ('0="init"\n0: 0\n1:', "line 3.*cut short"),
        ("#DECLARATION\nup\n#END\n0 upper\n", "line 4.*'upper' is not declared"),
    ],
)
def test_faulty_labels(text, message):
    with pytest.raises(ValueError, match=message):
        parse_labels("m.lab", text, 3)


@pytest.mark.parametrize(
    ("text", "storm", "name"),
    [
        ('# Reward structure "cost"\n# State rewards\n3 2\n1 1\n2 -1/2\n', False, "cost"),
        ("# Reward structure\n# State rewards\n3 2\n1 1\n2 -0.5\n", False, None),
        ("3 2\n1 1\n2 -0.5\n", True, None),
        ("1 1\n2 -0.5\n", True, None),
    ],
)
def test_rewards(text, storm, name):
    found, values = parse_rewards("m.srew", text, 3, storm=storm)
    assert (found, values.tolist()) == (name, [0, 1, -0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 1\n0 5\n", "line 1.*for 2 states"),
        ("3 2\n0 5\n", "line 2.*truncated"),
        ("3 1\n3 5\n", "line 2.*out of range"),
        ("3 2\n1 5\n1 6\n", "line 3.*already"),
        ("3 1\n0 1 5\n", "line 2.*does not hold state rewards"),
    ],
)
def test_faulty_rewards(text, message):
    with pytest.raises(ValueError, match=message):
        parse_rewards("m.srew", text, 3, storm=False)


def test_large_exports_match_a_plain_reader(shared):
    path = shared / "data/chains/hecs_1_1.tra"
    found = parse_transitions(path.name, path.read_text())
    assert_array_equal(np.column_stack(found[1:4]), np.loadtxt(path, skiprows=1))
