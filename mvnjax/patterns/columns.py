"""Standardising the columns, and what the solvers need to know about each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mvnjax.data.checks import is_frequency
from mvnjax.engines import engine_of
from mvnjax.engines.arrays import constant, dot, indicator, inner, magnitude, namespace, one_hot, outer, ratio, vecmat
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Bool, Float, Int
from mvnjax.patterns.bulk import bulk_shares
from mvnjax.patterns.table import Table

_FADED = 40  # times eps / promise, a share of the weight; of 32 tables in float32, none stalled above 25 times
_GROSS = 7  # standard deviations of the bulk, beyond which a cell plays no part in a robust start


class Columns(NamedTuple):
    """A standardised cell is (x − center) / scale. Means and variances are on that scale."""

    center: Float[Array, "*B p"]
    scale: Float[Array, "*B p"]
    class_weights: Float[Array, "*B G"]
    counts: Float[Array, "*B G p"]  # the weight of the observed cells
    means: Float[Array, "*B G p"]  # of the observed cells
    variances: Float[Array, "*B p"]  # of the observed cells; 0 for a constant column
    valid: Bool[Array, "*B"]  # every cell, weight and class label can be used
    free_rows: Float[Array, "*B"] | float = np.inf  # the rows that have a weight, less one for each class
    dropped: Bool[Array, "*B p"] | None = None  # set aside as empty or constant; None if no column may be

    def without_dropped(self, cov: Float[Array, "*B p p"], variance: float) -> Float[Array, "*B p p"]:
        """With this variance for each dropped column, and no covariance."""
        if self.dropped is None:
            return cov
        is_dropped = self.dropped[..., None] | self.dropped[..., None, :]
        return namespace(cov, is_dropped).where(is_dropped, variance * np.eye(cov.shape[-1], dtype=cov.dtype), cov)

    def standardise(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        return (mean - self.center[..., None, :]) / self.scale[..., None, :], cov / outer(self.scale)

    def restore(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        return self.center[..., None, :] + self.scale[..., None, :] * mean, cov * outer(self.scale)

    def log_jacobian(self) -> Array:
        """What the log likelihood of the standardised data exceeds that of the data by."""
        return inner(self.counts.sum(-2), namespace(self.scale).log(self.scale))


class Pairs(NamedTuple):
    """Each pair of standardised columns, over the rows that observe both. A solver starts from these."""

    counts: Float[Array, "*B p p"]  # the weight of those rows
    products: Float[Array, "*B p p"]  # their mean product, around the class means


class Rows(NamedTuple):
    """A standardised table. Nothing in it is NaN."""

    values: Float[Array, "*B n p"]  # 0 where missing
    observed: Bool[Array, "*B n p"]
    weights: Float[Array, "*B n"]
    classes: Int[Array, "*B n"]


Total = Callable[[Array], Array]  # adds a sum over the processes that each hold a part of the table


def alone(sums: Array) -> Array:
    return sums


@np.errstate(over="ignore", invalid="ignore")  # `Columns.valid` reports an overflow
def standardise(
    table: Table, observed: Array, n_classes: int, dtype: np.dtype, total: Total = alone, is_robust: bool = False
) -> tuple[Rows, Columns]:
    """Standardise a table, or a stack of them, and clear the missing cells.

    The estimate does not depend on `center` and `scale`, so they carry no derivative. If it `is_robust`, the means and
    variances are those of each column's bulk.
    """
    xp = namespace(table.values, table.weights, table.classes)
    *shape, p = observed.shape
    weights = xp.ones(shape, table.values.dtype) if table.weights is None else table.weights
    classes = xp.zeros(shape, np.int32) if table.classes is None else table.classes
    good_rows = is_frequency(weights) & (classes >= 0) & (classes < n_classes)
    good_cells = observed & xp.isfinite(table.values)
    faults = (~good_rows.all(-1) | (good_cells != observed).any((-2, -1))).astype(np.int32)
    present = indicator(good_cells, weights.dtype)
    values = xp.where(good_cells, table.values, 0)
    weights = xp.where(good_rows & (dot(present, xp.ones(p, present.dtype)) > 0), weights, 0)
    membership = one_hot(classes, n_classes) * weights[..., None, :]

    counts = total(dot(membership, present))
    counted = bulk_shares(values, present * weights[..., None]) * present if is_robust else present
    in_bulk = total(dot(membership, counted)) if is_robust else counts
    count = in_bulk.sum(-2)

    def of_bulk(cells: Array) -> Array:
        return cells * counted if is_robust else cells

    center = ratio(total(vecmat(weights, of_bulk(values)) + table.offset * vecmat(weights, counted)), count)
    center = constant(center).astype(dtype)
    values += (table.offset - center.astype(values.dtype))[..., None, :]  # NumPy works in place from here on
    values *= present
    sums = total(dot(membership, of_bulk(values)))
    means = ratio(sums, in_bulk)
    if is_robust and n_classes > 1:  # a small class may lie outside the bulk as a whole
        means = xp.where(2 * in_bulk > counts, means, ratio(total(dot(membership, values)), counts))
    squares = ratio(total(vecmat(weights, of_bulk(values) * values)), count)
    variances = squares - ratio(sums.sum(-2), count) ** 2
    varies = (variances > 1e-4 * squares) & xp.isfinite(squares)  # else all is the rounding of `center`
    scale = xp.sqrt(xp.where(varies, constant(variances), 1)).astype(dtype)
    values *= 1 / scale.astype(values.dtype)[..., None, :]

    def narrowed(array: Array) -> Array:
        return xp.asarray(array, dtype)

    columns = Columns(
        center,
        scale,
        narrowed(total(membership.sum(-1))),
        narrowed(counts),
        narrowed(means / scale[..., None, :]),
        narrowed(xp.where(varies, variances, 0) / scale / scale),
        xp.asarray((total(xp.asarray(faults)) == 0) & xp.isfinite(squares).all(-1)),
        narrowed(total(xp.asarray(indicator(weights > 0, weights.dtype).sum(-1))) - n_classes),
    )
    return Rows(narrowed(values), observed, narrowed(weights), classes), columns


@np.errstate(invalid="ignore")
def find_degenerate(table: Table, observed: Array, dtype: np.dtype) -> tuple[Bool[Array, "*B p"], Float[Array, "*B p"]]:
    """The columns that cannot be fitted in this dtype, and the value of each that is constant, or else 0.

    They lack two different values among the rows with a weight, or hold so little of the weight that rounding would
    hide their maximum.
    """
    xp = namespace(table.values, table.weights, observed)
    values = constant(table.values)
    counts = observed if table.weights is None else observed & (table.weights > 0)[..., None]
    most = xp.where(counts, values, -np.inf).max(-2)
    weights = xp.ones(observed.shape[:-1], values.dtype) if table.weights is None else constant(table.weights)
    held = vecmat(xp.where(weights > 0, weights, 0), indicator(counts, weights.dtype))
    is_empty = xp.isfinite(held) & (
        held <= held.max(-1, keepdims=True) * (_FADED * np.finfo(dtype).eps / precision_of(dtype).promise)
    )
    is_constant = (most == xp.where(counts, values, np.inf).min(-2)) & xp.isfinite(most)
    return is_empty | is_constant, xp.where(is_constant, most + table.offset, 0)


def count_pairs(observed: Bool[Array, "*B n p"], weights: Float[Array, "*B n"]) -> Float[Array, "*B p p"]:
    """The weight of the rows that observe each pair of columns."""
    return _weighted_products(observed, weights)


@np.errstate(over="ignore", invalid="ignore")
def summarise_pairs(rows: Rows, columns: Columns, total: Total = alone, is_robust: bool = False) -> Pairs:
    n_classes = columns.means.shape[-2]
    within = rows.values
    if n_classes > 1:
        membership = one_hot(rows.classes, n_classes).astype(within.dtype)
        within = (within - dot(membership.mT, columns.means)) * rows.observed
    if is_robust:
        reach = _GROSS * columns.variances[..., None, :] ** 0.5
        within = namespace(within, reach).where(magnitude(within) < reach, within, 0)
    counts = total(count_pairs(rows.observed, rows.weights))
    return Pairs(counts, ratio(total(_weighted_products(within, rows.weights)), counts))


def _weighted_products(values: Array, weights: Array) -> Array:
    rows = constant(values).astype(weights.dtype, copy=False).mT
    return engine_of(rows, weights).weighted_products(rows, constant(weights))


def observed_variances(table: Table) -> np.ndarray:
    """D of the ridge prior: the variance of each column's observed cells, with divisor n."""
    observed = ~np.isnan(table.values)
    weights = np.ones(len(observed)) if table.weights is None else table.weights
    counts = weights @ observed
    values = np.where(observed, table.values - np.fmax.reduce(table.values), 0)
    return weights @ ((values - weights @ values / counts) * observed) ** 2 / counts
