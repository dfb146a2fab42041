"""R's form of −2 log likelihood, which finds each pattern's factor of Σ_OO⁻¹ by Givens rotations."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from mvnjax.core.arrays import AnyArray, add_up, dot
from mvnjax.core.blocks import seat_runs
from mvnjax.core.gaussian import inverse_factor, unflatten
from mvnjax.core.kernels import take
from mvnjax.core.layout import Layout, padded_count
from mvnjax.core.patterns import Runs
from mvnjax.core.table import Table, compress

NEGLIGIBLE = 1e-6  # R sets an entry below this to zero without rotating
_LANES = 32
_ENTRIES_AT_ONCE = 2**16  # half a megabyte, which stays in the cache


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


def probes_at_once(data: Shuffled) -> int:
    _, p, depth, lanes = data.values.shape
    return max(1, _ENTRIES_AT_ONCE // (p * (p + depth) * lanes))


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
        kept = observed.sum(0)
        columns = _triangulate(columns, shuffle, kept)
        leading = index[:, None] < kept
        logdet = add_up(jnp.log(jnp.where(leading, jnp.abs(take(columns, (index, index))), 1)))
        squares = add_up(jnp.where(leading[:, None], columns[:, p:] ** 2, 0))
        return total + add_up(jnp.where(weights > 0, weights * (squares - 2 * logdet), 0))

    return lax.fori_loop(0, data.used, add_block, jnp.zeros(_LANES, theta.dtype)).sum()


@custom_vmap
def _triangulate(columns: Float[Array, "*probes p rows lanes"], shuffle: Array, kept: Array) -> Array:
    """Once the rows of the missing columns are cleared, the observed ones are triangular too."""
    return lax.fori_loop(0, len(shuffle) - kept.min(), partial(_clear_row, shuffle, kept), columns)


@_triangulate.def_vmap
def _triangulate_probes(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """Probes ride along as a leading axis. Left to `vmap`, each slice would become a slow gather."""
    assert batched == [True, False, False]
    return _triangulate(*arguments), True


def _clear_row(shuffle: Array, kept: Array, k: Array, columns: Float[Array, "*probes p rows lanes"]) -> Array:
    """Zero the k-th row from the bottom left of its diagonal, by rotating neighbouring columns in turn."""
    i, axis, signs = len(shuffle) - 1 - k, columns.ndim - 3, np.array([-1.0, 1.0])[:, None, None]

    def rotate(j: Array, columns: Array) -> Array:
        pair = lax.dynamic_slice_in_dim(columns, j, 2, axis, allow_negative_indices=False)
        left, right = jnp.split(lax.dynamic_slice_in_dim(pair, i, 1, axis + 1, allow_negative_indices=False), 2, axis)
        turn, shrink = (jnp.abs(left) >= NEGLIGIBLE) & (i >= kept), lax.rsqrt(left**2 + right**2)
        cos, sin = jnp.where(turn, right * shrink, 1), jnp.where(turn, left * shrink, 0)
        pair = cos * pair + signs * sin * jnp.flip(pair, axis)
        return lax.dynamic_update_slice_in_dim(columns, pair, j, axis, allow_negative_indices=False)

    # The row began on Δ's diagonal, and each earlier sweep has spread it one column to the left.
    return lax.fori_loop(jnp.where(i >= kept, shuffle[i] - k, i).min(), i, rotate, columns)
