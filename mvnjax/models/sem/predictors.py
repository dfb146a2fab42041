"""Columns that a model names and the table lacks: the dummies of a predictor of text or categories, and products."""

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import combinations, compress, product
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.categories import factor_of, is_categorical, is_ordered, level_name
from mvnjax.data.design import table_of
from mvnjax.data.frames import column_labels, columns_of, is_pandas, labelled
from mvnjax.data.labels import container_of, is_blank
from mvnjax.data.series import as_numbers, cells
from mvnjax.display.wording import counted, listed, named
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.models.sem.roles import MOST_COLUMNS, Roles
from mvnjax.models.sem.syntax import Syntax, Term, add_term
from mvnjax.models.sem.tokens import mistake

_MOST_LEVELS = 50
_PART = re.compile(r"(?:\[T\.[^\]]*\]|[^:])+")
_DUMMY = re.compile(r"(.+?)\[T\.(.*)\]")

Part = tuple[Hashable, int | None]
"""A column's label, and for a dummy the position of its level."""


class Recipe(NamedTuple):
    """How to make the new columns, also for other rows."""

    levels: dict[Hashable, list[Any]]
    columns: dict[str, tuple[Part, ...]]  # each is the product of its parts

    @property
    def sources(self) -> list[Hashable]:
        return list(dict.fromkeys(label for parts in self.columns.values() for label, _ in parts))

    def extended(self, data: Any) -> Any:
        """The table with the new columns. A row with no level has no value in any dummy."""
        if not self.columns:
            return data
        data = _by_label(data)
        numbers = {label: self._numbers(data, label) for label in self.sources}
        new = {
            name: math.prod(
                numbers[label] if level is None else (numbers[label] == level) + 0 * numbers[label]
                for label, level in parts
            )
            for name, parts in self.columns.items()
        }
        return data.assign(**new) if is_pandas(data) else columns_of(data, column_labels(data) or []) | new

    def extended_if_needed(self, data: Any) -> Any:
        """New rows may also come with the new columns in place of their sources."""
        return self.extended(data) if self.columns and {*self.sources} <= {*container_of(data)[1]} else data

    def doubts(self, data: Any) -> list[MVNWarning]:
        """About a level that only one row has."""
        notes = []
        for label, levels in self.levels.items():
            codes = self._numbers(_by_label(data), label)
            is_alone = np.bincount(codes[codes >= 0].astype(int), minlength=len(levels)) == 1
            if alone := list(compress(levels, is_alone)):
                note = f"Only one row has {named(alone, 'level')} of {label!r}. If that is a slip, correct it."
                notes.append(MVNWarning(note))
        return notes

    def _numbers(self, data: Any, label: Hashable) -> np.ndarray:
        if label not in self.levels:
            return labelled(data, [label]).values[:, 0]
        found = factor_of(columns_of(data, [label])[label])
        known = self.levels[label]
        if unknown := [level for level in found.levels if level not in known and not is_blank(level)]:
            raise ValidationError(
                f"The fit has no {named(unknown, 'level')} of {label!r}. It has {named(known, 'level')}."
            )
        codes = found.recoded(known)
        return np.where(codes < 0, np.nan, codes)


NO_RECIPE = Recipe({}, {})


def parts_of(name: str, labels: dict[str, Hashable]) -> list[str]:
    """The factors of a product. A column that the table has under the whole name is taken as it is."""
    return [name] if name in labels else _PART.findall(name) or [name]


def column_behind(part: str, labels: dict[str, Hashable]) -> str:
    """`site` for `site[T.south]`."""
    match = _DUMMY.fullmatch(part)
    return match[1] if match and part not in labels else part


def possible_factors(roles: Roles, labels: dict[str, Hashable]) -> list[str]:
    """The table's columns that may be text, since the model explains nothing of them."""
    products = [name for name in roles.observed if name not in labels]
    parts = (part for name in (*roles.givens, *products, *roles.auxiliary) for part in parts_of(name, labels))
    names = dict.fromkeys(column_behind(part, labels) for part in parts)
    return [name for name in names if name in labels and name not in roles.indicators + roles.outcomes]


def with_predictors(
    syntax: Syntax, roles: Roles, data: Any, labels: dict[str, Hashable]
) -> tuple[Syntax, Roles, Recipe]:
    """The model with a term for each dummy."""
    candidates = [labels[name] for name in possible_factors(roles, labels)]
    columns = columns_of(_by_label(data), candidates) if candidates else {}
    levels = {label: found for label, column in columns.items() if (found := _levels(label, column))}
    if not levels and all(name in labels for name in roles.columns):
        return syntax, roles, NO_RECIPE
    maker = _Maker(roles, labels, Recipe(levels, {}), {})
    terms: dict[tuple[str, ...], Term] = {}
    for term in syntax.terms:
        for new in maker.terms_for(term):
            add_term(terms, new)
    maker.check_margins(syntax.terms)
    for term in syntax.terms:  # the dummies of one column never lose their covariances
        for name in (term.left, term.right) if term.operator in ("~~", "~1") else ():
            for left, right in combinations(maker.names_for(name, term.line), 2):
                terms.setdefault(Term(left, "~~", right).cell, Term(left, "~~", right, (), term.line))
    auxiliary = [new for name in roles.auxiliary for new in maker.names_for(name, 0)]
    explained = {labels.get(name) for name in roles.outcomes + roles.indicators}
    dependent = [name for name, parts in maker.recipe.columns.items() if any(label in explained for label, _ in parts)]
    written = list(terms.values())
    return syntax._replace(terms=written), Roles.of(written, auxiliary, dependent), maker.recipe


class _Maker(NamedTuple):
    """It fills the recipe as names are asked for."""

    roles: Roles
    labels: dict[str, Hashable]
    recipe: Recipe
    spellings: dict[tuple[str, ...], str]  # the first way in which each product is written

    def terms_for(self, term: Term) -> Iterator[Term]:
        lefts, rights = (self.names_for(name, term.line) for name in (term.left, term.right))
        if term.operator == "=~" and rights[0] in self.recipe.columns:
            raise mistake(term.line, f"{term.right!r} cannot be an indicator. Add it to the table as a column.")
        has_label = any(kind == "label" for entries in term.modifiers for kind, _ in entries)
        if has_label and len(several := max(lefts, rights, key=len)) > 1:
            cause = f"One label on {term.name} would make {len(several)} terms equal. Label each of {listed(several)}."
            raise mistake(term.line, cause)
        for left, right in product(lefts, rights):
            yield term._replace(left=left, right=right)

    def names_for(self, name: str, line: int) -> list[str]:
        parts = parts_of(name, self.labels)
        if len(parts) > 1 and name not in self.roles.latent:
            if latent := [part for part in parts if part in self.roles.latent]:
                raise mistake(line, f"Products of latent variables are not supported, and {name} has {latent[0]!r}.")
            if unknown := [part for part in parts if column_behind(part, self.labels) not in self.labels]:
                raise mistake(line, f"The table has no {named(unknown)} for the product {name}.")
        elif name in self.roles.latent or self.labels.get(column_behind(name, self.labels)) not in self.recipe.levels:
            return [name]
        choices = [self._choices(part, line) for part in parts]
        if math.prod(map(len, choices)) > MOST_COLUMNS:
            raise mistake(line, f"{name} makes over {MOST_COLUMNS} columns, which no model may have. Merge levels.")
        names = []
        for chosen in product(*choices):
            names.append(self.spellings.setdefault(tuple(sorted(chosen)), ":".join(chosen)))
            self.recipe.columns[names[-1]] = tuple(part[key] for part, key in zip(choices, chosen, strict=True))
        return names

    def _choices(self, part: str, line: int) -> dict[str, Part]:
        """A column of numbers, the dummies of all levels but the first, or the one dummy that is named."""
        name = column_behind(part, self.labels)
        label = self.labels[name]
        levels = self.recipe.levels.get(label, [])
        dummies: dict[str, Part] = {f"{name}[T.{level_name(level)}]": (label, j) for j, level in enumerate(levels)}
        if name == part:
            if taken := [dummy for dummy in dummies if dummy in self.labels]:
                raise mistake(line, f"{name!r} has a dummy {taken[0]!r}, and the table a column so named. Rename it.")
            return dict(list(dummies.items())[1:]) or {name: (label, None)}
        if part not in dummies:
            raise mistake(line, f"There is no {part!r}. {name!r} has {listed(dummies) or 'numbers, and no levels'}.")
        return {part: dummies[part]}

    def check_margins(self, terms: Sequence[Term]) -> None:
        """Without x, site:x would silently fix the slope of the first level at 0."""
        slopes = [(term, parts_of(term.right, self.labels)) for term in terms if term.operator == "~"]
        written = {(term.left, *sorted(parts)) for term, parts in slopes}
        for term, parts in slopes:
            for part in parts:
                rest = [other for other in parts if other != part]
                if rest and self.labels.get(part) in self.recipe.levels and (term.left, *sorted(rest)) not in written:
                    margin = ":".join(rest)
                    cause = f"{term.name} leaves the first level of {part!r} no slope. Add {margin}, or 0*{margin}."
                    raise mistake(term.line, cause)


def _by_label(data: Any) -> Any:
    """A frame or mapping."""
    container, labels = container_of(data)
    return dict(zip(labels, table_of(data).values.T, strict=True)) if isinstance(container, np.ndarray) else container


def _levels(label: Hashable, column: Any) -> list[Any]:
    """Empty for numbers, truth values and ordered categories of numbers."""
    is_declared = is_categorical(column)
    if as_numbers(cells(column)) is not None and (not is_declared or is_ordered(column)):
        return []
    levels = [level for level in factor_of(column).levels if not is_blank(level)]
    if twins := [level for level in levels if isinstance(level, str) and level != level.strip() in levels]:
        raise ValidationError(f"Column {label!r} has both {twins[0]!r} and {twins[0].strip()!r}. Strip the spaces.")
    words = [level for level in levels if not _is_number(level)]
    if not is_declared and 0 < 2 * len(words) < len(levels):
        raise ValidationError(
            f"Column {label!r} holds numbers, but also the text {listed(map(repr, words))}. Convert it to numbers with "
            "NaN for missing cells, or to a Categorical if those are levels."
        )
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise ValidationError(
            f"The predictor {label!r} has {counted(len(levels), 'level')}, and may have 2 to {_MOST_LEVELS}. Merge "
            "levels, convert it to numbers or leave it out. For many small groups of rows, use cluster=."
        )
    return levels


def _is_number(level: Any) -> bool:
    with suppress(TypeError, ValueError):
        return math.isfinite(float(level))
    return False
