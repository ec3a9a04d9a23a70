"""Gives the API reference the constructors that `Pytree` generates, which no source file shows."""

import inspect

import griffe

from jaxrel._pytree import Pytree


class GeneratedConstructors(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if "__init__" in cls.members or cls.name.startswith("_") or not cls.parent.is_module:
            return
        real = griffe.dynamic_import(cls.path)
        if not issubclass(real, Pytree):
            return
        fields, arguments = cls.all_members, inspect.signature(real).parameters
        # A result with private fields is returned to users, and never built by them.
        if any(name.startswith("_") for name in arguments):
            return
        parameters = (
            griffe.Parameter(
                name,
                annotation=fields[name].annotation,
                kind=griffe.ParameterKind[parameter.kind.name.lower()],
                default=None if parameter.default is parameter.empty else repr(parameter.default),
            )
            for name, parameter in arguments.items()
        )
        receiver = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
        constructor = griffe.Function(
            "__init__", parameters=griffe.Parameters(receiver, *parameters)
        )
        cls.set_member("__init__", constructor)
