"""A `Problem` for many tables of few columns, whose pass reads each possible pattern's sums and no rows.

Bit j of a pattern's number says that it observes column j. Patterns with the same low bits share those
steps of the sweep. Under `vmap` the tables lie on the last axis. The patterns lie on the first, so that
one pattern's numbers stay in the cache.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from mvnjax.core.arrays import TINY, inner, symmetric, unfused
from mvnjax.core.columns import Columns, standardise
from mvnjax.core.conditioning import Normal
from mvnjax.core.kernels import IN_BOUNDS, packing, take
from mvnjax.core.likelihood import Sums
from mvnjax.core.prepare import as_table
from mvnjax.core.problem import Problem

_MOST_INFLATION = 200  # rounding grows as its square here, and beyond this would exceed what solvers expect


def is_worth_summing(n: int, p: int) -> bool:
    return p <= TINY and 2**p <= n


class PatternSums(NamedTuple):
    """Stands in for `PatternBlocks`."""

    products: Float[Array, "patterns entries"]  # packed; of the standardised rows, with a 1 appended
    columns: Columns

    @classmethod
    def of(cls, x: Array, weights: Array) -> "PatternSums":
        table, observed, dtype = as_table(x, weights)
        table, columns = standardise(table, observed, 1, dtype)
        p = x.shape[1]
        rows, (row, column, _) = jnp.pad(table.values, [(0, 0), (0, 1)], constant_values=1).T, packing(p + 1)
        pattern = sum(observed[:, j].astype(np.int32) << j for j in range(p))
        terms = take(rows, row) * take(rows, column) * jnp.asarray(table.weights)
        return cls(jnp.zeros((2**p, len(row)), dtype).at[pattern].add(terms.T, **IN_BOUNDS), columns)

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
    mean: Float[Array, "p tables"], cov: Float[Array, "p p tables"], products: Float[Array, "patterns entries tables"]
) -> tuple[Array, Array, Array]:
    """The sums of log|Σ_OO|, E[r] and E[rrᵀ]."""
    p, (swept, det) = len(cov), _sweep_every_pattern(cov)
    patterns = np.arange(2**p)[:, None, None]
    observed = patterns >> np.arange(p)[:, None] & 1
    products, hidden = take(products, (patterns, packing(p + 1).place)), 1 - observed
    # Row j holds what a residual in column j adds to E[r].
    fill = (swept * hidden[:, None] + np.eye(p)[..., None]) * observed[:, :, None]
    offset = sum(fill[:, j, None] * mean[j] for j in range(p))

    def filled(a: Float[Array, "patterns p+1 k tables"]) -> Float[Array, "patterns k p tables"]:
        """From sums of (x, 1) times k factors to sums of those factors times E[r]."""
        return sum(a[:, j, :, None] * fill[:, j, None] for j in range(p)) - a[:, p, :, None] * offset

    half, counts = unfused(lambda: filled(products)), products[:, p, p]
    logdet = _over_patterns(counts * jnp.log(det))
    conditional = _over_patterns(counts[:, None, None] * swept * (hidden[:, :, None] * hidden[:, None]))
    return unfused(lambda: (logdet, _over_patterns(half[:, p]), _over_patterns(filled(half)) + conditional))


def _sweep_every_pattern(
    cov: Float[Array, "p p tables"],
) -> tuple[Float[Array, "patterns p p tables"], Float[Array, "patterns tables"]]:
    """Σ swept on each pattern's observed columns, and |Σ_OO|."""
    swept, det, index = cov[None], jnp.ones_like(cov[0, :1]), np.arange(len(cov))
    for j in range(len(cov)):
        pivot, vector = swept[:, j, j], jnp.where((index == j)[:, None], -1, swept[:, j])
        others = np.outer(index != j, index != j)[..., None]
        swept = jnp.concatenate([swept, swept * others - vector[:, :, None] * (vector / pivot[:, None])[:, None]])
        det = jnp.concatenate([det, det * pivot])
    return swept, det


@_pass.def_vmap
def _pass_more_tables(size: int, batched: list[bool], *arrays: Array) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
    assert all(batched)
    sums = _pass(*(jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1) for array in arrays))
    return tuple(jnp.moveaxis(part.reshape(*part.shape[:-1], size, -1), -2, 0) for part in sums), (True,) * 3


def _over_patterns(terms: Array) -> Array:
    """A sum by halves, which XLA fuses with the work before it."""
    while len(terms) > 1:
        terms = jnp.add(*jnp.split(terms, 2))
    return terms[0]
