"""Storm's DRN format: a header of @keys, then each state with its rewards, labels and moves."""

import re
from pathlib import PurePath

import numpy as np

from jaxrel.io._prism.explicit import Export, Transitions, require_ctmc
from jaxrel.io._tokens import real

_KEY = re.compile(r"^[^\S\n]*@(\w+):?(.*(?:\n(?![^\S\n]*@).*)*)", re.MULTILINE)
_MODEL = re.compile(r"^[^\S\n]*@model\b", re.MULTILINE | re.IGNORECASE)
_COMMENT = re.compile(r"^[^\S\n]*//.*", re.MULTILINE)
_STATE = re.compile(r"state\s+(\d+)\s+!(\S+)\s*(?:\[([^\]]*)\])?([^\[\]]*|.*\".*)")
_ACTION = re.compile(r"action\s+[^\[\]]*(?:\[([^\]]*)\])?")
_LABEL = re.compile(r'"([^"]+)"|(\S+)')
_DAMAGED = "The file is truncated or damaged: export it again."
# Older exports round to six digits.
_EXIT_TOLERANCE = 1e-4


def parse_drn(name: str, text: str) -> Export:
    text = _COMMENT.sub("", text)
    model = _MODEL.search(text)
    keys = {
        key.lower(): value for key, value in _KEY.findall(text, 0, model.start() if model else 999)
    }
    require_ctmc(name, "".join(keys.get("type", "").split()))
    if keys.get("parameters", "").strip() or "interval" in keys.get("value_type", ""):
        raise ValueError(
            f"{name} has parameters or intervals for rates. Export it with numbers, or read the "
            "model's source with read_model."
        )
    if not model or not keys.get("nr_states", "").strip().isdecimal():
        raise ValueError(f"{name} lacks @nr_states or @model. {_DAMAGED}")
    body = _Body(int(keys["nr_states"]), keys.get("placeholders", ""))
    first = text.count("\n", 0, model.end()) + 1
    for number, line in enumerate(text[model.end() :].split("\n"), first):
        try:
            body.read(line.strip())
        except ValueError as error:
            raise ValueError(f"{name}, line {number}: {error}") from None
    size = len(body.exits)
    if size != body.size or not size:
        raise ValueError(
            f"{name} has {size} of the {body.size} states that it announces. {_DAMAGED}"
        )
    sources, targets, rates = np.array(body.sources, int), np.array(body.targets, int), body.rates
    totals = (np.bincount(sources, x, size) for x in (rates, rates * (sources != targets)))
    agrees = np.any([np.isclose(x, body.exits, _EXIT_TOLERANCE, 0) for x in totals], axis=0)
    if not agrees.all():
        raise ValueError(
            f"{name}: the rates of state {agrees.argmin()} do not sum to its exit rate. {_DAMAGED}"
        )
    names = _reward_names(name, keys.get("reward_models", ""), body.width)
    tables = np.zeros((2, size, len(names)))
    for table, rows in zip(tables, (body.state_rewards, body.action_rewards), strict=True):
        if rows:
            table[list(rows)] = list(rows.values())
    return Export(
        Transitions(size, sources, targets, np.array(rates), declared=True, storm=True),
        {label: np.isin(np.arange(size), states) for label, states in body.labels.items()},
        dict(zip(names, tables[0].T, strict=True)),
        # An action's reward is the mean over the moves that leave its state.
        dict(zip(names, tables[1][sources].T, strict=True)),
    )


def _reward_names(name: str, listed: str, count: int) -> list[str]:
    """A reward without a name leaves a gap in the list, and takes the name of the file."""
    names = listed.split()
    if len(names) == count - 1:
        places = listed.strip("\n").split(" ")
        stem = PurePath(name.removesuffix(".gz")).stem
        names.insert(places.index("") if "" in places else len(names), stem)
    if len(set(names)) != count:
        raise ValueError(f"{name} names the rewards {names}, and its states have {count}.")
    return names


class _Body:
    """The lines after @model."""

    def __init__(self, size: int, placeholders: str) -> None:
        self.size, self.width, self._acted = size, 0, False
        self._numbers = {k: real(v) for k, v in re.findall(r"(\$\w+)\s*:\s*(\S+)", placeholders)}
        self.sources: list[int] = []
        self.targets: list[int] = []
        self.rates: list[float] = []
        self.exits: list[float] = []
        self.labels: dict[str, list[int]] = {}
        self.state_rewards: dict[int, list[float]] = {}
        self.action_rewards: dict[int, list[float]] = {}

    def read(self, line: str) -> None:
        state = len(self.exits) - 1
        target, _, rate = line.partition(":")
        if self._acted and rate and target.rstrip().isdecimal():
            self.sources.append(state)
            self.targets.append(int(target))
            self.rates.append(self._number(rate))
            if self.targets[-1] >= self.size or self.rates[-1] < 0:
                raise ValueError(f"{line!r} needs a state below {self.size} and a rate from 0 up.")
        elif found := _STATE.fullmatch(line):
            if int(found[1]) != state + 1:
                raise ValueError(f"expected state {state + 1}. {_DAMAGED}")
            self.exits.append(self._number(found[2]))
            self._acted = False
            self._rewards(found[3], self.state_rewards)
            for quoted, plain in _LABEL.findall(found[4]):
                self.labels.setdefault(quoted or plain, []).append(state + 1)
        elif self.exits and (found := _ACTION.fullmatch(line)):
            if self._acted:
                raise ValueError(f"state {state} has a choice of actions, so this is no CTMC.")
            self._acted = True
            self._rewards(found[1], self.action_rewards)
        elif line:
            raise ValueError(f"{line[:40]!r} is no state, action or transition. {_DAMAGED}")

    def _rewards(self, text: str | None, rows: dict[int, list[float]]) -> None:
        if text and text.strip():
            row = rows[len(self.exits) - 1] = [self._number(x) for x in text.split(",")]
            if self.width not in (0, len(row)):
                raise ValueError(f"expected {self.width} rewards, not {len(row)}. {_DAMAGED}")
            self.width = len(row)

    def _number(self, text: str) -> float:
        if text not in self._numbers:
            word = text.strip()
            value = self._numbers[word] if word in self._numbers else real(word)
            if not np.isfinite(value):
                raise ValueError(f"{word[:40]!r} is not a number such as 0.25, 1e-6 or 1/4000.")
            self._numbers[text] = value
        return self._numbers[text]
