"""Label (.lab) and state reward (.srew) files of PRISM and Storm."""

import re

import numpy as np

from jaxrel.io._tokens import Tokens

_STORM_NAMES = re.compile(r"^\s*#DECLARATION\b(.*?)#END\b", re.DOTALL | re.MULTILINE | re.I)
_FIRST_LINE = re.compile(r"^[^\S\n]*([^#\s].*)", re.MULTILINE)
_PRISM_NAME = re.compile(r'(\d+)\s*=\s*"([^"]*)"')
_REWARD_HEADER = re.compile(r'#\s*(?:Reward structure:?(?:\s*"(.*)")?|State rewards)', re.I)


def parse_labels(name: str, text: str, size: int) -> dict[str, np.ndarray]:
    """A mask of states for each label."""
    if header := _STORM_NAMES.search(text):
        names = {label: label for label in header[1].split()}
    else:
        header = _FIRST_LINE.search(text)
        if header is None:
            raise ValueError(f"{name} is empty. Export the model's labels again.")
        declared = _PRISM_NAME.findall(header[1])
        names = dict(declared)
        unique = len(declared) == len(names) == len(set(names.values()))
        if not unique or _PRISM_NAME.sub("", header[1]).partition("#")[0].strip():
            line = text.count("\n", 0, header.start()) + 1
            raise ValueError(
                f'{name}, line {line}: a .lab file first declares each label once, as 0="init" '
                f'1="down" or between #DECLARATION and #END. This line is {header[1][:60]!r}.'
            )
    # Blank lines stand in for the header, so that line numbers stay right.
    tokens = Tokens.from_text(name, "\n" * text.count("\n", 0, header.end()) + text[header.end() :])
    states = tokens.states(tokens.firsts, size)
    colons = tokens.before_colon(tokens.firsts)
    tokens.require(
        ~colons | (tokens.widths > 1),
        tokens.firsts,
        "state {} has no label. Is the file cut short?",
    )
    marks = np.delete(np.arange(len(tokens.starts)), tokens.firsts)
    owners = np.repeat(states, tokens.widths - 1)
    texts = tokens.texts(marks, max((len(key.encode()) for key in names), default=0) + 1)
    labels, known = {}, np.zeros(len(marks), bool)
    for key, label in names.items():
        matches = texts == key.encode()
        known |= matches
        labels[label] = np.zeros(size, bool)
        labels[label][owners[matches]] = True
    tokens.require(known, marks, "the label {} is not declared at the top of the file.")
    return labels


def parse_rewards(name: str, text: str, size: int, *, storm: bool) -> tuple[str | None, np.ndarray]:
    """The reward's name, if the file gives one, and its value in each state."""
    tokens = Tokens.from_text(name, text)
    firsts = tokens.firsts
    if not len(firsts):
        raise ValueError(f"{name} is empty. Export the model's state rewards again.")
    tokens.require(
        tokens.widths == 2,
        firsts,
        "expected 'state reward'. The file is truncated, or does not hold state rewards.",
    )
    comment = _REWARD_HEADER.search(text, 0, 10_000)
    # PRISM starts with the numbers of states and entries, and Storm with the first entry.
    states, entries = tokens.words(0)
    if comment or states == str(size) or (not storm and entries == str(len(firsts) - 1)):
        stated_size, count = tokens.indices(np.arange(2), "count")
        firsts = firsts[1:]
        if stated_size != size:
            raise tokens.error(
                0, f"these rewards are for {stated_size} states, and the chain has {size}."
            )
        if count != len(firsts):
            raise tokens.error(
                -1,
                f"the header announces {count} rewards, and there are {len(firsts)}. "
                "The file is truncated or damaged: export it again.",
            )
    indices = tokens.states(firsts, size)
    once = np.zeros(len(indices), bool)
    once[np.unique(indices, return_index=True)[1]] = True
    tokens.require(once, firsts, "state {} already has a reward. Keep one line for each state.")
    rewards = np.zeros(size)
    rewards[indices] = tokens.reals(firsts + 1)
    return comment[1] if comment else None, rewards
