"""Transition (.tra) files of PRISM and Storm."""

import re
from typing import NamedTuple

import numpy as np

from jaxrel.io._tokens import Tokens

_DECLARATION = re.compile(r"#\s*Transitions\s*\((\w+)\)", re.IGNORECASE)
_OTHER_MODELS = {
    **dict.fromkeys(["dtmc", "idtmc"], "a discrete-time chain, with probabilities for rates"),
    **dict.fromkeys(["mdp", "imdp", "pomdp", "ctmdp"], "a decision process (MDP)"),
    "ma": "a Markov automaton",
}
_ONLY_CTMC = "Only a continuous-time chain (CTMC) can be read."


class Transitions(NamedTuple):
    size: int
    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    declared: bool
    """Whether the file says that it is a CTMC."""
    storm: bool


def parse_transitions(name: str, text: str) -> Transitions:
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
    return Transitions(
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
