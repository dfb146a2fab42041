"""A `Problem` for many tables of few columns, whose pass reads each possible pattern's sums and no rows.

Bit j of a pattern's number says that it observes column j. Patterns with the same low bits share those
steps of the sweep. Under `vmap` the tables lie on the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from mvnjax.core.arrays import TINY, inner, symmetric
from mvnjax.core.columns import Columns, standardise
from mvnjax.core.conditioning import Normal
from mvnjax.core.kernels import IN_BOUNDS, packing, row_of, take
from mvnjax.core.likelihood import Sums
from mvnjax.core.prepare import as_table
from mvnjax.core.problem import Problem

_MOST_INFLATION = 200  # rounding grows as its square here, and beyond this would exceed what solvers expect


def is_worth_summing(n: int, p: int) -> bool:
    return p <= TINY and 2**p <= n


class PatternSums(NamedTuple):
    """Stands in for `PatternBlocks`."""

    products: Float[Array, "entries patterns"]  # packed; of the standardised rows, with a 1 appended
    columns: Columns

    @classmethod
    def of(cls, x: Array, weights: Array) -> "PatternSums":
        table, observed, dtype = as_table(x, weights)
        table, columns = standardise(table, observed, 1, dtype)
        p = x.shape[1]
        rows, (row, column, _) = jnp.pad(table.values, [(0, 0), (0, 1)], constant_values=1).T, packing(p + 1)
        pattern = sum(observed[:, j].astype(np.int32) << j for j in range(p))
        terms = take(rows, row) * take(rows, column) * jnp.asarray(table.weights)
        return cls(jnp.zeros((2**p, len(row)), dtype).at[pattern].add(terms.T, **IN_BOUNDS).T, columns)

    @property
    def grouped(self) -> bool:
        return False

    @property
    def p(self) -> int:
        return len(self.columns.center)

    @property
    def dtype(self) -> np.dtype:
        return self.products.dtype


class SummedProblem(Problem):
    """It takes a covariance with strongly collinear columns for a singular one. Fit such a table by its rows."""

    blocks: PatternSums  # type: ignore[assignment]

    def sums(self, normal: Normal) -> Sums:
        columns = self.blocks.columns
        parts = (normal.mean[0], normal.cov, self.blocks.products)
        logdet, residual, scatter = (part[..., 0] for part in _pass(*(part[..., None] for part in parts)))
        # The conditional covariance adds exactly 1 to tr(Ω scatter) for each missing cell.
        distance = inner(normal.precision, scatter) - (columns.class_weights - columns.counts).sum()
        deviance = jnp.where(normal.inflation <= _MOST_INFLATION, logdet + distance, jnp.nan)
        return Sums(deviance, residual[None], symmetric(scatter))


@custom_vmap
def _pass(
    mean: Float[Array, "p tables"], cov: Float[Array, "p p tables"], products: Float[Array, "entries patterns tables"]
) -> tuple[Array, Array, Array]:
    """The sums of log|Σ_OO|, E[r] and E[rrᵀ]."""
    p, index = len(cov), np.arange(len(cov))
    swept, det = cov[:, :, None], jnp.ones_like(cov[0, :1])
    for j in range(p):
        pivot, vector = swept[j, j], jnp.where((index == j)[:, None, None], -1, swept[j])
        others = np.outer(index != j, index != j)[..., None, None]
        swept = jnp.concatenate([swept, swept * others - vector[:, None] * (vector / pivot)], axis=2)
        det = jnp.concatenate([det, det * pivot])

    observed = (np.arange(2**p) >> index[:, None] & 1)[..., None]
    products, hidden = take(products, packing(p + 1).place), 1 - observed
    # Row j holds what a residual in column j adds to E[r].
    fill = (swept * hidden + np.eye(p)[..., None, None]) * observed[:, None]
    half = _contract(products[:p] - mean[:, None, None] * products[p], fill)
    residual, counts = half[p], products[p, p]
    scatter = _contract(half[:p] - mean[:, None, None] * residual, fill)
    scatter += counts * swept * (hidden[:, None] * hidden)
    return jax.tree.map(_over_patterns, (counts * jnp.log(det), residual, scatter))


def _contract(a: Array, b: Array) -> Array:
    """aᵀb over the first two axes. Written out, XLA would compute each factor again for each term."""
    zero = jnp.zeros((a.shape[1], *b.shape[1:]), a.dtype)
    return lax.fori_loop(0, len(a), lambda j, total: total + row_of(a, j)[:, None] * row_of(b, j), zero)


@_pass.def_vmap
def _pass_more_tables(size: int, batched: list[bool], *arrays: Array) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
    assert all(batched)
    sums = _pass(*(jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1) for array in arrays))
    return tuple(jnp.moveaxis(part.reshape(*part.shape[:-1], size, -1), -2, 0) for part in sums), (True,) * 3


def _over_patterns(terms: Array) -> Array:
    """A sum by halves, which XLA fuses with the work before it."""
    while terms.shape[-2] > 1:
        terms = jnp.add(*jnp.split(terms, 2, axis=-2))
    return terms[..., 0, :]
