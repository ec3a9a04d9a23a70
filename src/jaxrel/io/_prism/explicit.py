"""A parser for each explicit file of PRISM and Storm: .tra, .lab, .srew and .trew."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxrel.io._tokens import Tokens
from jaxrel.markov import pair_numbers

_DECLARATION = re.compile(r"#\s*Transitions\s*\((\w+)\)", re.IGNORECASE)
_OTHER_MODELS = {
    **dict.fromkeys(["dtmc", "idtmc"], "a discrete-time chain, with probabilities for rates"),
    **dict.fromkeys(["mdp", "imdp", "pomdp", "ctmdp"], "a decision process (MDP)"),
    **dict.fromkeys(["ma", "markovautomaton"], "a Markov automaton"),
}
_ONLY_CTMC = "Only a continuous-time chain (CTMC) can be read."
_STORM_NAMES = re.compile(r"^\s*#DECLARATION\b(.*?)(?<!\S)#END\b", re.DOTALL | re.MULTILINE | re.I)
_FIRST_LINE = re.compile(r"^[^\S\n]*([^#\s].*)", re.MULTILINE)
_PRISM_NAME = re.compile(r'(\d+)\s*=\s*"([^"]*)"')
_REWARD_HEADER = re.compile(r'#\s*(?:Reward structure:?(?:\s*"(.*)")?|State rewards)', re.I)
_SECTION = re.compile(
    r"#[ \t]*(?:States\s*\n\s*\(|Labels\s*\n\s*\d+=|"
    r"(?:Reward structure.*\s*#[ \t]*)?(?:State|Transition) rewards[ \t]*$)",
    re.MULTILINE | re.IGNORECASE,
)
_INITIAL = re.compile(r"\n[ \t]*-[ \t]+(\d+)(?:[ \t]+-)?[ \t]*(?=[\n#]|\Z)")


class Transitions(NamedTuple):
    size: int
    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    declared: bool
    """Whether the file says that it is a CTMC."""
    storm: bool
    initial: tuple[int, ...] = ()


class Export(NamedTuple):
    transitions: Transitions
    labels: dict[str, np.ndarray]
    rewards: dict[str, np.ndarray]
    transition_rewards: dict[str, np.ndarray]


def require_ctmc(place: str, kind: str) -> None:
    if kind.lower() != "ctmc":
        model = _OTHER_MODELS.get(kind.lower(), f"a model of type {kind}")
        raise ValueError(f"{place}: this is {model}. {_ONLY_CTMC}")


def sections(text: str) -> list[str]:
    """The files that a .pexp file joins. Blank lines before each keep its line numbers right."""
    cuts = [0, *(found.start() for found in _SECTION.finditer(text)), len(text)]
    return ["\n" * text.count("\n", 0, a) + text[a:b] for a, b in itertools.pairwise(cuts)]


def parse_transitions(name: str, text: str) -> Transitions:
    """The entries of a .tra file, in either of PRISM's forms or in Storm's."""
    declared = _DECLARATION.search(text, 0, 10_000)
    if declared:
        line = text.count("\n", 0, declared.start()) + 1
        require_ctmc(f"{name}, line {line}", declared[1])
    initial = tuple(dict.fromkeys(map(int, _INITIAL.findall(text))))
    tokens = Tokens.from_text(name, _INITIAL.sub("\n", text) if initial else text)
    storm = _is_storm(tokens)
    sources, targets, rates = _entries(tokens, 1)
    if storm:
        if not len(rates):
            raise tokens.error(0, "no transitions follow. The file is truncated: export it again.")
        size = int(tokens.indices(np.concatenate([sources, targets]), "state index").max()) + 1
    else:
        size, count = (int(n) for n in tokens.indices(np.arange(2), "count"))
        _require_counts(tokens, size, count, rates)
    if max(initial, default=0) >= size:
        raise ValueError(f"{name} starts in state {max(initial)}, and has only {size} states.")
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
        initial,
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


def _entries(tokens: Tokens, first_line: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = tokens.before_colon(np.arange(len(tokens.starts))).any()
    return (_row_form if rows else _entry_form)(tokens, first_line)


def _entry_form(tokens: Tokens, first_line: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The words that are sources, targets and rates, on lines `source target rate [action]`."""
    firsts, widths = tokens.firsts[first_line:], tokens.widths[first_line:]
    tokens.require(
        widths >= 3,
        firsts,
        "expected 'source target value'. The file is truncated, or of another kind.",
    )
    actions = firsts[widths > 3] + 3
    tokens.require(
        ~tokens.look_numeric(actions),
        actions,
        f"a fourth number, {{}}, marks a decision process (MDP). {_ONLY_CTMC}",
    )
    return firsts, firsts + 1, firsts + 2


def _row_form(tokens: Tokens, first_line: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same, on lines `source rate:target[:action] ...`."""
    firsts = tokens.firsts[first_line:]
    words = np.arange(firsts[0] if len(firsts) else len(tokens.starts), len(tokens.starts))
    sources = np.repeat(firsts, tokens.widths[first_line:])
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
        body = text[header.end() :]
        if "#" in body or ":" in body:
            names, body = _plain_names(names, body)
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
        body = text[header.end() :]
    # Blank lines stand in for the header, so that line numbers stay right.
    tokens = Tokens.from_text(name, "\n" * text.count("\n", 0, header.end()) + body)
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


def _plain_names(names: dict[str, str], body: str) -> tuple[dict[str, str], str]:
    """Storm's labels may hold # and :, which would start a comment or end a word."""

    def plain(word: str) -> str:
        return word.replace("#", "＃").replace(":", "：")

    def replaced(found: re.Match[str]) -> str:
        word = found[0]
        return plain(word) if word in names or "#" in word[1:] else word

    return {plain(key): label for key, label in names.items()}, re.sub(r"\S+", replaced, body)


def parse_rewards(name: str, text: str, size: int, *, storm: bool) -> tuple[str | None, np.ndarray]:
    """The reward's name, if the file gives one, and its value in each state."""
    tokens = Tokens.from_text(name, text)
    firsts = tokens.firsts
    if not len(firsts):
        raise ValueError(f"{name} is empty. Export the model's state rewards again.")
    tokens.require(
        tokens.widths == 2,
        firsts,
        "expected 'state reward'. The file is truncated, or does not hold state rewards. "
        "Transition rewards go in trew=.",
    )
    comment = _REWARD_HEADER.search(text)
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


def parse_transition_rewards(
    name: str, text: str, transitions: Transitions
) -> tuple[str | None, np.ndarray]:
    """The reward's name, if the file gives one, and its value on each of the transitions."""
    tokens, size = Tokens.from_text(name, text), transitions.size
    if not len(tokens.firsts):
        raise ValueError(f"{name} is empty. Export the model's transition rewards again.")
    # PRISM starts with the numbers of states and entries, and Storm with the first entry.
    counted = tokens.widths[0] == 2
    sources, targets, rewards = _entries(tokens, int(counted or tokens.widths[0] == 1))
    if counted:
        stated_size, count = (int(n) for n in tokens.indices(np.arange(2), "count"))
        if stated_size != size:
            raise tokens.error(
                0, f"these rewards are for {stated_size} states, and the chain has {size}."
            )
        _require_counts(tokens, size, count, rewards)
    given = pair_numbers(tokens.states(sources, size), tokens.states(targets, size), size)
    present = pair_numbers(transitions.sources, transitions.targets, size)
    tokens.require(
        np.isin(given, present), sources, "the chain has no such transition from state {}."
    )
    # Several transitions may join two states. Then their rewards come in the same order.
    rewarded = np.flatnonzero(np.isin(present, given))
    rewarded = rewarded[np.argsort(present[rewarded], kind="stable")]
    _, pairs, counts = np.unique(given, return_inverse=True, return_counts=True)
    tokens.require(
        (counts == np.unique(present[rewarded], return_counts=True)[1])[pairs],
        sources,
        "state {} has unequal numbers of transitions and rewards to this target, so they cannot "
        "be matched. Give each transition one line, or read the model's source with read_model.",
    )
    values = np.zeros(len(present))
    values[rewarded] = tokens.reals(rewards)[np.argsort(given, kind="stable")]
    comment = _REWARD_HEADER.search(text)
    return comment[1] if comment else None, values
