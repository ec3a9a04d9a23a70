"""JANI's expressions as functions of a state, and the constants that they name."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

from jaxrel import _checks
from jaxrel._precision import warn
from jaxrel._types import PyTree
from jaxrel.markov import Formula, Formulas, Term, extreme, logarithm

Json: TypeAlias = PyTree
"""Nested dicts and lists, as `json` reads them."""
State: TypeAlias = tuple[float, ...]
Function: TypeAlias = Callable[[State], Formula]


def _power(base: Formula, exponent: Formula) -> Formula:
    if isinstance(result := base**exponent, complex):
        raise ArithmeticError("a negative number has no such power")
    return result


def _log(x: Formula, base: Formula) -> Formula:
    """Exact at the powers of the base, where `floor` and `ceil` would magnify a rounding."""
    result = logarithm(x) / logarithm(base)
    if isinstance(result, Term) or not math.isfinite(result):
        return result
    whole = round(result)
    return whole if math.isclose(result, whole) and base**whole == x else result


def require_whole(value: float, subject: str) -> None:
    """`subject` says what has this value, as in "'x' starts at"."""
    if value % 1:
        raise ValueError(
            f"{subject} {value}, but is declared as an integer. A division is not rounded: "
            "use floor, as in floor(x/2)"
        )


# What a parameter may pass through. Any other operator needs the values of its operands.
_SMOOTH: dict[str, Callable[..., Formula]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "pow": _power,
    "exp": lambda x: math.e**x,
    "ln": logarithm,
    "log": _log,
    "min": lambda x, y: extreme("minimum", x, y),
    "max": lambda x, y: extreme("maximum", x, y),
    "abs": lambda x: extreme("maximum", x, -x),
}
_OTHERS: dict[str, Callable[..., Formula]] = {
    "=": operator.eq,
    "≠": operator.ne,
    "<": operator.lt,
    "≤": operator.le,
    ">": operator.gt,
    "≥": operator.ge,
    "¬": operator.not_,
    "%": lambda x, y: x % abs(y),
    "floor": math.floor,
    "ceil": math.ceil,
    "trc": math.trunc,
    "sgn": lambda x: (x > 0) - (x < 0),
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
}


class Constants:
    """A model's constants. Compile every expression, then `bind` them to parameters."""

    def __init__(self, declarations: Json, given: Mapping[str, float]) -> None:
        self.declared = {entry["name"]: entry for entry in declarations}
        for name in given:
            _checks.require_known(name, self.declared, "constant", "constants")
        self._given = {name: self._checked(name, value) for name, value in given.items()}
        self._fixed: dict[str, float] = {}
        self._varied: dict[str, Function | None] = {}  # each after those that it is defined by
        self._bound: dict[str, Formula] = {}
        self.formulas = Formulas()
        self.parameters: dict[str, tuple[Term, float]] = {}
        self.others: dict[str, str] = {}

    def _type(self, name: str) -> str:
        kind = self.declared[name]["type"]
        return kind if isinstance(kind, str) else kind.get("base")

    def _checked(self, name: str, value: float) -> float:
        kind = self._type(name)
        ok = {"int": value % 1 == 0, "bool": value in (0, 1)}.get(kind, math.isfinite(value))
        _checks.require(ok, value, f"constants[{name!r}]", f"the model declares it as {kind}.")
        return value if kind == "real" else int(value)

    def function(self, name: str, varies: bool) -> Function:
        """`varies` says whether the place where it stands could take a parameter."""
        definition = None if name in self._given else self.declared[name].get("value")
        if varies and self._type(name) == "real":
            if name not in self._varied:
                derived = None if definition is None else Scope(self).compile(definition, True)
                self._varied[name] = derived
            bound = self._bound
            return lambda _: bound[name]
        if name not in self._fixed:
            if definition is None and name not in self._given:
                raise ValueError(
                    f"the constant {name!r} has no value. Pass constants={{{name!r}: ...}}."
                )
            fixed = self._given[name] if definition is None else Scope(self).value(definition)
            if self._type(name) == "int":
                require_whole(fixed, f"the constant {name!r} is")
            self._fixed[name] = fixed
        value = self._fixed[name]
        return lambda _: value

    def bind(self) -> None:
        for name, derived in self._varied.items():
            value = derived(()) if derived else self._given.get(name, math.nan)
            if name in self._fixed:
                value = self._fixed[name]
            elif isinstance(value, Term):
                self.others[name] = (
                    "it follows from others. To set it apart, pass it in constants=."
                )
            else:
                self.parameters[name] = (self.formulas.parameter(), float(value))
                value = self.parameters[name][0]
            self._bound[name] = value
        self.parameters = {x: self.parameters[x] for x in self.declared if x in self.parameters}
        for name, entry in self.declared.items():
            if name in self._fixed:
                self.others[name] = (
                    "it is not real, or shapes the states, labels or conditions. To change it, "
                    "read the model again with constants=."
                )
            elif name not in self._varied:
                self.others[name] = "no rate or reward of the model names it."
                if name in self._given and "value" in entry:
                    warn(f"constants[{name!r}] has no effect: nothing in the model depends on it.")
        if both := [name for name in self._varied if name in self._fixed]:
            warn(
                f"The constants {both} set rates or rewards, but also shape the states, labels or "
                "conditions, so they are not parameters. To vary a rate, give it its own constant."
            )


class Call(NamedTuple):
    """An expression that stands for a name, with the scope in which it was written."""

    expression: Json
    scope: "Scope"


class Scope:
    """What names mean: a place in the state, or an expression. Constants come last."""

    def __init__(
        self,
        constants: Constants,
        names: Mapping[str, int | Call] | None = None,
        functions: Mapping[str, Call] | None = None,
    ) -> None:
        self.constants, self.names = constants, dict(names or {})
        self.functions = dict(functions or {})
        self.read: set[int] = set()
        """The places that have been compiled."""

    def value(self, expression: Json) -> float:
        value = Scope(self.constants, functions=self.functions).compile(expression)(())
        assert not isinstance(value, Term)
        return value

    def compile(self, expression: Json, varies: bool = False) -> Function:
        if isinstance(expression, str):
            return self._name(expression, varies)
        if isinstance(expression, int | float):
            return lambda _: expression
        if "constant" in expression:
            return self.compile({"e": math.e, "π": math.pi}[expression["constant"]])
        op = expression.get("op", "distribution")
        if op == "place":
            return operator.itemgetter(expression["place"])
        if op == "ite" and _is_modulo(expression):
            return self.compile(expression["then"])
        if op == "ite":
            condition = self.compile(expression["if"])
            then, otherwise = (self.compile(expression[key], varies) for key in ("then", "else"))
            return lambda s: then(s) if condition(s) else otherwise(s)
        if op == "call":
            called, home = self.functions[expression["function"]]
            pairs = zip(called["parameters"], expression["args"], strict=True)
            names = home.names | {entry["name"]: Call(x, self) for entry, x in pairs}
            inner = Scope(self.constants, names, home.functions)
            inner.read = self.read
            return inner.compile(called["body"], varies)
        if op not in (*_SMOOTH, *_OTHERS, "∧", "∨", "⇒"):
            raise ValueError(f"the operator {op!r} cannot be read. Arrays and sampling are not.")
        varies = varies and op in _SMOOTH
        apply = _SMOOTH.get(op) or _OTHERS.get(op)
        if apply and "exp" in expression:
            only = self.compile(expression["exp"], varies)
            return lambda s: apply(only(s))
        left, right = (self.compile(expression[key], varies) for key in ("left", "right"))
        if apply:
            return lambda s: apply(left(s), right(s))
        if op == "∧":
            return lambda s: left(s) and right(s)
        return (lambda s: left(s) or right(s)) if op == "∨" else (lambda s: not left(s) or right(s))

    def _name(self, name: str, varies: bool) -> Function:
        meaning = self.names.get(name)
        if isinstance(meaning, Call):
            return meaning.scope.compile(meaning.expression, varies)
        if meaning is not None:
            self.read.add(meaning)
            return operator.itemgetter(meaning)
        known = [*self.names, *self.constants.declared]
        _checks.require_known(name, known, "variable or constant", "an expression")
        return self.constants.function(name, varies)


def _is_modulo(choice: Json) -> bool:
    """Storm writes x % n as (x ≥ 0 ? x % n : x % n + n), meaning C's % in place of JANI's."""
    then = choice["then"]
    return (
        isinstance(then, dict)
        and then.get("op") == "%"
        and choice["if"] == {"op": "≥", "left": then["left"], "right": 0}
        and choice["else"] == {"op": "+", "left": then, "right": then["right"]}
    )


_WORD = re.compile(r'"([^"]*)"|(?<![\w.])([^\W\d]\w*)|([<>!=]=|&&?|\|\|?|[!=^])')
_PYTHON = {"&": " and ", "|": " or ", "!": " not ", "=": "==", "^": "**"}
_NODES: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "pow",
    ast.Mod: "%",
    ast.Eq: "=",
    ast.NotEq: "≠",
    ast.Lt: "<",
    ast.LtE: "≤",
    ast.Gt: ">",
    ast.GtE: "≥",
    ast.And: "∧",
    ast.Or: "∨",
}


def parse(text: str, place: str) -> Json:
    """An expression in PRISM's notation, read by Python's parser: the operators bind alike."""
    names: list[str] = []

    def respelt(found: re.Match[str]) -> str:
        if found[3]:
            return _PYTHON.get(found[3].replace("&&", "&").replace("||", "|"), found[3])
        if found[2] in ("true", "false"):
            return found[2].title()
        names.append(found[2] or found[1])
        return f"_{len(names) - 1}"

    def joined(op: str, operands: list[ast.expr]) -> Json:
        left = tree(operands[0])
        for operand in operands[1:]:
            left = {"op": op, "left": left, "right": tree(operand)}
        return left

    def tree(node: ast.expr) -> Json:
        match node:
            case ast.Constant(value=int() | float()):
                return node.value
            case ast.Name():
                return names[int(node.id[1:])]
            case ast.UnaryOp(op=ast.Not()):
                return {"op": "¬", "exp": tree(node.operand)}
            case ast.UnaryOp(op=ast.USub()):
                return {"op": "-", "left": 0, "right": tree(node.operand)}
            case ast.BinOp():
                return joined(_NODES[type(node.op)], [node.left, node.right])
            case ast.BoolOp():
                return joined(_NODES[type(node.op)], node.values)
            case ast.Compare(ops=[op]):
                return joined(_NODES[type(op)], [node.left, *node.comparators])
            case ast.Call(args=[only], keywords=[]) if tree(node.func) in ("floor", "ceil"):
                return {"op": tree(node.func), "exp": tree(only)}
            case ast.Call(args=[_, _, *_], keywords=[]):
                known = {"min": "min", "max": "max", "pow": "pow", "mod": "%"}
                return joined(known[str(tree(node.func))], node.args)
        raise SyntaxError

    try:
        return tree(ast.parse(" ".join(_WORD.sub(respelt, text).split()), mode="eval").body)
    except (SyntaxError, KeyError):
        raise ValueError(
            f"{place}, {text!r}, is not an expression of names, numbers, arithmetic, comparisons, "
            "!, & and |."
        ) from None


def strings_in(tree: Json) -> list[str]:
    """The names that a nest of expressions mentions."""
    if isinstance(tree, dict):
        tree = [value for key, value in tree.items() if key not in ("op", "comment", "name")]
    if isinstance(tree, list):
        return [name for item in tree for name in strings_in(item)]
    return [tree] if isinstance(tree, str) else []
