"""What one look at the holes of each table shows."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines.types import Bool, Float, Int
from mvnjax.patterns.table import Table

_DEAR_ROWS = 3e6  # of Σ m³ over rows with m holes, from which sorting a table into its patterns pays


class Holes(NamedTuple):
    n: Float[np.ndarray, " B"]  # the weight of the rows that have a value
    empty_rows: Int[np.ndarray, " B"]  # those with a weight and no value
    is_unseen: Bool[np.ndarray, "B p p"]  # no row observes the pair
    is_monotone: Bool[np.ndarray, " B"]
    is_complete: Bool[np.ndarray, " B"]
    is_dear: Bool[np.ndarray, " B"]  # a pass that takes each row by itself would be slow

    @classmethod
    def of(cls, tables: Table, lengths: np.ndarray) -> "Holes":
        """Of a stack, whose rows beyond these lengths only pad it."""
        weights = np.asarray(tables.weights)
        n, p = tables.values.shape[1:]
        is_counted = (weights > 0) & (np.arange(n) < lengths[:, None])
        present = ((tables.values == tables.values).mT & is_counted[:, None]).astype(np.float32 if n < 2**24 else float)
        together = present @ present.mT
        counts = together.diagonal(0, 1, 2)
        cells = present.sum(1)
        return cls(
            n=np.where(cells > 0, weights, 0).sum(1),
            empty_rows=(is_counted & (cells == 0)).sum(1),
            is_unseen=together == 0,
            is_monotone=(together == np.minimum(counts[:, None], counts[..., None])).all((1, 2)),
            is_complete=counts.min(1) == (cells > 0).sum(1),
            is_dear=((p - cells) ** 2 * (p - cells) * (cells > 0)).sum(1) > _DEAR_ROWS,
        )
