"""Standardising the columns, and what the solvers need to know about each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvnjax.core.arrays import AnyArray, constant, dot, namespace, one_hot, ratio
from mvnjax.core.table import Table


class Columns(NamedTuple):
    """A standardised cell is (x − center) / scale. Means and variances are on that scale."""

    center: AnyArray  # (p,)
    scale: AnyArray  # (p,)
    class_weights: AnyArray  # (G,)
    counts: AnyArray  # (G, p): the weight of the observed cells
    means: AnyArray  # (G, p): of the observed cells
    variances: AnyArray  # (p,): of the observed cells; 0 for a constant column
    valid: AnyArray  # (): every cell, weight and class label can be used

    def standardise(self, mean: AnyArray, cov: AnyArray) -> tuple[AnyArray, AnyArray]:
        mean = (mean - self.center) / self.scale
        return mean.reshape(self.means.shape), cov / (self.scale[:, None] * self.scale)

    def restore(self, mean: AnyArray, cov: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self.center + self.scale * mean, cov * (self.scale[:, None] * self.scale)

    def log_jacobian(self) -> AnyArray:
        """What the log likelihood of the standardised data exceeds that of the data by."""
        return (self.counts * namespace(self.scale).log(self.scale)).sum()


def standardise(
    table: Table,
    observed: AnyArray,
    n_classes: int,
    dtype: np.dtype,
    total: Callable[[AnyArray], AnyArray] = lambda sums: sums,
) -> tuple[Table, Columns]:
    """Standardise a table and clear its missing cells; nothing in the result is NaN.

    `total` adds sums over the processes that each hold a part of the table. The estimate does not
    depend on `center` and `scale`, so they carry no derivative.
    """
    xp = namespace(table.values, table.weights, table.classes)
    n = len(observed)
    weights = xp.ones(n, table.values.dtype) if table.weights is None else table.weights
    classes = xp.zeros(n, np.int32) if table.classes is None else table.classes
    good_rows = xp.isfinite(weights) & (weights >= 0) & (classes >= 0) & (classes < n_classes)
    good_cells = observed & xp.isfinite(table.values)
    faults = (~good_rows).sum() + (good_cells != observed).sum()
    weights = xp.where(good_rows & observed.any(1), weights, 0)
    membership = one_hot(classes, n_classes) * weights
    present = good_cells.astype(weights.dtype)
    values = xp.where(good_cells, table.values, 0)

    counts = total(dot(membership, present))
    count = counts.sum(0)
    center = ratio(total(dot(weights, values) + table.offset * dot(weights, present)), count)
    center = constant(center).astype(dtype)
    values = (values + (table.offset - center.astype(values.dtype))) * present
    sums, squares = total(dot(membership, values)), ratio(total(dot(weights, values * values)), count)
    variances = squares - ratio(sums.sum(0), count) ** 2
    varies = (variances > 1e-4 * squares) & xp.isfinite(squares)  # else all is the rounding of `center`
    scale = xp.sqrt(xp.where(varies, constant(variances), 1)).astype(dtype)
    columns = Columns(
        center,
        scale,
        total(membership.sum(1)).astype(dtype),
        counts.astype(dtype),
        (ratio(sums, counts) / scale).astype(dtype),
        (xp.where(varies, variances, 0) / scale / scale).astype(dtype),
        (total(faults) == 0) & xp.isfinite(squares).all(),
    )
    return Table((values / scale).astype(dtype), weights.astype(dtype), classes), columns


def observed_variances(table: Table) -> np.ndarray:
    """D of the ridge prior: the variance of each column's observed cells, with divisor n."""
    columns = standardise(table._replace(classes=None), ~np.isnan(table.values), 1, np.dtype(float))[1]
    return columns.variances * columns.scale**2
