"""The addresses that pickles hold. They name this module, so it cannot move.

A pickle of format 1 names internal modules instead, and each of those names is an alias of this one. It hands out
today's class for a result, and an inert stand-in for an internal object, which `stored/format_1.py` reads.
"""

import sys
from functools import cache
from importlib import import_module
from operator import attrgetter
from types import ModuleType, SimpleNamespace
from typing import Any

_OLD_MODULES = (
    "api api.grouped_solution api.job api.mcar api.multiple api.sample api.solution "
    "core core.blocks core.columns core.gaussian core.layout core.patterns core.result core.table "
    "inference.patterns inference.pooling inference.standard_errors"
)

# Where the classes that the package does not export live today. New pickles find them here too.
_UNLISTED = {
    "FitErrors": "functional.standard_errors",
    "Imputations": "inference.imputations",
    "Interval": "models.normal.standard_errors",
    "Intervals": "models.normal.standard_errors",
    "Patterns": "models.normal.missingness.patterns",
    "Result": "r.minimise",
    "Sorted": "r.functions",
}


class _Fields(tuple):
    """Stands in for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


_INERT = dict.fromkeys(("Block", "Columns", "Layout", "Runs", "Table"), _Fields) | dict.fromkeys(
    ("Estimate", "Sample"), SimpleNamespace
)


def __getattr__(name: str) -> Any:
    if name in _INERT:
        return _INERT[name]
    if name in _UNLISTED:
        return getattr(import_module(f"mvnjax.{_UNLISTED[name]}"), name)
    if name == "Status":
        _adopt_statuses()
    if name[0].isupper():
        return getattr(sys.modules["mvnjax"], name)
    raise AttributeError(name)


def new_instance(name: str, *arguments: Any) -> Any:
    """An instance that awaits its state. Pickles call this function, so it must keep its address."""
    cls = __getattr__(name) if name in _UNLISTED else attrgetter(name)(sys.modules["mvnjax"])
    return cls.__new__(cls, *arguments)


@cache
def _adopt_statuses() -> None:
    """In format 1 a status is an item of an Equinox enumeration. Make ours, and no others, act as a `Status`.

    This is the only use of Equinox's internals, and it runs only when such a pickle is opened.
    """
    status = sys.modules["mvnjax"].Status
    item_class = import_module("equinox._enum").EnumerationItem
    members = {name: vars(status)[name] for name in ("__eq__", "__ne__", "__hash__", "__repr__")}
    members |= {"code": property(lambda item: item._value), "__reduce__": lambda item: (status, (item.code,))}
    adopted = type(item_class)("Status", (item_class,), members | {"__module__": __name__})

    def restore(item: Any, state: dict[str, Any]) -> None:
        vars(item).update(state)
        if state["_enumeration"] is status:
            object.__setattr__(item, "__class__", adopted)

    item_class.__setstate__ = restore


def alias_old_modules() -> None:
    for name in _OLD_MODULES.split():
        alias = sys.modules[f"mvnjax.{name}"] = ModuleType(f"mvnjax.{name}")
        vars(alias).update(__getattr__=__getattr__, __path__=[])
