"""Weighted tables, and how a large pattern shrinks to a few rows with the same sums."""

from typing import NamedTuple

import numpy as np

from mvnjax.data.checks import is_frequency
from mvnjax.engines.arrays import ratio
from mvnjax.engines.types import Array, Float, Int
from mvnjax.patterns.runs import Runs
from mvnjax.system.threads import over_strips

_WORTH_SAVING = 256  # rows; a pass over fewer costs less than summing them


class Table(NamedTuple):
    """Rows with NaN for missing cells. The data are `values + offset`.

    Tables live on the host. Only `standardise` also takes one with traced arrays, or with a first axis of problems.
    """

    values: Float[np.ndarray, "*B n p"]
    weights: Float[np.ndarray, "*B n"] | None = None
    classes: Int[np.ndarray, "*#B n"] | None = None
    offset: np.ndarray | float = 0.0

    def select(self, rows: np.ndarray | slice) -> "Table":
        weights, classes = (None if part is None else part[rows] for part in (self.weights, self.classes))
        return Table(self.values[rows], weights, classes, self.offset)


def is_sound(table: Table, observed: Array) -> bool:
    """Whether sums would lose no fault that `standardise` has to report."""
    n_observed = np.count_nonzero(observed)
    has_weights = table.weights is None or bool(is_frequency(table.weights).all())
    return has_weights and np.count_nonzero(np.isfinite(table.values)) == n_observed


def run_weights(table: Table, runs: Runs) -> np.ndarray:
    if table.weights is None:
        return runs.sizes.astype(float)
    return np.add.reduceat(table.weights[runs.order], runs.starts, dtype=float)


def compress(table: Table, runs: Runs) -> tuple[Table, Runs]:
    """Replace each run of more than p + 1 rows by p + 1 rows with its weight, mean and scatter.

    The likelihood cannot tell the two tables apart. The new rows are stored around an offset from
    the data, so that a mean of 1e9 does not cost them digits.
    """
    p = table.values.shape[1]
    is_large = runs.sizes > p + 1
    if (runs.sizes[is_large] - (p + 1)).sum() < _WORTH_SAVING:
        return table, runs
    small = runs.select(np.flatnonzero(~is_large))
    large = runs.select(np.flatnonzero(is_large))
    first_rows = large.order[large.starts]
    anchors = table.values[first_rows]
    offset = np.nan_to_num(anchors[large.missing.argmin(0), np.arange(p)])
    weight, mean, cov = _moments_around(anchors, table, large)
    rows = (anchors - offset + mean)[:, None] + rows_with_cov(cov)

    sizes = np.concatenate([small.sizes, np.full(len(weight), p + 1)])
    weights = np.ones(len(small.order)) if table.weights is None else table.weights[small.order]
    sources = np.concatenate([small.order, np.repeat(first_rows, p + 1)])
    compressed = Table(
        np.concatenate([table.values[small.order] - offset, rows.reshape(-1, p)]),
        np.concatenate([weights, np.repeat(weight / (p + 1), p + 1)]),
        None if table.classes is None else table.classes[sources],
        table.offset + offset,
    )
    return compressed, Runs(np.arange(len(sources)), sizes, np.concatenate([small.missing, large.missing]))


def _moments_around(anchors: np.ndarray, table: Table, runs: Runs) -> tuple[np.ndarray, ...]:
    """Each run's weight, its mean less its anchor, and its covariance (0 at missing columns).

    Runs are cut into pieces of one length, so that a stack of pieces is one matrix product. A run's last
    piece is filled up with its anchor, which adds nothing to the sums.
    """
    count, p = anchors.shape
    length = max(64, 2 * p)
    starts = runs.starts
    n_pieces = -(-runs.sizes // length)
    owners = np.arange(count).repeat(n_pieces)
    padding = n_pieces * length - runs.sizes
    padded = np.insert(runs.order, (starts + runs.sizes).repeat(padding), runs.order[starts].repeat(padding))
    pieces = padded.reshape(-1, length)

    def sums(stack: slice) -> tuple[slice, np.ndarray, np.ndarray]:
        owner = owners[stack]
        rows = table.values.take(pieces[stack], axis=0)
        rows -= anchors[owner, None].repeat(length, 1)  # quicker than broadcasting a short row
        weighted = rows if table.weights is None else rows * table.weights.take(pieces[stack])[..., None]
        cuts = owner.searchsorted(np.arange(owner[0], owner[-1] + 1))
        total = np.add.reduceat(np.ones(length) @ weighted, cuts)
        scatter = np.add.reduceat(weighted.mT @ rows, cuts)
        return slice(owner[0], owner[-1] + 1), total, scatter

    weight = run_weights(table, runs)
    total = np.zeros((count, p))
    scatter = np.zeros((count, p, p))
    for where, more_total, more_scatter in over_strips(sums, len(pieces), length * p):
        total[where] += more_total
        scatter[where] += more_scatter
    mean = ratio(total, weight[:, None])
    cov = ratio(scatter, weight[:, None, None]) - mean[:, :, None] * mean[:, None]
    return weight, np.asarray(mean), np.where(runs.missing[:, :, None] | runs.missing[:, None], 0, cov)


def rows_with_cov(cov: np.ndarray) -> np.ndarray:
    """For each covariance, p + 1 rows with mean 0 and that covariance, whatever its rank."""
    p = cov.shape[-1]
    sd = np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0))
    correlation = np.nan_to_num(ratio(cov, sd[:, :, None] * sd[:, None]))
    try:
        root = np.linalg.cholesky(np.where(np.eye(p, dtype=bool), 1, correlation))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return contrasts(p) @ root.mT * sd[:, None]


def contrasts(p: int) -> np.ndarray:
    """(p + 1, p): orthogonal columns that each sum to 0 and have mean square 1."""
    return np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(p + 1) + 0.5, np.arange(1, p + 1)) / (p + 1))
