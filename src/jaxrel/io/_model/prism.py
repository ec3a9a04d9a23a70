"""From the PRISM language to JANI. Storm parses it; here only its names are made safe."""

import re
from collections.abc import Mapping

from jaxrel.io._model import storm
from jaxrel.io._model.expressions import Json
from jaxrel.io._model.jani import require_continuous_time

_COMMENT = re.compile(r'("[^"\n]*")|//.*')
_TYPE = re.compile(
    r"(?:^|;|\bend[a-z]+)\s*"
    r"(ctmc|stochastic|dtmc|probabilistic|mdp|nondeterministic|pomdp|pta|popta|smg|ma)\s(?!\s*[:=])",
    re.MULTILINE,
)
_SYNONYMS = {"stochastic": "ctmc", "probabilistic": "dtmc", "nondeterministic": "mdp"}
_LABEL = re.compile(r'\blabel\s*"([^"\n]*)"\s*=([^;]*);')
_DECLARATION = re.compile(r'\b(label|rewards)\b(?:[ \t]*"([^"\n]*)")?')
_SAFE = "jaxrel_name_"


def to_jani(text: str, labels: Mapping[str, str]) -> tuple[Json, dict[str, str]]:
    """The model with more `labels`, and the name of each label and reward by its name in JANI."""
    text = _COMMENT.sub(lambda found: found[1] or "", text)
    declared = _TYPE.search(text)
    if not declared:
        raise ValueError("it states no type, so it is a decision process (MDP). Add a line ctmc.")
    kind = _SYNONYMS.get(declared[1], declared[1])
    require_continuous_time(kind)
    if re.search(r"\bendsystem\b", text):
        raise ValueError(
            "system ... endsystem cannot be read. Let shared actions join the modules."
        )
    text = text[: declared.start(1)] + kind + text[declared.end(1) :]
    lines = text.count("\n") + 1
    known = {label: " ".join(x.split()) for label, x in _LABEL.findall(text)}
    for label, expression in labels.items():
        known[label] = _without_labels(label, " ".join(expression.split()), known)

    # JANI has one namespace for variables, labels and rewards, so Storm would rename some.
    names: dict[str, str] = {}
    rewards: list[str] = []

    def renamed(keyword: str, name: str | None) -> str:
        if keyword == "rewards":
            name = name or str(len(rewards) + 1)
            if name in rewards:
                raise ValueError(f"two rewards are named {name!r}.")
            rewards.append(name)
        names[safe := f"{_SAFE}{len(names)}"] = name or ""
        return f'{keyword} "{safe}"'

    text = _DECLARATION.sub(lambda found: renamed(*found.group(1, 2)), text)
    text += "".join(f"\n{renamed('label', label)} = {known[label]};" for label in labels)
    try:
        return storm.ask("prism", text + "\n"), names
    except ValueError as error:
        said = re.sub(rf"{_SAFE}\d+", lambda found: names.get(found[0], found[0]), str(error))
        place = re.search(r"(?:error at|line) (\d+)(:\d+)?:?\s*", said)
        if place and 0 <= (i := int(place[1]) - lines - 1) < len(labels):
            label = list(labels)[i]
            raise ValueError(
                f"labels[{label!r}], {labels[label]!r}, must be a condition on the model's "
                "variables, formulas and constants. Is a name misspelt?"
            ) from None
        said = re.sub(r"Parsing error at (\d+):\d+:\s*", r"line \1: ", said)
        hint = "\nIs a name misspelt, or not declared?" * ("expression>" in said)
        raise ValueError(said + hint) from None


def _without_labels(label: str, expression: str, known: Mapping[str, str]) -> str:
    """Storm lets no label refer to another."""

    def definition(found: re.Match[str]) -> str:
        if found[1] not in known:
            raise ValueError(
                f"labels[{label!r}] names the unknown label {found[0]}: {list(known)}."
            )
        return f"({known[found[1]]})"

    return re.sub(r'"([^"]*)"', definition, expression)
