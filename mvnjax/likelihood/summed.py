"""The pass for many tables of few columns in XLA, which reads each possible pattern's sums and no rows.

Bit j of a pattern's number says that it observes column j. Patterns with the same low bits share those
steps of the sweep. Under `vmap` the tables lie on the last axis. The patterns lie on the first, so that
one pattern's numbers stay in the cache.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from mvnjax.engines.arrays import inner, symmetric
from mvnjax.engines.modes import own_rules
from mvnjax.engines.sweep import packing
from mvnjax.engines.types import Array, Float
from mvnjax.engines.xla import IN_BOUNDS, TINY, take, unfused
from mvnjax.likelihood.normal import Normal
from mvnjax.likelihood.sums import Sums
from mvnjax.patterns.columns import Columns, Pairs, Rows, summarise_pairs

_MOST_INFLATION = 200  # rounding grows as its square here, and beyond this would exceed what solvers expect


def is_worth_summing(n: int, p: int) -> bool:
    return p <= TINY and 2**p <= n


class SummedLikelihood(NamedTuple):
    """It takes a covariance with strongly collinear columns for a singular one. Fit such a table by its rows."""

    products: Float[Array, "patterns entries"]  # packed; of the standardised rows, with a 1 appended
    columns: Columns
    pairs: Pairs

    @classmethod
    def of(cls, rows: Rows, columns: Columns) -> "SummedLikelihood":
        p = rows.values.shape[1]
        cells, (row, column, _) = jnp.pad(rows.values, [(0, 0), (0, 1)], constant_values=1).T, packing(p + 1)
        pattern = sum(rows.observed[:, j].astype(np.int32) << j for j in range(p))
        terms = take(cells, row) * take(cells, column) * rows.weights
        products = jnp.zeros((2**p, len(row)), terms.dtype).at[pattern].add(terms.T, **IN_BOUNDS)
        return cls(products, columns, summarise_pairs(rows, columns))

    @property
    def n_rows(self) -> int:
        return len(self.products)

    def sums(self, normal: Normal) -> Sums:
        parts = (normal.mean[0], normal.cov, self.products)
        logdet, residual, scatter = (part[..., 0] for part in _pass(*(part[..., None] for part in parts)))
        # The conditional covariance adds exactly 1 to tr(Ω scatter) for each missing cell.
        distance = inner(normal.precision, scatter) - (self.columns.class_weights - self.columns.counts).sum()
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
@own_rules()
def _pass_more_tables(size: int, batched: list[bool], *arrays: Array) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
    assert all(batched)
    sums = _pass(*(jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1) for array in arrays))
    return tuple(jnp.moveaxis(part.reshape(*part.shape[:-1], size, -1), -2, 0) for part in sums), (True,) * 3


def _over_patterns(terms: Array) -> Array:
    """A sum by halves, which XLA fuses with the work before it."""
    while len(terms) > 1:
        terms = jnp.add(*jnp.split(terms, 2))
    return terms[0]
