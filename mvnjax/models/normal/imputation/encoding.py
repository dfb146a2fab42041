"""A table as the numbers that multiple imputation fits and draws."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mvnjax.data.checks import check_finite, check_fittable
from mvnjax.data.design import rows_like, table_of
from mvnjax.data.doubts import doubts_about
from mvnjax.data.frames import as_rows, choose_columns, column_labels
from mvnjax.data.labels import encode, names_a_column, row_labels
from mvnjax.data.refill import with_columns
from mvnjax.data.series import cells
from mvnjax.display.wording import named
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.models.normal.imputation.draws import Category
from mvnjax.models.normal.imputation.variables import Number, describe, native_column
from mvnjax.patterns.sample import Sample
from mvnjax.patterns.table import Table

_RARE = 20  # rows; a resample could lose a level or a group that has fewer


class EncodedTable:
    """New rows stand below the fitted ones. The arguments are those of `multiple_impute`."""

    def __init__(self, data: Any, kinds: Any, bounds: Any, groups: Any, new: Any) -> None:
        table = table_of(data, any_type=column_labels(data) is not None)
        group = choose_columns(list(table.columns), [groups]) if names_a_column(groups) else []
        self.variables, self.notes = describe(table, [c for c in table.columns if c not in group], kinds, bounds)
        numbers = [table.columns.index(one.label) for one in self.variables if isinstance(one, Number)]
        self.notes += doubts_about(table.values[:, numbers], [table.columns[j] for j in numbers]) if numbers else []
        self._parts = [table]
        n = len(table.values)
        if new is not None:
            used = [*(variable.label for variable in self.variables), *group]
            rows_given = rows_like(new, table.columns, table.has_names, used)
            if rows_given.has_names and not table.has_names:
                raise ValidationError("The fitted table has no column names, so give the new rows as an array too.")
            self._parts.append(rows_given if rows_given.has_names else rows_given._replace(columns=table.columns))
        self.target = self._parts[-1]
        self.filled_rows = slice(None if new is None else n, None)
        self._encode()
        self.holes = self._find_holes()
        self._negative: dict[Hashable, bool] = {}

        classes, self.classes = self._classes(data, groups)
        self.fitted_rows = np.flatnonzero(~np.isnan(self.x[:n]).all(1))
        rows = Table(self.x, None, None if classes is None else self.classes).select(self.fitted_rows)
        self.sample = Sample(rows, self._labels, None, 1 if classes is None else len(classes))
        if classes is not None:
            self.sample.check_classes(classes)
            self.notes += self.sample.notes

    def _encode(self) -> None:
        columns: list[np.ndarray] = []
        self.categories: list[Category] = []
        labels = []
        bounds = []
        self._places = []
        for variable in self.variables:
            if isinstance(variable, Number):
                encoded = np.concatenate([variable.encode(part) for part in self._parts])
                self._places.append(len(columns))
                bounds.append(variable.scaled(variable.bounds))
            else:
                codes = np.concatenate([variable.factor.codes, *map(variable.codes, self._parts[1:])])
                encoded = variable.encode(codes)
                self._places.append(len(self.categories))
                place = slice(len(columns), len(columns) + encoded.shape[1])
                self.categories.append(
                    Category(place, variable.coding, codes if encoded.size else np.zeros_like(codes))
                )
                bounds += [np.array([-np.inf, np.inf])] * encoded.shape[1]
            columns += list(encoded.T)
            labels += [variable.label] * encoded.shape[1]
        if not columns:
            raise ValidationError(
                "No column has two different values that repeat or are numbers, so none can be drawn."
            )
        self.x = as_rows(columns)
        self._labels = tuple(labels)
        self.bounds = np.array(bounds).T
        check_finite(self.x, self._labels)
        check_fittable(self.x[: len(self._parts[0].values)], self._labels)

    def _find_holes(self) -> dict[Hashable, np.ndarray]:
        missing = np.isnan(self.target.values)
        columns = self.target.columns
        holes = {variable.label: missing[:, columns.index(variable.label)] for variable in self.variables}
        return {label: is_missing.copy() for label, is_missing in holes.items() if is_missing.any()}

    def _classes(self, data: Any, groups: Any) -> tuple[np.ndarray | None, np.ndarray]:
        if groups is None:
            return None, np.zeros(len(self.x), np.int32)
        if not names_a_column(groups):
            if len(self._parts) > 1:
                raise ValidationError("With new rows, groups must name a column that both tables have.")
            return encode(row_labels(data, groups, len(self.x)))
        return encode(np.concatenate([cells(native_column(part, groups)) for part in self._parts]))

    def has_rare_levels(self) -> bool:
        every = [self.classes] * (self.sample.n_classes > 1) + [one.codes for one in self.categories if one.coding.size]
        fitted = (codes[self.fitted_rows] for codes in every)
        return any(np.bincount(codes[codes >= 0]).min() < _RARE for codes in fitted)

    def decode(self, filled: np.ndarray, codes: list[np.ndarray]) -> Any:
        """The user's kind of table."""
        changed = {}
        rows = self.filled_rows
        for variable, place in zip(self.variables, self._places, strict=True):
            if variable.label not in self.holes:
                continue
            if isinstance(variable, Number):
                changed[variable.label] = decoded = variable.decode(self.target, filled[rows, place])
                self._negative[variable.label] = self._negative.get(variable.label, False) or decoded.min() < 0
            elif variable.coding.size or len(self._parts) == 1 or (variable.codes(self.target) != -2).all():
                changed[variable.label] = variable.decode(codes[place][rows], len(self._parts) == 1)
        return with_columns(self.target, changed)

    def impossible_signs(self) -> list[MVNWarning]:
        """Columns that got a negative draw, have no negative value, and were given no lower bound."""
        labels = [
            variable.label
            for variable, place in zip(self.variables, self._places, strict=True)
            if self._negative.get(variable.label)
            and np.isinf(self.bounds[0, place])
            and np.fmin.reduce(self.x[:, place]) >= 0
        ]
        note = (
            f"Some draws are negative in {named(labels)}, where no observed value is. "
            "If that cannot be, give bounds=, or the kind 'log' in kinds=."
        )
        return [MVNWarning(note)] * bool(labels)
