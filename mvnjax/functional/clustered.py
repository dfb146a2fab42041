"""Clusters of rows under `jit`, where their number is not known."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mvnjax.engines.arrays import on_host
from mvnjax.engines.types import Array, ArrayLike, Float, Int
from mvnjax.errors import ValidationError
from mvnjax.functional.prepare import as_array, as_table
from mvnjax.inference.clusters import small_sample_factor
from mvnjax.patterns.columns import Columns, Rows, standardise
from mvnjax.patterns.pattern_blocks import PatternBlocks
from mvnjax.patterns.table import Table


class Clustered(NamedTuple):
    """The rows in their own order, which the blocks do not keep."""

    table: Table
    observed: Array
    labels: Array

    @classmethod
    def of(cls, x: Any, weights: Any, groups: Any, mask: Any, cluster: ArrayLike) -> "Clustered":
        table, observed, _ = as_table(x, weights, groups, mask)
        labels = as_array(cluster)
        if labels.shape != observed.shape[:1] or labels.dtype.kind not in "iu":
            raise ValidationError(
                f"cluster must be {len(observed)} whole numbers, one a row, but is {labels.dtype} {labels.shape}. "
                "Number any labels with np.unique(labels, return_inverse=True)[1]."
            )
        return cls(table, observed, np.unique(labels, return_inverse=True)[1] if on_host(labels) else labels)

    def rows(self, blocks: PatternBlocks) -> tuple[Rows, Columns]:
        """Standardised, without the columns that the blocks have dropped."""
        rows, columns = standardise(self.table, self.observed, blocks.columns.means.shape[0], blocks.dtype)
        if blocks.columns.dropped is not None:
            rows = rows._replace(observed=rows.observed & ~blocks.columns.dropped)
        return rows, columns

    def numbers(self, rows: Rows, n_classes: int) -> tuple[Int[Array, " n"], Float[Array, ""]]:
        """Each row's cluster, from 0; and the factor for their scores, which is NaN if a class has a single cluster."""
        n = len(self.labels)
        dtype = rows.weights.dtype
        numbers = jnp.unique(self.labels, return_inverse=True, size=n)[1].astype(np.int32)
        is_used = jnp.zeros((n_classes, n), dtype).at[rows.classes, numbers].add(rows.weights) > 0
        factor = small_sample_factor(is_used.any(0).sum(dtype=dtype).clip(2))
        return numbers, jnp.where(is_used.sum(1).min() > 1, factor, np.nan)
