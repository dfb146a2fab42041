"""The parameter table: each term's value in each group, as a linear function of the free parameters."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvnjax.display.wording import counted, listed
from mvnjax.engines.types import Bool, Float, Int
from mvnjax.errors import ValidationError
from mvnjax.models.sem.expressions import Expression, evaluate, with_definitions
from mvnjax.models.sem.form import Cells, PathForm
from mvnjax.models.sem.roles import Roles, fixed_by_default, with_defaults
from mvnjax.models.sem.syntax import MOST_TERMS, Syntax, Term
from mvnjax.models.sem.tokens import mistake
from mvnjax.stored.state import State

_MOST_FREE = 2000
_MOST_ROWS = 10_000  # the terms times the groups

_EQUAL: dict[str, Callable[[Term, str], bool]] = {  # the second argument is the role of the left side
    "loadings": lambda term, role: term.operator == "=~",
    "regressions": lambda term, role: term.operator == "~",
    "intercepts": lambda term, role: term.operator == "~1" and role == "explained",
    "means": lambda term, role: term.operator == "~1" and role == "latent",
    "residuals": lambda term, role: term.left == term.right and role == "explained",
    "residual.covariances": lambda term, role: _is_covariance(term) and role == "explained",
    "lv.variances": lambda term, role: term.left == term.right and role == "latent",
    "lv.covariances": lambda term, role: _is_covariance(term) and role == "latent",
}


class ParameterTable(NamedTuple):
    """The values are `fixed + weights @ θ`. A *row* is a term in a group, and they are counted group by group."""

    roles: Roles
    terms: list[Term]
    fixed: Float[np.ndarray, "G terms"]
    weights: Float[np.ndarray, "G terms q"]
    leading: Int[np.ndarray, " q"]  # the first row whose value is that parameter
    starts: Float[np.ndarray, "G terms"]  # NaN unless the model gives one
    labels: dict[str, list[int]]  # the rows that have each
    definitions: dict[str, Expression]

    def state(self) -> State:
        return self._asdict() | {"roles": self.roles._asdict(), "terms": [term._asdict() for term in self.terms]}

    @classmethod
    def from_state(cls, state: State) -> "ParameterTable":
        return cls(**state)._replace(roles=Roles(**state["roles"]), terms=[Term(**term) for term in state["terms"]])

    @property
    def is_free(self) -> np.ndarray:
        """(G, terms)."""
        return np.asarray(self.weights.any(-1))

    def names(self, levels: Sequence[Hashable]) -> list[Hashable]:
        """Of the rows. Without groups there are no levels."""
        names: list[Hashable] = [term.name for term in self.terms]
        return [(name, level) for level in levels for name in names] or names

    def cells(self, terms: Sequence[Term]) -> Cells:
        """Where these terms lie in the model's matrices."""
        number = {name: position for position, name in enumerate(self.roles.variables)}
        operators, lefts, rights = zip(*(term.cell for term in terms), strict=True)
        target = np.array([number[name] for name in lefts])
        source = np.array([number[right or left] for left, right in zip(lefts, rights, strict=True)])
        return Cells(np.array(operators) == "~", np.array(operators) == "~1", target, source)

    def fixing(self, is_lost: Bool[np.ndarray, " q"], theta: np.ndarray) -> "ParameterTable":
        """With some parameters fixed at these values, and the others starting there."""
        fixed = self.fixed + self.weights @ (theta * is_lost)
        starts = self.fixed + self.weights @ theta
        return self._replace(
            fixed=fixed, weights=self.weights[..., ~is_lost], leading=self.leading[~is_lost], starts=starts
        )

    def of_group(self, number: int) -> "ParameterTable":
        """For fitting a group that shares no parameter. It has no labels."""
        is_own = self.weights[number].any(0)
        fixed, weights, starts = (part[[number]] for part in (self.fixed, self.weights, self.starts))
        leading = self.leading[is_own] - number * len(self.terms)
        return ParameterTable(self.roles, self.terms, fixed, weights[..., is_own], leading, starts, {}, {})

    def form(self) -> PathForm:
        return PathForm.of(len(self.roles.columns), self.cells(self.terms), self.fixed, self.weights)


def check_equal(equal: Any, has_groups: bool) -> list[str]:
    kinds = list(equal) if np.iterable(equal) and not isinstance(equal, str) else [] if equal is None else [equal]
    if unknown := [kind for kind in kinds if not isinstance(kind, str) or kind not in _EQUAL]:
        raise ValidationError(f"equal cannot take {listed(map(repr, unknown))}. The choices are {listed(_EQUAL)}.")
    if kinds and not has_groups:
        raise ValidationError("equal makes parameters equal among groups, so it needs group=. Or use equal labels.")
    return kinds


def tabulate(
    syntax: Syntax, roles: Roles, n_groups: int, equal: Sequence[str] = (), growth: bool = False
) -> ParameterTable:
    terms = with_defaults(syntax.terms, roles)
    if len(terms) > MOST_TERMS or n_groups * len(terms) > _MOST_ROWS:
        raise ValidationError(
            f"A model may have {MOST_TERMS:,} terms, and {_MOST_ROWS:,} over all groups, but with its defaults this "
            f"one has {len(terms):,} in {counted(n_groups, 'group')}. Take fewer columns or groups."
        )
    defaults = fixed_by_default(terms, roles, growth)
    frees_means = "intercepts" in equal and "means" not in equal
    values = np.full((n_groups, len(terms)), np.nan)
    starts = values.copy()
    labels: dict[str, list[int]] = {}
    ties: dict[Hashable, list[int]] = {}  # sets of equal rows
    for number, term in enumerate(terms):
        role = _role(term, roles)
        said = _modifiers_by_group(term, n_groups)
        is_equal = any(_EQUAL[kind](term, role) for kind in equal) and not any("label" in one for one in said)
        for group, modifiers in enumerate(said):
            row = group * len(terms) + number
            default = defaults.get(term.cell, np.nan)
            if group and frees_means and _EQUAL["means"](term, role):
                default = np.nan
            starts.flat[row] = modifiers.get("start", np.nan)
            if default == 1 and not np.isnan(starts.flat[row]):  # as in lavaan, that moves a marker's fixed value
                default = starts.flat[row]
            values.flat[row] = modifiers.get("value", default)
            if "label" in modifiers:
                labels.setdefault(modifiers["label"], []).append(row)
        if is_equal and len(set(values[:, number][~np.isnan(values[:, number])])) < 2:
            ties[number] = list(range(number, values.size, len(terms)))
    fixed, weights, leading = _tied(values.ravel(), [*ties.items(), *labels.items()], terms)
    table = ParameterTable(
        roles,
        terms,
        fixed.reshape(values.shape),
        weights.reshape(*values.shape, len(leading)),
        leading,
        starts,
        labels,
        syntax.definitions,
    )
    for constraint, line in syntax.constraints:
        table = _constrained(table, constraint, line)
    if not len(table.leading):
        raise ValidationError("The model fixes every parameter, so there is nothing to estimate. Free one with NA*.")
    return table


def _is_covariance(term: Term) -> bool:
    return term.operator == "~~" and term.left != term.right


def _role(term: Term, roles: Roles) -> str:
    if term.left in roles.latent:
        return "latent"
    return "given" if term.left in roles.exogenous or term.left in roles.auxiliary else "explained"


def _modifiers_by_group(term: Term, n_groups: int) -> list[dict[str, Any]]:
    found: list[dict[str, Any]] = [{} for _ in range(n_groups)]
    for entries in term.modifiers:
        if len(entries) not in (1, n_groups):
            groups = counted(n_groups, "group") if n_groups > 1 else "no groups. Pass group=, or give one value"
            raise mistake(term.line, f"{term.name} has c() with {len(entries)} entries, but the fit has {groups}.")
        for known, (kind, value) in zip(found, entries * (n_groups // len(entries)), strict=True):
            if repr(known.setdefault(kind, value)) != repr(value):  # NaN equals NaN here
                raise mistake(term.line, f"{term.name} has two {kind}s, {known[kind]} and {value}. Remove one.")
    return found


def _tied(values: np.ndarray, ties: list[tuple[Hashable, list[int]]], terms: list[Term]) -> tuple[np.ndarray, ...]:
    """Equal rows share a parameter. If one of them is fixed, all are."""
    first = np.arange(len(values))
    for label, rows in ties:
        rows.sort()
        given = {values[row]: terms[row % len(terms)] for row in rows if not math.isnan(values[row])}
        if len(given) > 1:
            cause = listed(f"{term.name} at {value:g}" for value, term in given.items())
            line = max(term.line for term in given.values())
            raise mistake(line, f"The label {label!r} makes parameters equal, but the model fixes {cause}.")
        values[rows] = next(iter(given), np.nan)
        first[rows] = rows[0]
    is_free = np.isnan(values)
    leading = np.unique(first[is_free])
    if len(leading) > _MOST_FREE:
        raise ValidationError(
            f"A model may have {_MOST_FREE:,} free parameters, and this one has {len(leading):,}. "
            "Take fewer columns or groups."
        )
    return np.where(is_free, 0, values), (first[:, None] == leading).astype(float), leading


def _constrained(table: ParameterTable, constraint: Expression, line: int) -> ParameterTable:
    """With one parameter fewer, which the linear constraint gives in terms of the others."""
    rows = [rows[0] for rows in table.labels.values()]
    fixed = table.fixed.ravel()
    weights = table.weights.reshape(len(fixed), len(table.leading))

    def at(values: np.ndarray) -> Any:
        return evaluate(constraint, with_definitions(dict(zip(table.labels, values, strict=True)), table.definitions))

    constant = at(fixed[rows])
    slopes = np.imag(at(fixed[rows, None] + 1j * weights[rows])) + np.zeros(weights.shape[1])
    probes = np.random.default_rng(0).uniform(-9, 9, (weights.shape[1], 16))
    size = abs(constant) + abs(slopes) @ abs(probes)
    with np.errstate(all="ignore"):
        gap = at(fixed[rows, None] + weights[rows] @ probes) - constant - slopes @ probes
    if not (abs(gap) <= 1e-9 * size + 1e-12).all() or not np.isfinite(size).all():
        raise mistake(line, "Constraints that are not linear are not supported. To test one, define it with :=.")
    if abs(slopes).max(initial=0) < 1e-12:
        if abs(constant) > 1e-12:
            raise mistake(line, "The constraint contradicts the fixed values or the other constraints. Remove one.")
        return table
    lost = len(slopes) - 1 - abs(slopes[::-1]).argmax()
    through = table.weights[..., lost] / slopes[lost]
    weights = np.delete(table.weights - through[..., None] * slopes, lost, -1)
    return table._replace(
        fixed=table.fixed - through * constant, weights=weights, leading=np.delete(table.leading, lost)
    )
