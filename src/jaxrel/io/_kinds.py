"""Telling the kinds of model file apart, so that a sound file is never called damaged."""

import re
from collections.abc import Collection
from pathlib import PurePath

_HEAD = 10_000
_COMMENTS = re.compile(r"//.*|/\*[\s\S]*?\*/")
_LEADING = r"\A(?:[^\S\n]*(?:#.*)?\n)*?[^\S\n]*"
_BY_HEADER = {
    "tra": r"#\s*Transitions\s*\(\w+\)",
    "trew": r"#\s*Transition rewards[^\S\n]*$",
    "srew": r"#\s*State rewards[^\S\n]*$",
    "lab": r'#DECLARATION\b|\d+\s*=\s*"',
    "sta": r"\(\w+(,\w+)*\)\s*\d+:\(",
}
_BY_CONTENT = {
    "drn": r"\A\s*@type\s*:",
    "jani": r'\A\s*\{\s*"',
    "xml": r"\A\s*<[?!\w]",
    "galileo": r'(^|;)\s*toplevel[\s"]',
    "prism": r"^[^#\n]*\b(module\s+\w+\s+[\w\[=]|endmodule\b)"
    r"|\A\s*(ctmc|stochastic|dtmc|mdp)\s+(const|formula|global)\b",
}
_MEANINGS = {
    "tra": "transitions. Pass it to read_prism as the first argument",
    "trew": "transition rewards. Pass it to read_prism as trew=, with the .tra file first",
    "srew": "state rewards. Pass it to read_prism as srew=, with the .tra file first",
    "lab": "labels. Pass it to read_prism as lab=, with the .tra file first",
    "sta": "the variables of each state, which are not needed. Pass the .tra file to read_prism",
    "drn": "an exported model in the DRN format. Pass it to read_prism as the first argument",
    "jani": "JSON. Read a JANI model with read_model",
    "xml": "XML. Read an Open-PSA fault tree with read_open_psa",
    "galileo": "a dynamic fault tree in the Galileo format. Read it with read_model",
    "prism": "a model in the PRISM language, not an export. Read it with read_model",
}


def kind_of(name: str, text: str) -> str | None:
    """What the text says that it is or, failing that, what its extension says."""
    head = text[:_HEAD]
    headers = (
        (found.end(), kind)
        for kind, mark in _BY_HEADER.items()
        if (found := re.match(f"{_LEADING}(?:{mark})", head, re.I | re.M))
    )
    if first := min(headers, default=None):
        return first[1]
    # An export starts with a number, and may be large.
    if not re.match(rf"{_LEADING}((ctmc|dtmc|mdp|ma)\s+)?\d", head):
        code = _COMMENTS.sub("", text)
        for kind, mark in _BY_CONTENT.items():
            if re.search(mark, code, re.I | re.M):
                return kind
    suffix = PurePath(name.lower().removesuffix(".gz")).suffix[1:]
    return suffix if suffix in ("trew", "srew") else None


def require_kind(name: str, text: str, wanted: Collection[str]) -> str | None:
    """The kind, if it is known. A file of another kind is refused, with what to do instead."""
    kind = kind_of(name, text)
    if kind is not None and kind not in wanted:
        raise ValueError(f"{name} holds {_MEANINGS[kind]}.")
    return kind
