"""The columns of a table as multiple imputation models them, and the way back to their own values."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mvnjax.data.categories import Factor, declared_levels, factor_of, holds_numbers, is_categorical, is_ordered
from mvnjax.data.frames import Labelled, choose_columns, column_of
from mvnjax.data.refill import taken
from mvnjax.data.series import as_numbers
from mvnjax.display.wording import listed, named, quoted
from mvnjax.errors import MVNWarning, ValidationError

KINDS = ("log", "ordinal", "nominal")
_MOST_LEVELS = 100  # of a column that was not named


class Number(NamedTuple):
    label: Hashable
    is_log: bool
    bounds: tuple[float, float]

    def encode(self, table: Labelled) -> np.ndarray:
        """(n, 1), once the observed cells are known to be allowed."""
        if not holds_numbers(native_column(table, self.label)):
            raise ValidationError(f"The new rows have no numbers in {named([self.label])}, as the fitted ones do.")
        values = table.values[:, table.columns.index(self.label)]
        lower, upper = self.bounds
        if self.is_log and (bad := values <= 0).any():
            raise self._refusal(
                values, bad, "which has no logarithm. Add a constant first, or give bounds in its place"
            )
        if (bad := (values < lower) | (values > upper)).any():
            raise self._refusal(values, bad, f"outside its bounds {lower:g} and {upper:g}. Correct one or the other")
        return self.scaled(values)[:, None]

    @np.errstate(divide="ignore")
    def scaled(self, values: Any) -> np.ndarray:
        return np.log(np.maximum(values, 0)) if self.is_log else np.asarray(values)

    def decode(self, table: Labelled, drawn: np.ndarray) -> np.ndarray:
        values = table.values[:, table.columns.index(self.label)]
        return np.where(np.isnan(values), (np.exp(drawn) if self.is_log else drawn).clip(*self.bounds), values)

    def _refusal(self, values: np.ndarray, bad: np.ndarray, why: str) -> ValidationError:
        place = f"row {bad.argmax()} (counting from 0) of {named([self.label])}"
        return ValidationError(f"Found {values[bad.argmax()]:g} in {place}, {why}.")


class Levels(NamedTuple):
    """An ordinal or nominal column, or a constant one, which has one level and no place in the model."""

    label: Hashable
    column: Any  # the fitted table's own
    factor: Factor
    coding: np.ndarray  # (levels, width)

    def codes(self, table: Labelled) -> np.ndarray:
        """Of new rows."""
        given = factor_of(native_column(table, self.label))
        codes = given.recoded(self.factor.levels)
        if (codes == -2).any() and self.coding.size:
            raise ValidationError(
                f"The new rows have {named([given.levels[given.codes[codes.argmin()]]], 'level')} in "
                f"{named([self.label])}, which the fitted rows do not. Correct it, or impute all rows together."
            )
        return codes

    def encode(self, codes: np.ndarray) -> np.ndarray:
        return np.where(codes[:, None] < 0, np.nan, self.coding[codes.clip(0)])

    def decode(self, codes: np.ndarray, fitted_rows: bool) -> Any:
        """Cells are copied from rows that hold their level, which keeps the column's type."""
        known = self.factor.codes
        donors = np.empty(len(self.factor.levels), int)
        donors[known[known >= 0]] = np.flatnonzero(known >= 0)
        return taken(
            self.column, np.where(known < 0, donors[codes], np.arange(len(codes))) if fitted_rows else donors[codes]
        )


def native_column(table: Labelled, label: Hashable) -> Any:
    return column_of(table.source, label) if table.has_names else table.values[:, table.columns.index(label)]


def describe(
    table: Labelled, labels: list[Hashable], kinds: Any, bounds: Any
) -> tuple[list[Number | Levels], list[MVNWarning]]:
    """The variables among these columns. Those that cannot be modelled pass through, and a warning says so."""
    kinds = _by_column("kinds", kinds, labels)
    bounds = _by_column("bounds", bounds, labels)
    variables: list[Number | Levels] = []
    passed = []
    constant = []
    notes = []
    for label in labels:
        column = native_column(table, label)
        kind = kinds.get(label)
        if kind is not None and kind not in KINDS:
            raise ValidationError(f"Unknown kind {kind!r} for {named([label])}. The choices are {listed(KINDS)}.")
        values = table.values[:, table.columns.index(label)]
        numeric = kind in (None, "log") and holds_numbers(column)
        if not numeric and (kind == "log" or label in bounds):
            raise ValidationError(f"A logarithm and bounds need numbers, but {named([label])} holds categories.")
        if np.isnan(values).all():
            raise ValidationError(f"No value is observed in {named([label])}. Drop what is never observed.")
        if numeric:
            number = Number(label, kind == "log", _as_bounds(label, bounds.get(label, (None, None))))
            if np.fmax.reduce(encoded := number.encode(table)) > np.fmin.reduce(encoded):
                variables.append(number)
                continue
        factor = factor_of(column)
        if len(factor.levels) == 1:
            constant.append(label)
        elif kind is None and not _repeats(column, factor):
            passed.append(label)
            continue
        ordinal = kind == "ordinal" or (kind is None and is_ordered(column))
        if ordinal and len(factor.levels) > 2 and isinstance(factor.levels[0], str) and not declared_levels(column):
            order = listed(map(quoted, factor.levels))
            notes.append(f"The order of {named([label])} is taken to be {order}. To change it, number the levels.")
        variables.append(Levels(label, column, factor, _coding(factor, ordinal)))
    if constant:
        notes.append(f"Only one value is observed in {named(constant)}: it passes through, and fills any holes there.")
    if passed:
        notes.append(
            f"Left {named(passed)} as given, holes too: dates, or a level for nearly every row, or more than "
            f"{_MOST_LEVELS} levels. To draw such a column, name it in kinds=."
        )
    return variables, list(map(MVNWarning, notes))


def _by_column(name: str, given: Any, labels: list[Hashable]) -> Mapping[Hashable, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ValidationError(f"{name} must be a mapping from columns, but got {given!r}.")
    if given:
        choose_columns(labels, list(given))
    return given or {}


def _as_bounds(label: Hashable, pair: Any) -> tuple[float, float]:
    try:
        lower, upper = (
            edge if value is None else float(value) for value, edge in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not lower < upper:
        raise ValidationError(
            f"The bounds of {named([label])} must be a lower and a higher number or None: got {pair!r}."
        )
    return lower, upper


def _repeats(column: Any, factor: Factor) -> bool:
    """Whether it holds categories, and not names, comments or dates."""
    plain = is_categorical(column) or all(isinstance(level, str | bytes | Real | np.bool_) for level in factor.levels)
    return plain and len(factor.levels) <= min(_MOST_LEVELS, max(2, np.count_nonzero(factor.codes >= 0) / 2))


def _coding(factor: Factor, ordinal: bool) -> np.ndarray:
    """An ordinal level scores its own number if it is one, so that a total stays a sum of scores."""
    count = len(factor.levels)
    if not ordinal or count == 1:
        return np.eye(count)[:, 1:]
    scores = as_numbers(np.fromiter(factor.levels, object))
    return (scores if scores is not None and (np.diff(scores) > 0).all() else np.arange(float(count)))[:, None]
