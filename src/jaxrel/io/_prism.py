"""`read_prism`: continuous-time Markov chains from the explicit files of PRISM and Storm.

There is one parser for each file: transitions (.tra), labels (.lab) and state rewards (.srew).
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from jaxrel._precision import warn
from jaxrel._types import Numbers
from jaxrel.io._text import Source, decode, load, one_source
from jaxrel.io._tokens import Tokens
from jaxrel.markov import Chain

Rewards = Source | Sequence[Source] | Mapping[str, Source]

_DECLARATION = re.compile(r"#\s*Transitions\s*\((\w+)\)", re.IGNORECASE)
_OTHER_MODELS = {
    **dict.fromkeys(["dtmc", "idtmc"], "a discrete-time chain, with probabilities for rates"),
    **dict.fromkeys(["mdp", "imdp", "pomdp", "ctmdp"], "a decision process (MDP)"),
    "ma": "a Markov automaton",
}
_ONLY_CTMC = "Only a continuous-time chain (CTMC) can be read."
_STORM_NAMES = re.compile(r"^\s*#DECLARATION\b(.*?)#END\b", re.DOTALL | re.MULTILINE | re.I)
_FIRST_LINE = re.compile(r"^[^\S\n]*([^#\s].*)", re.MULTILINE)
_PRISM_NAME = re.compile(r'(\d+)\s*=\s*"([^"]*)"')
_REWARD_HEADER = re.compile(r'#\s*(?:Reward structure:?(?:\s*"(.*)")?|State rewards)', re.I)


class _Transitions(NamedTuple):
    size: int
    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    declared: bool
    """Whether the file says that it is a CTMC."""
    storm: bool


def read_prism(
    tra: Source | None = None,
    lab: Source | None = None,
    srew: Rewards | None = None,
    *,
    source: Source | None = None,
    start: Numbers | Mapping[int, float] | None = None,
) -> Chain:
    """Read a continuous-time Markov chain that PRISM or Storm exported.

    Each file is a path or an open file, plain or gzipped. A fault is refused with its line.

    Args:
        tra: The transitions. Repeated entries add up; self-loops and actions have no effect.
        lab: The labels, which become `chain.labels`.
        srew: State rewards, which become `chain.rewards`: one file, a list of files, or a dict
            from name to file. Outside a dict, a reward has the name written in its file, or
            else the file's name without its extension.
        source: Another name for `tra`, which every reader takes.
        start: A state's index, or a probability for each state. By default it is the state
            labelled "init" and, as in PRISM, state 0 if there is no such label.

    Returns:
        A chain whose states are numbered from 0, with the rates in the unit of the file.

    Raises:
        ValueError: If a file is damaged, or its model is not a continuous-time chain.
        TypeError: Unless exactly one of `tra` and `source` is given.

    Examples:
        A unit that fails at rate 1/1000 and is repaired at rate 0.5:

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from io import StringIO
        >>> from jaxrel.io import read_prism
        >>> transitions = StringIO("2 2\\n0 1 1/1000\\n1 0 0.5\\n")
        >>> labels = StringIO('0="init" 1="down"\\n0: 0\\n1: 1\\n')
        >>> chain = read_prism(transitions, labels)
        >>> print(f"{chain.probability('down', 10.0):.5f}")
        0.00198

    References:
        M. Kwiatkowska, G. Norman and D. Parker (2011). PRISM 4.0: Verification of probabilistic
        real-time systems. Computer Aided Verification, 585–591.
        https://doi.org/10.1007/978-3-642-22110-1_47
    """
    name, text = _read(one_source("read_prism", source, tra, "tra"))
    transitions = parse_transitions(name, text)
    _warn_of_probabilities(name, transitions)
    labels = {}
    if lab is not None:
        name, text = _read(lab)
        labels = parse_labels(name, text, transitions.size)
    if start is None:
        start = _initial_state(name, labels["init"]) if "init" in labels else 0
    return Chain.from_indices(
        transitions.sources,
        transitions.targets,
        transitions.rates,
        start,
        size=transitions.size,
        labels=labels,
        rewards={} if srew is None else _rewards(srew, transitions),
    )


def _read(source: Source) -> tuple[str, str]:
    name, content = load(source)
    return name, decode(name, content)


def _initial_state(name: str, mask: np.ndarray) -> int:
    states = np.flatnonzero(mask)
    if len(states) != 1:
        doubt = "" if len(states) else " Is the file truncated?"
        raise ValueError(
            f'{name} labels {len(states)} states "init".{doubt} Pass start= with the index of '
            "one state, or with a probability for each."
        )
    return int(states[0])


def _rewards(srew: Rewards, transitions: _Transitions) -> dict[str, np.ndarray]:
    if isinstance(srew, str | bytes) or not isinstance(srew, Sequence | Mapping):
        srew = [srew]
    files = srew.items() if isinstance(srew, Mapping) else [(None, file) for file in srew]
    rewards = {}
    for key, file in files:
        name, text = _read(file)
        stated, values = parse_rewards(name, text, transitions.size, storm=transitions.storm)
        key = key or stated or PurePath(name.removesuffix(".gz")).stem
        if key in rewards:
            raise ValueError(f"Two rewards are named {key!r}. Pass srew={{name: file, ...}}.")
        rewards[key] = values
    return rewards


def _warn_of_probabilities(name: str, transitions: _Transitions) -> None:
    """Older exports do not state their type, and a DTMC's file looks like a CTMC's."""
    sources = transitions.sources
    if transitions.declared or len(sources) <= transitions.size:
        return
    totals = np.bincount(sources, transitions.rates, transitions.size)
    if np.allclose(totals, 1, rtol=0, atol=1e-5):
        warn(
            f"The values of every state in {name} sum to 1, as in a discrete-time chain, and are "
            "read as rates. If they are rates, start the file with '# Transitions (CTMC)'."
        )


def parse_transitions(name: str, text: str) -> _Transitions:
    """The entries of a .tra file, in either of PRISM's forms or in Storm's."""
    declared = _DECLARATION.search(text, 0, 10_000)
    if declared and (kind := declared[1].lower()) != "ctmc":
        line = text.count("\n", 0, declared.start()) + 1
        model = _OTHER_MODELS.get(kind, f"a model of type {declared[1]}")
        raise ValueError(f"{name}, line {line}: this is {model}. {_ONLY_CTMC}")
    tokens = Tokens.from_text(name, text)
    storm = _is_storm(tokens)
    rows = tokens.before_colon(np.arange(len(tokens.starts))).any()
    sources, targets, rates = _row_form(tokens) if rows else _entry_form(tokens)
    if storm:
        if not len(rates):
            raise tokens.error(0, "no transitions follow. The file is truncated: export it again.")
        size = int(tokens.indices(np.concatenate([sources, targets]), "state index").max()) + 1
    else:
        size, count = (int(n) for n in tokens.indices(np.arange(2), "count"))
        _require_counts(tokens, size, count, rates)
    values = tokens.reals(rates)
    tokens.require(
        values >= 0, rates, "the rate {} is negative. Leave out the diagonal of a generator."
    )
    return _Transitions(
        size,
        tokens.states(sources, size),
        tokens.states(targets, size),
        values,
        storm or bool(declared),
        storm,
    )


def _is_storm(tokens: Tokens) -> bool:
    """Storm starts with the model's type, and PRISM with the numbers of states and transitions."""
    if not len(tokens.firsts):
        raise ValueError(f"{tokens.name} is empty. Export the model's transitions again.")
    header = tokens.words(0)
    kind = header[0].lower()
    if kind in _OTHER_MODELS:
        raise tokens.error(0, f"this is {_OTHER_MODELS[kind]}. {_ONLY_CTMC}")
    if kind == "ctmc" and len(header) == 1:
        return True
    if all(word.isdigit() for word in header) and not tokens.before_colon(np.arange(1))[0]:
        if len(header) == 2:
            return False
        if len(header) in (3, 4):
            raise tokens.error(
                0,
                f"a header of {len(header)} numbers marks a decision process (MDP). {_ONLY_CTMC} "
                "If the line is a transition, put a line 'ctmc' above it.",
            )
    raise tokens.error(
        0,
        "a .tra file starts with the numbers of states and transitions, or with 'ctmc', "
        f"not with {' '.join(header)[:40]!r}.",
    )


def _entry_form(tokens: Tokens) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The words that are sources, targets and rates, on lines `source target rate [action]`."""
    firsts, widths = tokens.firsts[1:], tokens.widths[1:]
    tokens.require(
        widths >= 3, firsts, "expected 'source target rate'. The file is truncated or damaged."
    )
    actions = firsts[widths > 3] + 3
    tokens.require(
        ~tokens.look_numeric(actions),
        actions,
        f"a fourth number, {{}}, marks a decision process (MDP). {_ONLY_CTMC}",
    )
    return firsts, firsts + 1, firsts + 2


def _row_form(tokens: Tokens) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same, on lines `source rate:target[:action] ...`."""
    firsts = tokens.firsts[1:]
    words = np.arange(firsts[0] if len(firsts) else len(tokens.starts), len(tokens.starts))
    sources = np.repeat(firsts, tokens.widths[1:])
    opens, follows = tokens.before_colon(words), tokens.after_colon(words)
    is_source, is_rate = words == sources, opens & ~follows
    ok = np.where(is_source, ~opens & ~follows, opens | follows)
    ok &= opens == np.append(follows[1:], False)
    is_action = follows & ~np.roll(is_rate, 1)
    ok &= ~(is_action & (opens | tokens.look_numeric(words)))
    tokens.require(
        ok, words, "expected 'source rate:target ...' at {}. The file is truncated or damaged."
    )
    return sources[is_rate], words[is_rate] + 1, words[is_rate]


def _require_counts(tokens: Tokens, size: int, count: int, entries: np.ndarray) -> None:
    if not size:
        raise tokens.error(0, "the header announces no states.")
    if len(entries) < count:
        raise tokens.error(
            -1,
            f"the file ends after {len(entries)} of the {count} transitions that its header "
            "announces. It is truncated: export it again.",
        )
    if len(entries) > count:
        raise tokens.error(
            entries[count],
            f"the header announces {count} transitions, and there are {len(entries)}. "
            "Correct the header, or export the file again.",
        )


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
