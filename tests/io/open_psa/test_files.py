"""Where an Open-PSA model comes from: encodings, several files, includes, and the limits."""

import gzip
from io import BytesIO, StringIO

import pytest

from jaxrel import io
from jaxrel.io._open_psa import files
from tests.io.open_psa.text import EVENTS, A, B, C, event, gate, model, ref, with_event, xml

LOGIC = xml("define-fault-tree", gate("top", xml("or", A, B)), name="t")
DATA = xml("opsa-mef", xml("model-data", EVENTS))
Q = {"a": 0.1, "b": 0.2}


def including(*includes, logic=LOGIC):
    return f'<opsa-mef xmlns:xi="http://www.w3.org/2001/XInclude">{logic}{"".join(includes)}</opsa-mef>'


@pytest.mark.parametrize(
    ("start", "encoding"),
    [
        ("", "utf-8-sig"),
        ("", "utf-16"),
        ("", "utf-32"),
        ("", "utf-16-be"),
        ('<?xml version="1.0" encoding="UTF-8"?>', "utf-16"),
        ('<?xml version="1.0" encoding="UTF-16"?>', "utf-8"),
        ('\n<?xml version="1.0" encoding="windows-1252"?><!DOCTYPE opsa-mef>', "cp1252"),
    ],
)
def test_encodings(file, start, encoding):
    content = (start + model(C)).replace("\n", "\r\n").encode(encoding)
    assert io.read_open_psa(file(content))[1] == {"é": 0.3}


def test_paths_open_files_and_lists(file):
    logic, packed = file(including(), "logic.xml"), gzip.compress(DATA.encode())
    for data in file(packed, "data.xml.gz"), BytesIO(packed), StringIO("\ufeff" + DATA):
        assert io.read_open_psa([logic, data, str(logic)])[1] == Q
    assert io.read_open_psa(logic.parent.glob("*.xml*"))[1] == Q
    with pytest.raises(ValueError, match=r"copy\.xml, line 1: 'a' is already defined \(data"):
        io.read_open_psa([logic, file(DATA, "data.xml"), file(DATA, "copy.xml")])


@pytest.mark.parametrize(
    "include",
    [
        '<include file="sub/my data.xml"/>',
        '<include file="sub\\my data.xml"/>',
        '<include file="sub/next.xml"/><include file="sub/my data.xml"/>',
        '<xi:include href="sub/my%20data.xml" xpointer="xpointer(/opsa-mef/*)"/>',
        '<xi:include href="sub/my data.xml" xpointer="xpointer(/opsa-mef/model-data/*)"/>',
    ],
)
def test_includes(file, tmp_path, include):
    (tmp_path / "sub").mkdir()
    file(DATA, "sub/my data.xml")
    file(including('<include file="my data.xml"/>', logic=""), "sub/next.xml")
    path = file(including(include), "top.xml")
    assert io.read_open_psa(path)[1] == Q
    with path.open("rb") as opened:
        assert io.read_open_psa(opened)[1] == Q


def test_a_file_that_is_listed_and_included_counts_once(file):
    paths = [file(including('<include file="data.xml"/>'), "top.xml"), file(DATA, "data.xml")]
    assert io.read_open_psa(paths)[1] == io.read_open_psa(paths[::-1])[1] == Q


def test_one_file_can_fill_two_private_components(file):
    file(event("x", 0.5), "part.xml")
    parts = (
        xml("define-component", '<include file="part.xml"/>', name=x, role="private") for x in "uv"
    )
    path = file(model(xml("and", ref("u.x"), ref("v.x")), "".join(parts)))
    assert io.read_open_psa(path)[1] == {"t.u.x": 0.5, "t.v.x": 0.5}


def test_an_include_stays_in_the_folder(file, tmp_path):
    outside = file(DATA, "outside.xml")
    (tmp_path / "model").mkdir()
    (tmp_path / "model/link.xml").symlink_to(outside)
    for target in "../outside.xml", "%2e%2e/outside.xml", outside, outside.as_uri(), "link.xml":
        with pytest.raises(ValueError, match=r"line 2: .* leaves the model's folder"):
            io.read_open_psa(file(including(f'<xi:include href="{target}"/>'), "model/top.xml"))
    with pytest.raises(ValueError, match="an open file has no folder"):
        io.read_open_psa(StringIO(including('<include file="outside.xml"/>')))


def test_limits(file, monkeypatch):
    for i in range(30):
        file(xml("or", f'<include file="{i + 1}.xml"/>' * 2), f"{i}.xml")
    path = file(model('<include file="0.xml"/>'))
    with pytest.raises(ValueError, match="limit is 2,000 includes"):
        io.read_open_psa(path)
    monkeypatch.setattr(files, "_MAX_REPEATED_BYTES", 1000)
    with pytest.raises(ValueError, match="includes repeat"):
        io.read_open_psa(path)
    with pytest.raises(ValueError, match="nested containers"):
        io.read_open_psa(file(model(A, '<define-component name="c">' * 9000)))
    monkeypatch.setattr(files, "_MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        io.read_open_psa(BytesIO(gzip.compress(b" " * 2**21)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE opsa-mef [<!ENTITY e "0.1">]>' + model(A), "entity 'e' is refused"),
        ('<!DOCTYPE opsa-mef SYSTEM "mef.dtd">' + model(A, "&e;"), "entity 'e' is refused"),
        (
            '<!DOCTYPE opsa-mef SYSTEM "mef.dtd">' + with_event('<float value="0.&e;1"/>'),
            "entity 'e' is refused",
        ),
        (including('<include file="tree.xml"/>'), "includes form a cycle"),
        (including('<include file="gone.xml"/>'), "no such file"),
        (including('<xi:include href="data.xml" xpointer="element(/1)"/>'), "is not supported"),
        (including('<xi:include href="data.xml" xpointer="xpointer(/a)"/>'), "selects nothing"),
        (model(C).encode("cp1252"), "cannot be read as utf-8"),
        (gzip.compress(model(A).encode())[:-9], "damaged gzip"),
        ("<html/>", "not <html>"),
        (model(A)[:-3], "not valid XML"),
        ("", "not valid XML"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_refusals_name_their_cause(file, content, message):
    file(DATA, "data.xml")
    with pytest.raises(ValueError, match=message):
        io.read_open_psa(file(content, "tree.xml"))
