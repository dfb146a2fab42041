"""The rows that a fit uses, with what is known about their patterns."""

from collections.abc import Hashable
from functools import cached_property, reduce
from itertools import compress
from typing import Any

import numpy as np

from mvnjax.data.categories import is_categorical
from mvnjax.data.checks import as_weights, check_finite, check_fittable
from mvnjax.data.design import MVNDesign, table_of
from mvnjax.data.doubts import about_labels, doubts_about
from mvnjax.data.frames import Labelled, check_row_order, columns_of, is_plain_frame
from mvnjax.display.wording import counted, named, quoted
from mvnjax.engines import engine_of
from mvnjax.engines.arrays import on_host, one_hot
from mvnjax.errors import MVNWarning, ValidationError
from mvnjax.patterns.columns import count_pairs, observed_variances
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.runs import find_runs, monotone_order
from mvnjax.patterns.table import Table, run_weights
from mvnjax.stored.state import State
from mvnjax.system.threads import over_strips


class Sample:
    """A weighted float64 table, sorted into runs.

    `rows` is the user's own table. It is None when `table` only has the same sums.
    """

    def __init__(self, table: Table, columns: tuple[Hashable, ...], rows: Labelled | None, n_classes: int = 1) -> None:
        self.table = table
        self.columns = columns
        self.rows = rows
        self.n_classes = n_classes
        self.p = len(columns)
        self.row_classes: np.ndarray | None = None  # of `rows`, those of weight 0 included
        self.is_kept: np.ndarray | None = None  # which of `rows` are in `table`, if some have the weight 0
        self.notes: list[MVNWarning] = []
        self.is_streamed = False  # whether `table` only has the sums of the rows
        runs = find_runs(np.isnan(table.values), table.classes)
        weights = run_weights(table, runs)
        empty = runs.widths == self.p
        if empty.any():
            self.notes.append(dropped_rows(runs.sizes[empty].sum()))
            runs = runs.select(np.flatnonzero(~empty))
            weights = weights[~empty]
        self.runs = runs
        self.run_weights = weights
        self.n = float(weights.sum())

    @classmethod
    def of(cls, data: Any, weights: Any = None, classes: np.ndarray | None = None, n_classes: int = 1) -> "Sample":
        """The checked rows of a user's table, less those of weight 0."""
        if isinstance(data, PatternBlocks):
            if weights is not None or data.grouped or not on_host(*data.columns, *data.pairs):
                raise ValidationError(
                    "Blocks already hold their weights, and here must have no groups and be in this process. Use fit."
                )
            sample = cls.of_sums(_as_table(data), tuple(range(data.p)))
            sample.is_streamed = data.summed
            return sample
        return cls.of_rows(table_of(MVNDesign.from_array(data)), weights, classes, n_classes)

    @classmethod
    def of_rows(
        cls,
        rows: Labelled,
        weights: Any,
        classes: np.ndarray | None = None,
        n_classes: int = 1,
        passing_through: bool = False,
    ) -> "Sample":
        """`of` for a table that has been checked. `passing_through` is as in `check_fittable`."""
        check_row_order(rows.source, weights, "weights")
        table = Table(rows.values, None if weights is None else as_weights(weights, len(rows.values)), classes)
        is_kept = None if table.weights is None or table.weights.all() else table.weights > 0
        if is_kept is not None:
            table = table.select(is_kept)
            check_fittable(table.values, rows.columns, " among the rows with a positive weight", passing_through)
        sample = cls(table, rows.columns, rows, n_classes)
        sample.row_classes = classes
        sample.is_kept = is_kept
        sample.notes += coded_categories(rows) + doubts_about(table.values, rows.columns, rows.source)
        return sample

    @classmethod
    def of_sums(cls, table: Table, columns: tuple[Hashable, ...], n_classes: int = 1) -> "Sample":
        """From a weighted table that stands for rows which were not kept."""
        table = table.select(np.asarray(table.weights) > 0)
        check_finite(table.values, columns)
        check_fittable(table.values, columns)
        sample = cls(table, columns, None, n_classes)
        sample.is_streamed = True
        return sample

    def state(self) -> State:
        rows = None if self.rows is None else self.rows._asdict()
        labels = {"columns": self.columns, "n_classes": self.n_classes, "row_classes": self.row_classes}
        return {"table": self.table._asdict(), "rows": rows, "is_kept": self.is_kept} | labels

    @classmethod
    def from_state(cls, state: State) -> "Sample":
        rows = None if state["rows"] is None else Labelled(**state["rows"])
        sample = cls(Table(**state["table"]), state["columns"], rows, state["n_classes"])
        sample.row_classes = state["row_classes"]
        sample.is_kept = state.get("is_kept")
        return sample

    def require_rows(self, task: str) -> Labelled:
        if self.rows is None:
            raise ValidationError(
                f"{task} needs the rows themselves, but this table was streamed and only its sums were kept. "
                "Fit it in memory instead."
            )
        return self.rows

    def kept_rows(self, task: str) -> np.ndarray:
        """Which of the user's rows are in `table`."""
        n = len(self.require_rows(task).values)
        if self.is_kept is None and n != len(self.table.values):
            raise ValidationError(f"{task} needs to know which rows had the weight 0, which was not stored. Fit again.")
        return np.full(n, True) if self.is_kept is None else self.is_kept

    @cached_property
    def variances(self) -> np.ndarray:
        """Of each column's observed cells, over all classes."""
        return observed_variances(self.table)

    @cached_property
    def varies(self) -> np.ndarray:
        """Whether each column has two different values."""
        return np.fmax.reduce(self.table.values) > np.fmin.reduce(self.table.values)

    @cached_property
    def _run_membership(self) -> np.ndarray:
        assert self.table.classes is not None
        return self.run_weights * one_hot(self.table.classes[self.runs.order[self.runs.starts]], self.n_classes)

    @property
    def class_weights(self) -> np.ndarray:
        return self._run_membership.sum(1)

    @property
    def class_counts(self) -> np.ndarray:
        """(G, p): the weight of the observed cells."""
        membership = self._run_membership
        missing = self.runs.missing
        return reduce(np.add, over_strips(lambda runs: membership[:, runs] @ ~missing[runs], *missing.shape))

    def check_classes(self, classes: np.ndarray) -> None:
        """Refuse a class that lacks a column, and note a label that looks like a code."""
        sizes = np.bincount(np.asarray(self.table.classes), minlength=len(classes))
        self.notes += about_labels(classes.tolist(), sizes, "class")
        for label, counts in zip(classes.tolist(), self.class_counts, strict=True):
            if not counts.all():
                raise ValidationError(
                    f"Class {quoted(label)} never observes {named(compress(self.columns, counts == 0))}, so its "
                    "mean is unknown there. Drop the column or the class, or merge the class with another."
                )

    @property
    def is_too_wide(self) -> bool:
        """Whether counting shows that there is no maximum without a ridge."""
        return int(self.runs.sizes.sum()) - self.n_classes < self.p

    @cached_property
    def monotone_order(self) -> np.ndarray | None:
        too_many = len(self.runs.sizes) > self.p * self.n_classes
        return None if too_many else monotone_order(self.runs.missing)

    @cached_property
    def counts(self) -> np.ndarray:
        """The weight of each column's observed cells."""
        return np.einsum("k,kj->j", self.run_weights, ~self.runs.missing)

    @cached_property
    def pair_counts(self) -> np.ndarray:
        """The weight of the rows that observe each pair of columns."""
        return np.asarray(count_pairs(~self.runs.missing, self.run_weights))

    @property
    def n_patterns(self) -> int:
        missing = self.runs.missing
        return 1 + int((missing[1:] != missing[:-1]).any(1).sum()) if self.n_classes > 1 else len(missing)

    def unseen_pairs(self) -> np.ndarray:
        """The pairs (i, j), i < j, that no row observes together."""
        if not self.runs.widths.all() or 2 * self.counts.min() > self.n * (1 + 1e-9):
            return np.empty((0, 2), int)
        return np.argwhere(np.triu(self.pair_counts == 0))


def coded_categories(rows: Labelled) -> list[MVNWarning]:
    if not rows.has_names or is_plain_frame(rows.source):
        return []
    coded = [label for label, column in columns_of(rows.source, rows.columns).items() if is_categorical(column)]
    note = (
        f"The categories of {named(coded)} are treated as numbers. If they are only codes, leave them out, "
        "or fill them with multiple_impute."
    )
    return [MVNWarning(note)] if coded else []


def dropped_rows(count: int) -> MVNWarning:
    return MVNWarning(f"Dropped {counted(count, 'row')} with no value.")


def _as_table(blocks: PatternBlocks) -> Table:
    blocks = engine_of(blocks.columns.center).to_host(blocks)
    if not blocks.columns.valid:
        raise ValidationError("The blocks were made from an infinite cell or a negative weight. Correct it.")
    values, observed, weights, _ = blocks.rows()
    values = np.where(observed, values.astype(float) * blocks.columns.scale, np.nan)
    return Table(values, np.asarray(weights, float), None, np.asarray(blocks.columns.center, float))
