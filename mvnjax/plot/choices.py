"""What a user asks of a path diagram: the parts to leave out, and the places of variables."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mvnjax.display.wording import listed, named
from mvnjax.errors import ValidationError
from mvnjax.models.sem.rules import KINDS, as_tuple
from mvnjax.models.sem.syntax import Term, term_named
from mvnjax.models.sem.table import ParameterTable

_KINDS: dict[str, Callable[[Term, str], bool]] = KINDS | {
    "covariances": lambda term, role: term.is_covariance,
    "variances": lambda term, role: term.is_variance,
}


def shown_parts(table: ParameterTable, group: int, hide: Any) -> tuple[list[str], np.ndarray]:
    """The variables, and whether each term is drawn."""
    roles, terms = table.roles, table.terms
    hide = as_tuple(hide)
    is_shown = np.ones(len(terms), bool)
    for entry in hide:
        if entry in roles.variables:
            continue
        if entry == "fixed":
            is_shown &= table.is_free[group]
        elif isinstance(entry, str) and entry in _KINDS:
            is_shown &= [not _KINDS[entry](term, roles.role_of(term)) for term in terms]
        elif isinstance(entry, str) and (meant := term_named(entry)) and any(term.is_meant_by(meant) for term in terms):
            is_shown &= [not term.is_meant_by(meant) for term in terms]
        else:
            kinds = ", ".join([*_KINDS, "fixed"])
            raise ValidationError(f"hide cannot take {entry!r}. Give the model's variables or terms, or of {kinds}.")
    items = {*roles.indicators} - {*roles.latent, *roles.predictors, *roles.outcomes}
    gone = {*hide, *roles.auxiliary, *(items if "loadings" in hide else ())}
    names = [name for name in roles.observed + roles.latent if name not in gone]
    if not names:
        raise ValidationError("hide leaves no variable to draw. Hide fewer.")
    return names, is_shown & [gone.isdisjoint(term[:3:2]) for term in terms]


def places_of(positions: Any, shown: Sequence[str], variables: Sequence[str]) -> dict[int, np.ndarray]:
    """By each variable's number among those that are shown."""
    if positions is None:
        return {}
    places: np.ndarray = np.empty(0)
    with suppress(TypeError, ValueError):
        places = np.array([*positions.values(), (0, 0)], float) if isinstance(positions, Mapping) else places
    if places.shape[1:] != (2,) or not (abs(places) < 1e6).all():
        raise ValidationError("positions is a dict with two finite numbers for a name, such as {'f': (0, 1.5)}.")
    if unknown := [name for name in positions if name not in variables]:
        raise ValidationError(f"The model has no {named(unknown, 'variable')} to place. It has {listed(variables)}.")
    found = {name: places[number] for number, name in enumerate(positions) if name in shown}
    if alike := [
        name for name, one in found.items() if sum(abs(one - other).max() < 1e-3 for other in found.values()) > 1
    ]:
        raise ValidationError(f"positions has one place for {named(alike, 'variable')}. Give each its own.")
    return {shown.index(name): place for name, place in found.items()}
