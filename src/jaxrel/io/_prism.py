"""Continuous-time Markov chains from the explicit files of PRISM and Storm."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from jaxrel.io._prism_states import parse_labels, parse_rewards
from jaxrel.io._prism_transitions import Transitions, parse_transitions
from jaxrel.io._text import Source, decode, load
from jaxrel.markov import Chain

Rewards = Source | Sequence[Source] | Mapping[str, Source]


def read_prism(
    tra: Source, lab: Source | None = None, srew: Rewards | None = None, *, start: Any = None
) -> Chain:
    """Read a continuous-time Markov chain that PRISM or Storm exported.

    Each file is a path or an open file, plain or gzipped. A fault is refused with its line.

    Args:
        tra: The transitions. Repeated entries add up; self-loops and actions have no effect.
        lab: The labels, which become `chain.labels`.
        srew: State rewards, which become `chain.rewards`: one file, a list of files, or a dict
            from name to file. Outside a dict, a reward has the name written in its file, or
            else the file's name without its extension.
        start: A state's index, or a probability for each state. By default it is the state
            labelled "init" and, as in PRISM, state 0 if there is no such label.
    """
    name, text = _read(tra)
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


def _rewards(srew: Rewards, transitions: Transitions) -> dict[str, np.ndarray]:
    files: list[tuple[str | None, Any]]
    if isinstance(srew, Mapping):
        files = list(srew.items())
    else:
        files = [(None, file) for file in (srew if isinstance(srew, list | tuple) else [srew])]
    rewards = {}
    for key, file in files:
        name, text = _read(file)
        stated, values = parse_rewards(name, text, transitions.size, storm=transitions.storm)
        key = key or stated or PurePath(name.removesuffix(".gz")).stem
        if key in rewards:
            raise ValueError(f"Two rewards are named {key!r}. Pass srew={{name: file, ...}}.")
        rewards[key] = values
    return rewards


def _warn_of_probabilities(name: str, transitions: Transitions) -> None:
    """Older exports do not state their type, and a DTMC's file looks like a CTMC's."""
    sources = transitions.sources
    if transitions.declared or len(sources) <= transitions.size:
        return
    totals = np.bincount(sources, transitions.rates, transitions.size)
    if np.allclose(totals, 1, rtol=0, atol=1e-5):
        warnings.warn(
            f"The values of every state in {name} sum to 1, as in a discrete-time chain, and are "
            "read as rates. If they are rates, start the file with '# Transitions (CTMC)'.",
            stacklevel=3,
        )
