"""R's form of −2 log likelihood, which finds each pattern's factor of Σ_OO⁻¹ by Givens rotations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mvnjax.core.arrays import AnyArray, dot
from mvnjax.core.blocks import seat_runs
from mvnjax.core.gaussian import inverse_factor, unflatten
from mvnjax.core.kernels import take
from mvnjax.core.layout import Layout, padded_count
from mvnjax.core.patterns import Runs
from mvnjax.core.table import Table, compress

NEGLIGIBLE = 1e-6  # R sets an entry below this to zero without rotating
_LANES = 32


class Shuffled(NamedTuple):
    """Blocks of patterns side by side, widest first, each with a few rows in the data's own units."""

    values: AnyArray  # (blocks, p, depth, lanes); less the offset, 0 where missing
    weights: AnyArray  # (blocks, depth, lanes)
    observed: AnyArray  # (blocks, p, lanes)
    shuffle: AnyArray  # (blocks, p, lanes): the observed columns in order, then the missing ones reversed
    used: AnyArray  # (): the blocks that are not padding
    offset: AnyArray  # (p,)


def shuffle_patterns(table: Table, runs: Runs) -> Shuffled:
    table, runs = compress(table, runs)
    p = table.values.shape[1]
    depth = min((1, 2, 4, 8, 16), key=lambda depth: (-(-runs.sizes // depth)).sum() * (p + depth))
    source, real = seat_runs(runs, Layout((), depth, _LANES))
    values = table.values[source].transpose(0, 3, 1, 2)
    observed, column = ~np.isnan(values[:, :, 0]), np.arange(p)[:, None]
    shuffle = np.argsort(np.where(observed, column, 2 * p - column), axis=1).astype(np.int32)
    weights = real * (1.0 if table.weights is None else table.weights[source])
    padding = padded_count(len(source)) - len(source)
    blocks = (
        np.concatenate([part, np.zeros((padding, *part.shape[1:]), part.dtype)])
        for part in (np.nan_to_num(values), weights, observed, shuffle)
    )
    return Shuffled(*blocks, np.int32(len(source)), table.offset + np.zeros(p))  # type: ignore[call-arg]


def floats_per_probe(data: Shuffled) -> int:
    _, p, depth, lanes = data.values.shape
    return 4 * p * (p + depth) * lanes


def givens_objective(theta: Float[Array, " q"], data: Shuffled) -> Float[Array, ""]:
    """The sum over patterns of −2 n Σ log D_jj + Σ ‖Dᵀr‖², where Σ_OO⁻¹ = DDᵀ."""
    p = len(data.offset)
    gaussian = unflatten(theta, p)
    delta = inverse_factor(gaussian.log_diagonal, gaussian.off_diagonal)
    mean, index = (gaussian.mean[0] - data.offset)[:, None, None], np.arange(p)

    def add_block(block: Array, total: Array) -> Array:
        values, weights, observed, shuffle = (part[block] for part in map(jnp.asarray, data[:4]))
        residual = jnp.where(observed[:, None], values - mean, 0)
        # Rotating rᵀΔ along with Δ's rows leaves Dᵀr in its leading entries.
        images = dot(delta.T, residual.reshape(p, -1)).reshape(residual.shape)
        columns = jnp.concatenate([take(delta.ravel(), shuffle * p + index[:, None, None]), images], axis=1)
        # Once the rows of the missing columns are cleared, the observed ones are already triangular.
        kept = observed.sum(0)
        columns = lax.fori_loop(0, p - kept.min(), lambda k, at: _clear_row(at, p - 1 - k, kept), columns)
        leading = index[:, None] < kept
        logdet = jnp.log(jnp.where(leading, jnp.abs(take(columns, (index, index))), 1)).sum(0)
        squares = jnp.where(leading[:, None], columns[:, p:] ** 2, 0).sum(0)
        return total + jnp.where(weights > 0, weights * (squares - 2 * logdet), 0).sum()

    return lax.fori_loop(0, data.used, add_block, jnp.zeros((), theta.dtype))


def _clear_row(columns: Float[Array, "p rows lanes"], i: Array, kept: Array) -> Array:
    """Zero row i left of the diagonal, from left to right, by rotating neighbouring columns."""

    def rotate(j: Array, columns: Array) -> Array:
        pair = lax.dynamic_slice_in_dim(columns, j, 2, allow_negative_indices=False)
        left, right = lax.dynamic_index_in_dim(pair, i, 1, allow_negative_indices=False)
        turn = (jnp.abs(left) >= NEGLIGIBLE) & (i >= kept)
        radius = jnp.sqrt(left**2 + right**2)
        cos, sin = jnp.where(turn, right / radius, 1), jnp.where(turn, left / radius, 0)
        pair = jnp.stack([cos * pair[0] - sin * pair[1], sin * pair[0] + cos * pair[1]])
        return lax.dynamic_update_slice_in_dim(columns, pair, j, 0, allow_negative_indices=False)

    return lax.fori_loop(0, i, rotate, columns)
