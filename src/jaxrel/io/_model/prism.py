"""From the PRISM language to JANI. Storm parses it, with stand-ins for what it would alter.

Storm renames labels and rewards that share a name with something else, rounds 0.1 down, and
computes pow(10, -6) as 0. So names are replaced by plain ones, and numbers by open constants.
"""

import re
from collections.abc import Mapping

from jaxrel.io._model import storm
from jaxrel.io._model.expressions import Json
from jaxrel.io._model.jani import require_continuous_time

_COMMENT = re.compile(r'("[^"\n]*")|//.*')
_TYPE = re.compile(
    r"(?:^|;|\bend[a-z]+)\s*(ctmc|stochastic|dtmc|probabilistic|mdp|nondeterministic|pomdp|pta|"
    r"popta|smg|ma)\b(?!\s*[:='])",
    re.MULTILINE,
)
_SYNONYMS = {"stochastic": "ctmc", "probabilistic": "dtmc", "nondeterministic": "mdp"}
_LABEL = re.compile(r'\blabel\s*"([^"\n]*)"\s*=([^;]*);')
_DECLARATION = re.compile(r'\b(label|rewards)\b(?:[ \t]*"([^"\n]*)")?')
_NUMBER = re.compile(r"(?<!\w)(?:\d+(?:\.(?!\.)\d*)?|(?<!\.)\.\d+)(?:[eE][-+]?\d+)?(?!\w)")


def to_jani(source: str, labels: Mapping[str, str]) -> tuple[Json, dict[str, str]]:
    """The model with more `labels`, and the name of each label and reward by its name in JANI."""
    text = _COMMENT.sub(lambda found: found[1] or "", source)
    declared = _TYPE.search(text)
    if not declared:
        raise ValueError("it states no type, so it is a decision process (MDP). Add a line ctmc.")
    kind = _SYNONYMS.get(declared[1], declared[1])
    require_continuous_time(kind)
    if re.search(r"\bendsystem\b", text):
        raise ValueError("system ... endsystem cannot be read. Join modules by shared actions.")
    text = text[: declared.start(1)] + text[declared.end(1) :]
    known = {label: " ".join(x.split()) for label, x in _LABEL.findall(text)}
    for label, expression in labels.items():
        known[label] = _without_labels(label, " ".join(expression.split()), known)
    text, names = _with_plain_names(text, {label: known[label] for label in labels})
    numbers: dict[str, str] = {}
    text = _NUMBER.sub(lambda x: numbers.setdefault(x[0], f"jaxrel_number_{len(numbers)}"), text)
    types = {name: "int" if x.isdigit() else "double" for x, name in numbers.items()}
    header = kind + "".join(f" const {type_} {name};" for name, type_ in types.items())
    try:
        model = storm.ask("prism", f"{header}\n{text}\n")
    except ValueError as error:
        spellings = names | {name: x for x, name in numbers.items()}
        said = re.sub(r"jaxrel_\w+", lambda found: spellings.get(found[0], found[0]), str(error))
        raise ValueError(_located(said, source.split("\n"), labels)) from None
    values = {name: int(x) if x.isdigit() else float(x) for x, name in numbers.items()}
    model["constants"] = [entry for entry in model["constants"] if entry["name"] not in values]
    return _with_numbers(model, values), names


def _without_labels(label: str, expression: str, known: Mapping[str, str]) -> str:
    """Storm lets no label refer to another."""

    def definition(found: re.Match[str]) -> str:
        if found[1] not in known:
            raise ValueError(f"labels[{label!r}] names {found[0]}, not one of {list(known)}.")
        return f"({known[found[1]]})"

    return re.sub(r'"([^"]*)"', definition, expression)


def _with_plain_names(text: str, labels: Mapping[str, str]) -> tuple[str, dict[str, str]]:
    """The text with a line for each of `labels`. A reward without a name gets its number."""
    names: dict[str, str] = {}
    rewards: list[str] = []

    def renamed(keyword: str, name: str | None) -> str:
        if keyword == "rewards":
            name = name or str(len(rewards) + 1)
            if name in rewards:
                raise ValueError(f"two rewards are named {name!r}.")
            rewards.append(name)
        names[plain := f"jaxrel_name_{len(names)}"] = name or ""
        return f'{keyword} "{plain}"'

    text = _DECLARATION.sub(lambda found: renamed(*found.group(1, 2)), text)
    return text + "".join(f"\n{renamed('label', k)} = {x};" for k, x in labels.items()), names


def _with_numbers(tree: Json, values: Mapping[str, float]) -> Json:
    if isinstance(tree, dict) and tree.get("op") == "trc":  # Storm's, around a power of integers
        return _with_numbers(tree["exp"], values)
    if isinstance(tree, dict):
        return {key: _with_numbers(x, values) for key, x in tree.items() if key != "comment"}
    if isinstance(tree, list):
        return [_with_numbers(item, values) for item in tree]
    return values.get(tree, tree) if isinstance(tree, str) else tree


def _located(said: str, lines: list[str], labels: Mapping[str, str]) -> str:
    """Storm's complaint, with the line of the user's file or the label that it is about."""
    place = re.search(r"(?:Parsing error at|Error in line) (\d+)(?::\d+)?:\s*(.*)", said)
    if not place:
        return said
    line, complaint = int(place[1]) - 1, place[2].removesuffix(", here:").rstrip(".")
    if 0 < line - len(lines) <= len(labels):
        label = list(labels)[line - len(lines) - 1]
        return (
            f"labels[{label!r}], {labels[label]!r}, must be a condition on the model's "
            "variables, formulas and constants. Is a name misspelt?"
        )
    if not "".join(lines[line - 1 :]).strip():
        return f"{complaint} at its end. Is the file cut short?"
    hint = " Is a name misspelt, or used before it is declared?" * ("expecting <" in complaint)
    return f"line {line}: {complaint}, in {lines[line - 1].strip()[:200]!r}.{hint}"
