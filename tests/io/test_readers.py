"""What all readers share: the name of their input, their old paths, and what they import."""

import inspect
import pickle
import subprocess
import sys

import pandas as pd
import pytest

from jaxrel import io

TREE = """<opsa-mef><define-fault-tree name="t">
<define-gate name="top"><event name="a"/></define-gate>
<define-basic-event name="a"><float value="0.25"/></define-basic-event>
</define-fault-tree></opsa-mef>"""
JANI = """{"type": "ctmc", "system": {"elements": [{"automaton": "a"}]}, "automata": [{
"name": "a", "locations": [{"name": "up"}, {"name": "down"}], "initial-locations": ["up"],
"edges": [{"location": "up", "rate": {"exp": 0.5}, "destinations": [{"location": "down"}]}]}]}"""
# The name of the first argument, a file, a question about what is read, and its answer.
READERS = {
    "read_failures": ("path", "IF\n3\n4\n", lambda data: data.times.tolist(), [3, 7]),
    "read_prism": ("tra", "2 1\n0 1 0.5\n", lambda chain: chain.rates.tolist(), [0.5]),
    "read_model": ("path", JANI, lambda model: model().rates.tolist(), [0.5]),
    "read_open_psa": ("path", TREE, lambda tree: tree[1], {"a": 0.25}),
    "read_open_psa_model": ("path", TREE, lambda model: model.parameters, {"a": 0.25}),
    "read_execution_log": ("source", "0,A,enter\n1,A,end\n", lambda log: log.components, ("A",)),
}


@pytest.mark.parametrize("name", READERS)
def test_the_input_is_first_or_under_either_name(file, name):
    first, text, question, answer = READERS[name]
    read, path = getattr(io, name), file(text)
    for result in read(path), read(source=path), read(**{first: path}):
        assert question(result) == answer
    parameters = list(inspect.signature(read).parameters)
    assert parameters[0] == first and "source" in parameters


@pytest.mark.parametrize("name", READERS)
def test_both_inputs_or_neither_are_refused(file, name):
    first, text, *_ = READERS[name]
    read, path = getattr(io, name), file(text)
    with pytest.raises(TypeError, match=f"{name}.*source"):
        read()
    with pytest.raises(TypeError, match=f"{name}.*source"):
        read(path, source=path)
    if first != "source":
        with pytest.raises(TypeError, match=f"both {first} and source"):
            read(source=path, **{first: path})


def test_a_frame_is_a_source_and_keeps_its_decimal_mark():
    frame = pd.DataFrame({"IF": ["1,146", "2,500"]})
    assert io.read_failures(source=frame, decimal=",").gaps == pytest.approx([1.146, 2.5])
    assert io.read_failures(source=frame, decimal=".").gaps.tolist() == [1146, 2500]


@pytest.mark.parametrize("name", sorted(set(READERS) - {"read_open_psa_model"}))
def test_a_reader_that_was_pickled_by_name_is_found(name):
    stored = f"cjaxrel.io.{name.removeprefix('read')}\n{name}\n.".encode()
    assert pickle.loads(stored) is getattr(io, name)


def test_the_log_reader_imports_no_other_reader():
    program = """
import sys
from jaxrel.io import read_execution_log
others = {"jaxrel.io._failures", "jaxrel.growth", "jaxrel.blocks", "pandas", "openpyxl"}
assert not others & set(sys.modules), others & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
