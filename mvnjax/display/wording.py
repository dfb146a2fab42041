"""Putting names and counts into messages, and issuing warnings."""

import sys
import warnings
from collections.abc import Hashable, Iterable
from pathlib import Path

from mvnjax.errors import MVNWarning

_PACKAGE = str(Path(__file__).parents[1])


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
        warnings.warn(note, stacklevel=level)
    return tuple(map(str, notes))
