"""Which cells are missing together, and how often."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mvnjax.data.design import table_of
from mvnjax.data.frames import Labelled
from mvnjax.data.types import TableLike
from mvnjax.display.plain import plain
from mvnjax.display.report import Grid, Report, Reported
from mvnjax.display.wording import counted, listed
from mvnjax.errors import ValidationError
from mvnjax.patterns.runs import find_runs
from mvnjax.stored.state import Stored, public

_MOST_SHOWN = 20


@public
@dataclass(frozen=True, eq=False, repr=False)
class PatternInfo(Stored):
    """The rows that miss the same columns.

    Attributes:
        pattern_id: Its rank by number of rows, from 1.
        pattern_vector: (p,): 1 for an observed column and 0 for a missing one.
        row_indices: The positions of its rows in the table.
    """

    pattern_id: int
    pattern_vector: np.ndarray
    row_indices: np.ndarray
    _table: Labelled

    _records = {"_table": Labelled}

    @property
    def observed_indices(self) -> np.ndarray:
        """The positions of the observed columns."""
        return np.flatnonzero(self.pattern_vector)

    @property
    def missing_indices(self) -> np.ndarray:
        """The positions of the missing columns."""
        return np.flatnonzero(self.pattern_vector == 0)

    @property
    def missing_columns(self) -> tuple[Hashable, ...]:
        """The names of the missing columns."""
        return tuple(self._table.columns[j] for j in self.missing_indices)

    @property
    def n_observed(self) -> int:
        """The number of observed columns."""
        return int(self.pattern_vector.sum())

    @property
    def n_missing(self) -> int:
        """The number of missing columns."""
        return len(self.pattern_vector) - self.n_observed

    @property
    def n_cases(self) -> int:
        """The number of rows."""
        return len(self.row_indices)

    @property
    def percent_cases(self) -> float:
        """The rows as a percentage of the table's."""
        return 100 * self.n_cases / len(self._table.values)

    @property
    def data(self) -> np.ndarray:
        """(n_cases, n_observed): the observed values. Text stands as its position among the column's levels."""
        return self._table.values[np.ix_(self.row_indices, self.observed_indices)]

    def __repr__(self) -> str:
        return f"PatternInfo(id={self.pattern_id}, n_cases={self.n_cases}, missing={list(self.missing_columns)})"


@public
class Patterns(Reported, list[PatternInfo]):
    """A list of patterns that prints as a table."""

    def _report(self) -> Report:
        return pattern_summary(self)._report()


@public
@dataclass(frozen=True, eq=False)
class PatternSummary(Stored, Reported):
    """How much is missing, and where.

    Attributes:
        n_patterns: The number of patterns.
        total_cases: The number of rows.
        overall_missing_rate: The share of cells that are missing, from 0 to 1.
        most_common_pattern: The pattern with the most rows.
        complete_cases: The number of rows with no missing cell.
        complete_cases_percent: Those rows as a percentage.
        variable_missing_rates: Each column's share of missing cells, by name (by position for an array).
    """

    n_patterns: int
    total_cases: int
    overall_missing_rate: float
    most_common_pattern: PatternInfo
    complete_cases: int
    complete_cases_percent: float
    variable_missing_rates: dict[Hashable, float]
    _patterns: Sequence[PatternInfo] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The summary and every pattern as plain JSON values."""
        figures = {
            name: value for name, value in vars(self).items() if name not in ("most_common_pattern", "_patterns")
        }
        names = ("pattern_id", "n_cases", "percent_cases", "missing_columns", "pattern_vector")
        patterns = [{name: getattr(pattern, name) for name in names} for pattern in self._patterns]
        return plain(figures | {"columns": list(self.variable_missing_rates), "patterns": patterns})

    def _report(self) -> Report:
        facts = {
            "Rows": f"{self.total_cases:,}",
            "Complete rows": f"{self.complete_cases:,} ({self.complete_cases_percent:.1f}%)",
            "Missing cells": f"{self.overall_missing_rate:.1%}",
            "Patterns": f"{self.n_patterns:,}",
        }
        rates = self.variable_missing_rates.items()
        columns = [[name, f"{rate * self.total_cases:,.0f}", f"{rate:.1%}"] for name, rate in rates]
        shown = self._patterns[:_MOST_SHOWN]
        rest = self._patterns[_MOST_SHOWN:]
        patterns = [
            [listed(map(str, one.missing_columns), 6) or "(none)", f"{one.n_cases:,}", f"{one.percent_cases:.1f}%"]
            for one in shown
        ]
        grids = [
            Grid("", ["Variable", "Missing", "Share"], columns),
            Grid("", ["Missing together", "Rows", "Share"], patterns),
        ]
        hidden = sum(one.n_cases for one in rest)
        note = f"Not shown: {counted(len(rest), 'rarer pattern')}, with {counted(hidden, 'row')}."
        return Report("Patterns of missing cells", facts, grids, [note] if rest else [])


def analyze_patterns(data: TableLike) -> list[PatternInfo]:
    """The table's patterns of missing cells, most common first. The list prints as a table.

    Its columns may be of any type.

    Examples:
        >>> import mvnjax
        >>> patterns = mvnjax.analyze_patterns(mvnjax.datasets.airquality)
        >>> [pattern.n_cases for pattern in patterns]
        [111, 35, 5, 2]
    """
    table = table_of(data, any_type=True)
    if not len(table.values):
        raise ValidationError("The table has no rows, so it has no patterns.")
    return patterns_of(table)


def patterns_of(table: Labelled) -> Patterns:
    runs = find_runs(np.isnan(table.values))
    rows = np.split(runs.order, runs.starts[1:])
    vectors = (~runs.missing).astype(int)
    ranked = enumerate(np.argsort(-runs.sizes, kind="stable"), 1)
    return Patterns(PatternInfo(rank, vectors[run], rows[run], table) for rank, run in ranked)


def pattern_summary(patterns: Sequence[PatternInfo], data_shape: tuple[int, int] | None = None) -> PatternSummary:
    """Totals over the result of `analyze_patterns`. If `data_shape` is given, it must be the table's.

    Examples:
        >>> import mvnjax
        >>> summary = mvnjax.pattern_summary(mvnjax.analyze_patterns(mvnjax.datasets.airquality))
        >>> summary.n_patterns, summary.complete_cases
        (4, 111)
    """
    if not isinstance(patterns, Sequence) or not patterns or not isinstance(patterns[0], PatternInfo):
        raise ValidationError("pattern_summary takes the list that analyze_patterns(data) returns.")
    table = patterns[0]._table
    if data_shape is not None and tuple(data_shape) != table.values.shape:
        raise ValidationError(f"data_shape is {data_shape}, but the patterns are of a {table.values.shape} table.")
    sizes = np.array([pattern.n_cases for pattern in patterns])
    missing = 1 - np.array([pattern.pattern_vector for pattern in patterns])
    total = int(sizes.sum())
    complete = int(sizes[~missing.any(1)].sum())
    rates = sizes @ missing / total
    by_name = dict(zip(table.columns, rates.tolist(), strict=True))
    commonest = patterns[int(sizes.argmax())]
    return PatternSummary(
        len(patterns), total, float(rates.mean()), commonest, complete, 100 * complete / total, by_name, patterns
    )
