"""`read_prism`: the files of one export, joined into a chain."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath

import numpy as np

from jaxrel._precision import warn
from jaxrel._types import Numbers
from jaxrel.io._kinds import kind_of, require_kind
from jaxrel.io._prism import explicit
from jaxrel.io._prism.drn import parse_drn
from jaxrel.io._prism.explicit import Export, Transitions
from jaxrel.io._text import Source, decode, load, one_source
from jaxrel.markov import Chain

Rewards = Source | Sequence[Source] | Mapping[str, Source]


def read_prism(
    tra: Source | None = None,
    lab: Source | None = None,
    srew: Rewards | None = None,
    trew: Rewards | None = None,
    *,
    source: Source | None = None,
    start: Numbers | Mapping[int, float] | None = None,
) -> Chain:
    """Read a continuous-time Markov chain that PRISM or Storm exported.

    Each file is a path or an open file, plain or gzipped. A fault is refused with its line.

    Args:
        tra: The transitions (.tra), or a whole model with its labels and rewards (.pexp or
            .drn). Repeated entries add up, and actions have no effect.
        lab: The labels, which become `chain.labels`.
        srew: State rewards, which become `chain.rewards`: one file, a list of files, or a dict
            from name to file. Outside a dict, a reward has the name written in its file, or
            else the file's name without its extension.
        trew: Transition rewards, given and named likewise, which become
            `chain.transition_rewards`. The two parts of one name add up.
        source: Another name for `tra`, which every reader takes.
        start: A state's index, or a probability for each state. By default it is the one that
            the transitions name, else the one labelled "init", else state 0, as in PRISM.

    Returns:
        A chain whose states are numbered from 0, with the rates in the unit of the file.

    Raises:
        ValueError: If a file is damaged or of another kind, or its model is not a
            continuous-time chain.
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
    is_drn = require_kind(name, text, ("tra", "drn")) == "drn"
    export = parse_drn(name, text) if is_drn else _explicit(name, text)
    transitions, labels, rewards, earned = export
    if lab is not None:
        name, text = _read(lab)
        require_kind(name, text, ["lab"])
        labels |= explicit.parse_labels(name, text, transitions.size)
    renamed: dict[str, str] = {}
    for kind, files in ("srew", srew), ("trew", trew):
        for key, file in _listed(files):
            reward = _add_reward_file(export, kind, file, key, renamed)
            if kind == "srew" and trew is None and reward not in earned:
                _warn_of_transition_rewards(file, reward, rewards[reward])
    earned = {key: values for key, values in earned.items() if values.any() or key not in rewards}
    return Chain.from_indices(
        transitions.sources,
        transitions.targets,
        transitions.rates,
        _initial_state(name, export) if start is None else start,
        size=transitions.size,
        labels=labels,
        rewards={key: x for key, x in rewards.items() if x.any() or key not in earned},
        transition_rewards=earned,
    )


def _read(source: Source) -> tuple[str, str]:
    name, content = load(source)
    return name, decode(name, content)


def _explicit(name: str, text: str) -> Export:
    """A .tra file, and the sections that follow it in a .pexp file."""
    first, *others = explicit.sections(text)
    export = Export(explicit.parse_transitions(name, first), {}, {}, {})
    _warn_of_probabilities(name, export.transitions)
    kinds = [kind_of("", section.lstrip()) for section in others]
    for i, (kind, section) in enumerate(zip(kinds, others, strict=True)):
        if kind == "lab":
            export.labels.update(explicit.parse_labels(name, section, export.transitions.size))
        elif kind in ("srew", "trew"):
            stated, values = _parse_reward(kind, name, section, export.transitions)
            # Rewards without names are told apart by their numbers, as in PRISM's file names.
            number = str(kinds[: i + 1].count(kind)) if kinds.count(kind) > 1 else ""
            _add_reward(export, kind, stated or _stem(name) + number, values)
    if kinds.count("srew") > kinds.count("trew"):
        warn(f"{name} lacks the transition rewards of some of its rewards. Is it cut short?")
    return export


def _initial_state(name: str, export: Export) -> int:
    states = export.transitions.initial
    if not states:
        states = tuple(np.flatnonzero(export.labels["init"])) if "init" in export.labels else (0,)
    if len(states) != 1:
        doubt = "" if len(states) else " Is the file truncated?"
        raise ValueError(
            f'{name} labels {len(states)} states "init".{doubt} Pass start= with the index of '
            "one state, or with a probability for each."
        )
    return int(states[0])


def _listed(files: Rewards | None) -> list[tuple[str | None, Source]]:
    if isinstance(files, Mapping):
        return list(files.items())
    if isinstance(files, Sequence) and not isinstance(files, str | bytes):
        return [(None, file) for file in files]
    return [] if files is None else [(None, files)]


def _add_reward_file(
    export: Export, kind: str, file: Source, key: str | None, renamed: dict[str, str]
) -> str:
    """The reward's name. A .trew file follows the name that its .srew file was given."""
    name, text = _read(file)
    require_kind(name, text, [kind])
    stated, values = _parse_reward(kind, name, text, export.transitions)
    own = stated or _stem(name)
    if kind == "srew":
        key = renamed[own] = key or own
    key = key or renamed.get(own, own)
    _add_reward(export, kind, key, values)
    return key


def _parse_reward(
    kind: str, name: str, text: str, transitions: Transitions
) -> tuple[str | None, np.ndarray]:
    if kind == "srew":
        return explicit.parse_rewards(name, text, transitions.size, storm=transitions.storm)
    return explicit.parse_transition_rewards(name, text, transitions)


def _add_reward(export: Export, kind: str, key: str, values: np.ndarray) -> None:
    rewards = export.rewards if kind == "srew" else export.transition_rewards
    if key in rewards:
        raise ValueError(f"Two rewards are named {key!r}. Pass {kind}={{name: file, ...}}.")
    rewards[key] = values


def _stem(name: str) -> str:
    return PurePath(name.removesuffix(".gz")).stem


def _warn_of_transition_rewards(srew: Source, reward: str, values: np.ndarray) -> None:
    """PRISM writes each reward as two files, and one alone may be a part of it or nothing."""
    path = os.fspath(srew) if isinstance(srew, str | os.PathLike) else ""
    twin = Path(".trew".join(path.rsplit(".srew", 1))).expanduser()
    remedy = "Pass its transition rewards as trew=, or trew=[] to go without."
    if not values.any():
        warn(f"The reward {reward!r} is 0 in every state. {remedy}")
    elif ".srew" in PurePath(path).name and twin.is_file():
        lines = [line for line in _read(twin)[1].split("\n") if line.partition("#")[0].strip()]
        if any(len(line.split()) > 2 or ":" in line for line in lines):
            warn(f"{twin} holds more of the reward {reward!r}, and was not read. {remedy}")


def _warn_of_probabilities(name: str, transitions: Transitions) -> None:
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
