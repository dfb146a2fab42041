"""The parameter table: each term's value in each group, as a linear function of the free parameters."""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvnjax.display.wording import counted, listed
from mvnjax.engines.types import Bool, Float, Int
from mvnjax.errors import ValidationError
from mvnjax.models.sem.expressions import Expression, evaluate, labels_in, with_definitions
from mvnjax.models.sem.form import Cells, PathForm
from mvnjax.models.sem.roles import Roles, fixed_by_default, with_defaults
from mvnjax.models.sem.rules import Rules
from mvnjax.models.sem.syntax import MOST_TERMS, Syntax, Term, did_you_mean, term_named
from mvnjax.models.sem.tokens import mistake
from mvnjax.stored.state import State

_MOST_FREE = 2000
_MOST_ROWS = 10_000  # the terms times the groups

_IN_GROUP = re.compile(r"(.+)\.g([0-9]{1,5})")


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
    has_means: bool = True  # if not, the intercepts are 0 and are not reported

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

    @property
    def row_labels(self) -> dict[int, str]:
        """A label of the user's own comes before one that names a term."""
        pairs = sorted(self.labels.items(), key=lambda pair: "~" not in pair[0])
        return {row: label for label, rows in pairs for row in rows if "~" not in label or len(rows) > 1}

    @property
    def reported(self) -> np.ndarray:
        """The positions among the rows and definitions."""
        is_shown = [self.has_means or term.operator != "~1" for term in self.terms]
        return np.flatnonzero(is_shown * len(self.fixed) + [True] * len(self.definitions))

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
        return ParameterTable(
            self.roles, self.terms, fixed, weights[..., is_own], leading, starts, {}, {}, self.has_means
        )

    def form(self) -> PathForm:
        return PathForm.of(len(self.roles.columns), self.cells(self.terms), self.fixed, self.weights)


def tabulate(syntax: Syntax, roles: Roles, n_groups: int, rules: Rules) -> ParameterTable:
    terms = with_defaults(syntax.terms, roles, rules)
    _check_terms(terms, n_groups, rules)
    defaults = fixed_by_default(terms, roles, rules)
    values = np.full((n_groups, len(terms)), np.nan)
    starts = values.copy()
    labels: dict[str, list[int]] = {}
    ties: dict[Hashable, list[int]] = {}  # sets of equal rows
    for number, term in enumerate(terms):
        role = roles.role_of(term)
        said = _modifiers_by_group(term, n_groups)
        is_freed = rules.frees_later(term, role)
        for group, modifiers in enumerate(said):
            row = group * len(terms) + number
            default = math.nan if group and is_freed else defaults.get(term.cell, math.nan)
            starts.flat[row] = modifiers.get("start", math.nan)
            if default == 1:  # as in lavaan, a start moves a marker's fixed value
                default = modifiers.get("start", default)
            values.flat[row] = modifiers.get("value", default)
            if "label" in modifiers:
                labels.setdefault(modifiers["label"], []).append(row)
        is_equal = rules.equates(term, role) and not any("label" in one for one in said)
        if is_equal and len(set(values[:, number][~np.isnan(values[:, number])])) < 2:
            ties[term.name] = list(range(number, values.size, len(terms)))
    expressions = [*syntax.definitions.values(), *(constraint for constraint, _ in syntax.constraints)]
    labels = with_named_terms(labels, expressions, terms, n_groups)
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
        rules.has_means,
    )
    for constraint, line in syntax.constraints:
        table = _constrained(table, constraint, line)
    if not len(table.leading):
        raise ValidationError("The model fixes every parameter, so there is nothing to estimate. Free one with NA*.")
    return table


def _check_terms(terms: list[Term], n_groups: int, rules: Rules) -> None:
    if len(terms) > MOST_TERMS or n_groups * len(terms) > _MOST_ROWS:
        raise ValidationError(
            f"A model may have {MOST_TERMS:,} terms, and {_MOST_ROWS:,} over all groups, but with its defaults this "
            f"one has {len(terms):,} in {counted(n_groups, 'group')}. Take fewer columns or groups."
        )
    for wanted in rules.partial:
        if not any(term.is_meant_by(wanted) for term in terms):
            advice = did_you_mean(wanted.name, [term.name for term in terms]) or " Name it as estimates() does."
            raise ValidationError(f"partial names {wanted.name!r}, but the model has no such term.{advice}")
    if not rules.has_means and (written := [term for term in terms if term.line and term.operator == "~1"]):
        raise mistake(written[0].line, f"{written[0].name} needs the means. Give SampleMoments a mean=, or remove it.")


def with_named_terms(
    labels: dict[str, list[int]], expressions: Iterable[Expression], terms: list[Term], n_groups: int
) -> dict[str, list[int]]:
    """A label such as "f=~a" belongs to that term too, and "f=~a.g2" to the second group's."""
    used = (name for expression in expressions for name in labels_in(expression))
    numbers = {term.cell: number for number, term in enumerate(terms)}
    found = dict(labels)
    for label in dict.fromkeys(name for name in (*labels, *used) if "~" in name):
        readings = [(label, 0), *((match[1], int(match[2]) - 1) for match in [_IN_GROUP.fullmatch(label)] if match)]
        named = [
            group * len(terms) + numbers[term.cell]
            for text, group in readings
            if (term := term_named(text)) and term.cell in numbers and 0 <= group < n_groups
        ]
        rows = labels.get(label, [])
        if not named and len({row % len(terms) for row in rows}) < 2:
            advice = did_you_mean(label, [term.name for term in terms]) or " Name it as estimates() does."
            raise ValidationError(f"{label!r} names a term, but the model has no such term.{advice}")
        found[label] = sorted({*named[:1], *rows})
    return found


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
    is_tied = np.zeros(len(values), bool)
    for label, rows in ties:
        if is_tied[rows].any():  # a label that names a term can join two sets
            rows = np.flatnonzero(np.isin(first, first[rows])).tolist()
        rows = sorted(rows)
        is_tied[rows] = True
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
