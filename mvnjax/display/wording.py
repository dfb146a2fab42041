"""Putting names and counts into messages, and issuing warnings."""

import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from mvnjax.errors import MVNWarning

_PACKAGE = str(Path(__file__).parents[1])
_kinds = ContextVar[dict[type, type[MVNWarning]]]("kinds")


def listed(items: Iterable[str], most: int = 12) -> str:
    """'a, b and c', cut short if there are many."""
    shown = list(items)
    if len(shown) > most:
        shown[most - 1 :] = [f"{len(shown) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def quoted(label: Hashable) -> str:
    return repr(str(label)) if isinstance(label, str) else str(label)


def named(labels: Iterable[Hashable], noun: str = "column") -> str:
    """'column 3', or "columns 'a' and 'b'"."""
    shown = [quoted(label) for label in labels]
    return f"{noun if len(shown) == 1 else _plural(noun)} {listed(shown)}"


def counted(count: float, noun: str) -> str:
    return f"{count:,.15g} {noun if count == 1 else _plural(noun)}"


def _plural(noun: str) -> str:
    return noun + ("es" if noun.endswith("s") else "s")


def issue(notes: Iterable[MVNWarning]) -> tuple[str, ...]:
    """Issue warnings from the line that called into mvnjax, and return their texts to be kept."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    notes = list(notes)
    for note in notes:
        kind = _kinds.get({}).get(type(note))
        warnings.warn(note if kind is None else kind(str(note)), stacklevel=level)
    return tuple(map(str, notes))


@contextmanager
def issued_as(kinds: dict[type, type[MVNWarning]]) -> Iterator[None]:
    """In this thread, `issue` gives these kinds of warning another class."""
    token = _kinds.set(kinds)
    try:
        yield
    finally:
        _kinds.reset(token)
