"""Do what an error says, as a user would: copy each choice of arguments that it spells out."""

import ast
import re

from jaxrel import io

_VALUE = r"""'[^']*'|"[^"]*"|\[[^\]]*\]|\{[^}]*\}|True|False|-?\d+(?:\.\d+)?"""
_ARGUMENT = rf"\b([a-z_]+)=({_VALUE})"


def choices(message):
    """Arguments that are joined by "with" go together."""
    advice = re.split(
        r"\b(?=[Pp]ass |Use |as in |Add |choose |trust |with decimal)", message, maxsplit=1
    )[1:]
    for group in re.finditer(rf"{_ARGUMENT}(?: with {_ARGUMENT})*", "".join(advice)):
        yield {name: ast.literal_eval(value) for name, value in re.findall(_ARGUMENT, group[0])}


def follow(read, path, arguments, depth=3):
    """Every choice must get past the error that offered it, and in the end to data."""
    try:
        return [read(path, **arguments)]
    except ValueError as error:
        message = str(error)
    results = []
    for choice in choices(message) if depth else ():
        if "ignore" in choice and "ignore" in arguments:
            both = (arguments["ignore"], choice["ignore"])
            choice["ignore"] = [k for x in both for k in (x if isinstance(x, list) else [x])]
        if "events" in choice:
            choice["events"] |= arguments.get("events", {})
        reader = io.read_fleet if "system" in choice else read
        found = follow(reader, path, arguments | choice, depth - 1)
        assert found, f"{choice} leads nowhere, after: {message}"
        results += found
    return results
