"""Many tables with the same columns, from which a few at a time are stacked."""

from typing import NamedTuple

import numpy as np

from mvnjax.patterns.table import Table, is_sound

Stacked = np.ndarray | list[np.ndarray]


class Batch(NamedTuple):
    tables: Stacked  # (B, n, p), or a list of (n, p)
    weights: Stacked | None
    lengths: np.ndarray
    classes: np.ndarray | None = None  # (n,), if all are weightings of one table
    n_classes: int = 1
    offset: np.ndarray | float = 0.0  # as in `Table`

    @classmethod
    def of_weightings(cls, table: Table, weights: np.ndarray, n_classes: int = 1) -> "Batch":
        """One table under each row of weights, which replace its own."""
        tables = np.broadcast_to(table.values, (len(weights), *table.values.shape))
        lengths = [len(table.values)]
        return cls(tables, weights, np.repeat(lengths, len(weights)), table.classes, n_classes, table.offset)

    @property
    def p(self) -> int:
        return self.tables[0].shape[1]

    def table(self, number: int) -> Table:
        weights = None if self.weights is None else np.asarray(self.weights[number], float)
        return Table(np.asarray(self.tables[number], float), weights, self.classes, self.offset)

    def counted_rows(self, number: int) -> Table:
        """A table without its rows of weight 0, unless something is wrong with it that a fit has to report."""
        table = self.table(number)
        if table.weights is not None and table.weights.any() and is_sound(table, ~np.isnan(table.values)):
            return table.select(table.weights > 0)
        return table

    def select(self, numbers: np.ndarray) -> "Batch":
        """Some of the tables. Nothing is copied."""
        if len(numbers) == len(self.lengths):
            return self
        tables = [self.tables[number] for number in numbers.tolist()]
        weights = None if self.weights is None else [self.weights[number] for number in numbers.tolist()]
        return self._replace(tables=tables, weights=weights, lengths=self.lengths[numbers])

    def stacked(self, numbers: np.ndarray, n: int | None = None) -> Table:
        """Some of the tables, with empty rows to make n of each, by default as many as the longest has.

        A column is contiguous, which suits NumPy.
        """
        n = n or max(1, int(self.lengths[numbers].max()))
        values = np.moveaxis(np.full((self.p, len(numbers), n), np.nan), 0, -1)
        weights = np.ones((len(numbers), n))
        for target, source in (values, self.tables), (weights, self.weights):
            if isinstance(source, np.ndarray):
                target[:, : source.shape[1]] = source[numbers]
            elif source is not None:
                for place, number in enumerate(numbers):
                    target[place, : self.lengths[number]] = source[number]
        classes = None if self.classes is None else np.broadcast_to(self.classes, weights.shape)
        return Table(values, weights, classes, self.offset)
