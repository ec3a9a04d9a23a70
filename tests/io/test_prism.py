"""From chain files to measures."""

import gzip
import io
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel.io import read_prism

# State 1 is up. It fails at rate 0.5, written in two parts, and is repaired at rate 2.
TRA = "2 4\n0 1 2 repair\n1 0 1/4\n1 1 7\n1 0 0.25\n"
LAB = '0="init" 1="down"\n0: 1\n1: 0\n'
DOWN_AT_1 = 0.2 * -np.expm1(-2.5)


@pytest.mark.parametrize(
    "pack",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    ],
)
def test_repairable_unit(file, pack):
    texts = {"m.tra": TRA, "m.lab": LAB, "cost.srew.gz": "2 1\n0 10\n"}
    chain = read_prism(*(file(pack(text), name) for name, text in texts.items()))
    assert_allclose(chain.probability("down", 1.0), DOWN_AT_1, rtol=1e-13)
    assert_allclose(chain.expected_reward("cost", 1.0), 10 * DOWN_AT_1, rtol=1e-13)


def test_storm_dialect():
    texts = [
        "ctmc\n0 1 2\n1 0 0.5\n",
        "#DECLARATION\ninit down\n#END\n0 down\n1 init\n",
        "0 10\n",
    ]
    tra, lab, srew = map(io.StringIO, texts)
    chain = read_prism(tra, lab, {"cost": srew})
    assert_allclose(chain.probability("down", 1.0), DOWN_AT_1, rtol=1e-13)
    assert_allclose(chain.expected_reward("cost", 1.0), 10 * DOWN_AT_1, rtol=1e-13)


def test_start(file):
    tra, both = file(TRA, "m.tra"), file('0="init"\n0: 0\n1: 0\n', "m.lab")
    assert_allclose(read_prism(tra).distribution(0.0), [1, 0])
    assert_allclose(read_prism(tra, both, start=[0.25, 0.75]).distribution(0.0), [0.25, 0.75])
    with pytest.raises(ValueError, match=r'2 states "init".*start='):
        read_prism(tra, both)
    with pytest.raises(ValueError, match=r'0 states "init".*truncated'):
        read_prism(tra, file('0="init" 1="down"\n0: 1\n', "cut.lab"))


def test_names_of_rewards(file):
    tra = file(TRA, "m.tra")
    named = file('# Reward structure "power"\n2 1\n1 3\n', "m1.srew")
    assert set(read_prism(tra, srew=[named, file("2 1\n0 1\n", "m2.srew")]).rewards) == {
        "power",
        "m2",
    }
    with pytest.raises(ValueError, match="Two rewards are named 'power'"):
        read_prism(tra, srew=[named, named])


def test_probabilities_of_unstated_type_give_a_warning(file):
    text = "2 3\n0 0 0.9\n0 1 0.1\n1 0 1\n"
    with pytest.warns(UserWarning, match="discrete-time"):
        read_prism(file(text))
    assert read_prism(file(f"# Transitions (CTMC)\n{text}")).size == 2


@pytest.mark.parametrize("spelling", ["tra", "exact.tra", "rows.tra"])
def test_cluster_as_prism_exports_it(shared, spelling):
    folder = shared / "data/chain-files"
    names = (f"cluster.sm.{spelling}", "cluster.sm.lab", "cluster.sm2.srew")
    chain = read_prism(*(folder / name for name in names))
    below = ~np.asarray(chain.labels["minimum"])
    assert_allclose(chain.probability(below, 20.0), 2.2015999273e-06, rtol=1e-10)
    assert_allclose(chain.expected_reward("time_not_min", 20.0), 2.2015999273e-06, rtol=1e-10)


def test_other_public_exports(shared):
    folder = shared / "data/chain-files"
    poll = read_prism(*(folder / f"poll2.{kind}" for kind in ("tra", "lab", "srew")), trew=[])
    assert np.flatnonzero(poll.labels["serve1"]).tolist() == [4, 5]
    assert not np.any(poll.rewards["poll2"])
    assert read_prism(folder / "storm-ctmc.tra").size == 12
    for entry in json.loads((shared / "reference/chains.json").read_text())["chains"].values():
        chain = read_prism(*(shared / "data/chains" / entry[kind] for kind in ("tra", "lab")))
        assert chain.size == entry["states"]
        assert np.any(chain.labels[entry["label"]])
