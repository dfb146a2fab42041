"""Checks the shapes in the package's annotations, such as `Float[Array, "n p"]`, as its functions run.

The package cannot import jaxtyping, which imports JAX. So a trace hook hands the annotations to it here.
"""

import inspect
import pkgutil
import re
import sys
import threading
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import jaxtyping

import mvnjax

_FORMULA = re.compile(r"[^ *#]+[+*]\S+")


def _shape_of(annotation):
    """The axes of an annotated array, which may be optional; None for anything else."""
    options = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    return next((get_args(option)[1] for option in options if get_origin(option) is Annotated), None)


def _arrays(name, annotation, value):
    """Each annotated array in a value, with its name and axes."""
    if (axes := _shape_of(annotation)) is not None and hasattr(value, "shape"):
        yield name, axes, value
    elif get_origin(annotation) is tuple and isinstance(value, tuple):
        for part, item in zip(get_args(annotation), value, strict=False):
            yield from _arrays(name, part, item)


@cache
def _array_type(axes):
    return jaxtyping.Shaped[Any, axes]


def misfits(arrays):
    """Those that disagree with the others on some axis. A formula such as k+1 is checked once its names are known."""
    with jaxtyping.jaxtyped("context"):
        wrong = [one for one in arrays if not isinstance(one[2], _array_type(_FORMULA.sub(_as_name, one[1])))]
        for one in (one for one in arrays if _FORMULA.search(one[1])):
            try:
                wrong += [] if isinstance(one[2], _array_type(one[1])) else [one]
            except jaxtyping.AnnotationError:
                continue
    return wrong


def _as_name(formula):
    return formula[0].replace("+", "_plus_").replace("*", "_times_").replace("1_plus", "one_plus")


@cache
def _functions():
    """The annotations of each function by its code. A method with no shapes has those of the one it overrides."""
    found = {}
    for module in pkgutil.walk_packages(mvnjax.__path__, "mvnjax."):
        if module.name == "mvnjax.__main__":
            continue
        for member in list(vars(import_module(module.name)).values()):
            if getattr(member, "__module__", None) != module.name:
                continue
            for name, item in vars(member).items() if inspect.isclass(member) else [("", member)]:
                function = inspect.unwrap(getattr(item, "__func__", getattr(item, "fget", item)))
                if inspect.isfunction(function):
                    versions = [function, *(getattr(base, name, None) for base in getattr(member, "__mro__", ()))]
                    notes = [getattr(version, "__annotations__", {}) for version in versions]
                    found[function.__code__] = next((one for one in notes if "Annotated" in str(one)), {})
    return found


def _fields(value):
    if not (isinstance(value, tuple) and type(value).__module__.startswith("mvnjax.")):
        return []
    notes = type(value).__annotations__
    return [one for name, item in value._asdict().items() for one in _arrays(name, notes[name], item)]


class Findings:
    def __init__(self):
        self.wrong, self.checked = {}, set()
        self.annotated = {code for code, notes in _functions().items() if notes}

    def _check(self, place, arrays):
        if arrays and misfits(arrays):
            self.wrong.setdefault(place, [(name, axes, value.shape) for name, axes, value in arrays])

    def on_call(self, frame, event, _):
        notes = _functions().get(frame.f_code)
        if notes is None:
            return None
        frame.f_trace_lines = False
        arguments = [one for name in notes for one in _arrays(name, notes[name], frame.f_locals.get(name))]

        def on_return(frame, event, result):
            if event == "return":
                returned = _arrays("return", notes.get("return"), result)
                self._check(f"{frame.f_globals['__name__']}.{frame.f_code.co_qualname}", [*arguments, *returned])
                self._check(f"{type(result).__module__}.{type(result).__name__}", _fields(result))
                self.checked.add(frame.f_code)

        return on_return


@contextmanager
def checking_shapes():
    findings, before = Findings(), sys.gettrace()
    threading.settrace(findings.on_call)
    sys.settrace(findings.on_call)
    try:
        yield findings
    finally:
        sys.settrace(before)
        threading.settrace(before)
