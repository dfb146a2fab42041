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
    pairs: AnyArray  # (p, p): the weight of the rows that observe both
    products: AnyArray  # (p, p): the mean product over those rows, around the class means
    valid: AnyArray  # (): every cell, weight and class label can be used

    def standardise(self, mean: AnyArray, cov: AnyArray) -> tuple[AnyArray, AnyArray]:
        mean = (mean - self.center) / self.scale
        return mean.reshape(self.means.shape), cov / (self.scale[:, None] * self.scale)

    def restore(self, mean: AnyArray, cov: AnyArray) -> tuple[AnyArray, AnyArray]:
        return self.center + self.scale * mean, cov * (self.scale[:, None] * self.scale)

    def log_jacobian(self) -> AnyArray:
        """What the log likelihood of the standardised data exceeds that of the data by."""
        return (self.counts * namespace(self.scale).log(self.scale)).sum()


@np.errstate(over="ignore", invalid="ignore")  # `Columns.valid` reports an overflow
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
    faults = xp.count_nonzero(~good_rows) + xp.count_nonzero(good_cells != observed)
    present, values = good_cells.astype(weights.dtype), xp.where(good_cells, table.values, 0)
    weights = xp.where(good_rows & (dot(present, xp.ones_like(present[0])) > 0), weights, 0)
    membership = one_hot(classes, n_classes) * weights

    counts = total(dot(membership, present))
    count = counts.sum(0)
    center = ratio(total(dot(weights, values) + table.offset * dot(weights, present)), count)
    center = constant(center).astype(dtype)
    values = (values + (table.offset - center.astype(values.dtype))) * present
    sums, squares = total(dot(membership, values)), ratio(total(dot(weights, values * values)), count)
    variances = squares - ratio(sums.sum(0), count) ** 2
    varies = (variances > 1e-4 * squares) & xp.isfinite(squares)  # else all is the rounding of `center`
    scale = xp.sqrt(xp.where(varies, constant(variances), 1)).astype(dtype)
    values, means = values * (1 / scale.astype(values.dtype)), ratio(sums, counts) / scale

    within = values if n_classes == 1 else (values - means[classes.clip(0, n_classes - 1)]) * present
    pairs, products = (constant(total(dot(part.T * weights, part))) for part in (present, within))
    figures = (
        total(membership.sum(1)),
        counts,
        means,
        xp.where(varies, variances, 0) / scale / scale,
        pairs,
        ratio(products, pairs),
    )
    valid = xp.asarray((total(xp.asarray(faults)) == 0) & xp.isfinite(squares).all())
    columns = Columns(center, scale, *(xp.asarray(figure, dtype) for figure in figures), valid)  # type: ignore[call-arg]
    return Table(xp.asarray(values, dtype), xp.asarray(weights, dtype), classes), columns


def observed_variances(table: Table) -> np.ndarray:
    """D of the ridge prior: the variance of each column's observed cells, with divisor n."""
    observed = ~np.isnan(table.values)
    weights = np.ones(len(observed)) if table.weights is None else table.weights
    counts, values = weights @ observed, np.where(observed, table.values - np.fmax.reduce(table.values), 0)
    return weights @ ((values - weights @ values / counts) * observed) ** 2 / counts
