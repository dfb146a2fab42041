"""Tall tables of few columns, reduced to a few rows for each of the 2ᵖ patterns without looking at which occur.

So it works inside a trace, and on a stack of tables at once.
Bit j of a pattern's number says that it observes column j.
"""

from functools import lru_cache

import numpy as np

from mvnjax.engines import NUMPY, engine_of
from mvnjax.engines.arrays import constant, diagonal, dot, outer, ratio
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float
from mvnjax.patterns.columns import Rows
from mvnjax.patterns.table import contrasts

_MOST_COLUMNS = 14
_STRIP = 2**12  # rows whose products XLA holds at once


def rows_left(n: int, p: int) -> int:
    """After the reduction, which is made only if it leaves at most half of the rows."""
    reduced = 2 ** (min(p, _MOST_COLUMNS) - 1) * (p + 2)
    return reduced if p <= _MOST_COLUMNS and 2 * reduced <= n else n


def reduce_rows(rows: Rows) -> Rows:
    """For a pattern of k columns, k + 1 rows with its weight, mean and scatter. They carry no derivative.

    The table has one class. Which cells the new rows observe is concrete.
    """
    engine = engine_of(*rows)
    p = rows.values.shape[-1]
    observed, pattern, mixing = _layout(p)
    sums = _pattern_sums(constant(rows))
    weight = sums[..., p, p]
    moments = ratio(sums, weight[..., None, None])
    mean = moments[..., p, :p]
    squares = moments[..., :p, :p]
    root = semidefinite_root(squares - outer(mean), diagonal(squares))
    spread = dot(mixing.astype(root.dtype), root.mT) + mean[..., None, :]
    row = np.arange(len(pattern)) - np.searchsorted(pattern, pattern)
    weights = weight[..., pattern] / np.bincount(pattern)[pattern].astype(weight.dtype)
    values = spread[..., pattern, row, :]
    return Rows(values, np.broadcast_to(observed, values.shape), weights, engine.xp.zeros(weights.shape, np.int32))


@lru_cache(maxsize=4)
def _layout(p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The new rows' observed cells and patterns, and for each pattern the (p + 1, p) contrasts on its columns."""
    observed = (np.arange(2**p)[:, None] >> np.arange(p) & 1).astype(bool)
    counts = observed.sum(1)
    mixing = np.zeros((2**p, p + 1, p))
    for k in range(1, p + 1):
        patterns = np.flatnonzero(counts == k)
        columns = np.nonzero(observed[patterns])[1].reshape(-1, k)
        mixing[patterns[:, None, None], np.arange(k + 1)[:, None], columns[:, None]] = contrasts(k)
    pattern = np.arange(2**p, dtype=np.int32).repeat(counts + 1)[1:]
    return observed[pattern], pattern, mixing


def _pattern_sums(rows: Rows) -> Float[Array, "*B patterns p+1 p+1"]:
    """The weighted sums of products of each pattern's rows, with a 1 appended to each row."""
    engine = engine_of(*rows)
    *problems, n, p = rows.values.shape
    xp = engine.xp
    row, column, place = packing(p + 1)
    pattern = sum(rows.observed[..., j].astype(np.int32) << j for j in range(p))
    if engine is NUMPY:
        size = np.prod(problems, dtype=int) * 2**p
        bins = (pattern + np.arange(0, size, 2**p).reshape(*problems, 1)).ravel()
        cells = [*(rows.values[..., j].ravel() for j in range(p)), 1]
        weighted = [rows.weights.ravel() * cell for cell in cells]
        sums = np.array([np.bincount(bins, weighted[i] * cells[j], size) for i, j in zip(row, column, strict=True)])
        return sums.T.reshape(*problems, 2**p, -1)[..., place]

    n_strips = -(-n // _STRIP)
    padding = -n % n_strips
    cells = xp.pad(rows.values, [(0, padding), (0, 1)], constant_values=1).reshape(n_strips, -1, p + 1)
    weights, patterns = (xp.pad(part, (0, padding)).reshape(n_strips, -1) for part in (rows.weights, pattern))
    zeros = xp.zeros((2**p, len(row)), cells.dtype)

    def add_strip(strip: Array, total: Array) -> Array:
        part, weight, number = (engine.row_of(array, strip) for array in (cells, weights, patterns))
        products = part[:, row] * part[:, column] * weight[:, None]
        return total + zeros.at[number].add(products, mode="promise_in_bounds")  # two levels keep float32's digits

    return engine.loop(n_strips, add_strip, zeros + 0 * weights[0, 0])[..., place]


def semidefinite_root(cov: Float[Array, "*B p p"], squares: Float[Array, "*B p"]) -> Float[Array, "*B p p"]:
    """A Cholesky factor for any rank. No pivot is below the rounding error of `squares`, the raw moments."""
    engine = engine_of(cov)
    p = cov.shape[-1]
    xp = engine.xp
    index = np.arange(p, dtype=np.int32)
    cov, floor = xp.moveaxis(cov, (-2, -1), (0, 1)), xp.moveaxis(squares, -1, 0) * (4 * np.finfo(cov.dtype).eps)
    below = (index >= index[:, None]).reshape(p, p, *[1] * (cov.ndim - 2))

    def eliminate(j: Array, rest: Array) -> Array:
        line = engine.row_of(rest, j)
        least = engine.row_of(floor, j)
        line = ratio(line * engine.row_of(below, j), xp.sqrt(xp.maximum(engine.row_of(line, j), least)))
        most = xp.sqrt(xp.maximum(rest[index, index], 0))  # else a pivot that is only rounding would add a variance
        line = xp.clip(line, -most, most)
        later, here = (mask.reshape(p, *[1] * (cov.ndim - 1)) for mask in (index > j, index == j))
        return xp.where(here, line, rest - later * line[:, None] * line)

    return xp.moveaxis(engine.loop(p, eliminate, cov), (0, 1), (-1, -2))
