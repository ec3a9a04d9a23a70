"""Pickles name the private module of each class. This keeps those of earlier releases resolvable.

A folder that has taken the name of a module offers that module's pickled names itself.
"""

import functools
import importlib
import pkgutil
import sys
from types import ModuleType

# Today's folder, and the former modules of its package whose definitions it holds.
_FORMER_MODULES = {
    "blocks": "_composite _network",
    "blocks._bdd": "_compiled _diagram _forest _frontier _gate",
    "growth": "_base _example _forecast",
    "markov._base": "_engine",
    "markov._chain": "_chain_measures _state_space",
    "markov._counting": "_changing _long_run _measures _phased _process",
    "markov._logs": "_events _execution_log _log_statistics",
    "markov._phase_type": "_coxian",
    "markov._structural": (
        "_components _curve _growing _log_fit _observable _recovery _refinement _services"
    ),
    "plot": "_counts _heat_map",
    "studies._allocation": "_allocate _allocation_result _costs _frontier _requirements",
    "studies._sweep": "_sweep_result",
    "studies._uncertainty": "_propagate _propagation",
}
_RENAMED = {
    "Forest": "blocks._bdd.modular:ModularBDD",
    # The pickle of a method names the class that defined it.
    **dict.fromkeys(("ChainMeasures", "WithEngine"), "markov:Chain"),
    **dict.fromkeys(("ComponentModel", "Observable", "Refinable"), "markov:StructuralModel"),
    "FailureMeasures": "markov:FailureProcess",
    "ChangingModel": "markov:PhasedMission",
}


def register() -> None:
    """Put a stand-in for each former module where `pickle` looks. Nothing is imported yet."""
    for folder, modules in _FORMER_MODULES.items():
        for module in modules.split():
            former = ModuleType(f"jaxrel.{folder.partition('.')[0]}.{module}")
            vars(former)["__getattr__"] = functools.partial(_find, f"jaxrel.{folder}")
            sys.modules[former.__name__] = former


def _find(folder: str, name: str) -> object:
    if name in _RENAMED:
        return pkgutil.resolve_name(f"jaxrel.{_RENAMED[name]}")
    # Tools that look through every module ask for `__file__` and the like.
    if not name.startswith("__"):
        for entry in pkgutil.iter_modules(importlib.import_module(folder).__path__):
            module = importlib.import_module(f"{folder}.{entry.name}")
            if getattr(vars(module).get(name), "__module__", None) == module.__name__:
                return vars(module)[name]
    raise AttributeError(f"{folder} defines no {name!r}")
