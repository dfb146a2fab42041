"""R's form of −2 log likelihood, which finds each pattern's factor of Σ_OO⁻¹ by Givens rotations.

R moves each missing row of Δ to the bottom and clears it by rotating neighbouring columns, from left to
right. Such a chain of rotations follows from running sums along the row, so here it is applied at once.
The sines are kept apart, as squared scales of the columns, which spares every square root (Gentleman
1973). Columns stay in their places: a missing one ends with scale 0, where R shifts the later ones left.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from mvnjax.engines.arrays import dot
from mvnjax.engines.types import Array, Float
from mvnjax.engines.xla import add_up, row_of
from mvnjax.patterns.layout import padded_count
from mvnjax.patterns.runs import Runs
from mvnjax.patterns.stack import Slots
from mvnjax.patterns.table import Table, compress
from mvnjax.solvers.gaussian import inverse_factor, unflatten

NEGLIGIBLE = 1e-6  # R sets an entry below this to zero without rotating
_LANES = 8
_ENTRIES_AT_ONCE = 2**14  # of one array, so that a block's work stays in the cache
_SCALES_PER_LOG = 16  # a logarithm is slow, and the product of this many scales does not underflow


class Shuffled(NamedTuple):
    """Blocks of patterns side by side, widest first, each with a few rows in the data's own units."""

    values: Array  # (blocks, p, depth, lanes); less the center, 0 where missing
    weights: Array  # (blocks, depth, lanes)
    observed: Array  # (blocks, p, lanes)
    missing: Array  # (blocks, widest, lanes): the missing columns in order, then p
    used: Array  # (): the blocks that are not padding
    center: Array  # (p,)


def shuffle_patterns(table: Table, runs: Runs) -> Shuffled:
    table, runs = compress(table, runs)
    p = table.values.shape[1]
    m = runs.widths
    depth = min((1, 2, 4, 8, 16), key=lambda depth: -(-runs.sizes // depth) @ (m * (m + 6) + 2 * depth * (m + 1)))
    source, real, _, _ = Slots.of_runs(runs.widest_first(), depth, _LANES)
    center = np.nan_to_num(np.fmin.reduce(table.values) / 2 + np.fmax.reduce(table.values) / 2)
    values = (table.values - center)[source].transpose(0, 3, 1, 2)
    observed = ~np.isnan(values[:, :, 0])
    missing = np.sort(np.where(observed, p, np.arange(p, dtype=np.int32)[:, None]), axis=1)
    weights = real * (1.0 if table.weights is None else table.weights[source])
    padding = padded_count(len(source)) - len(source)
    blocks = (
        np.concatenate([part, np.zeros((padding, *part.shape[1:]), part.dtype)])
        for part in (np.nan_to_num(values), weights, observed, missing[:, : padded_count(max(8, int(m.max())))])
    )
    return Shuffled._make([*blocks, np.int32(len(source)), table.offset + center])


def probes_at_once(data: Shuffled) -> int:
    _, p, depth, lanes = data.values.shape
    return max(1, _ENTRIES_AT_ONCE // (p * depth * lanes))


def givens_objective(theta: Float[Array, " q"], data: Shuffled) -> Float[Array, ""]:
    """The sum over patterns of −2 n Σ log D_jj + Σ ‖Dᵀr‖², where Σ_OO⁻¹ = DDᵀ."""
    return _at_probes(theta[None], data)[0]


class _Chains(NamedTuple):
    """For each missing row, the rotations that clear it."""

    scaled_row: Float[Array, "*widest p probes 1 lanes"]
    gain: Float[Array, "*widest p probes 1 lanes"]  # the row's entry over its squared length before that

    def rotate(self, rows: Float[Array, "p probes depth lanes"], count: Array) -> Array:
        """Other rows, after the first `count` chains."""

        def apply(k: Array, rows: Array) -> Array:
            return rows - row_of(self.gain, k) * _running_sums(row_of(self.scaled_row, k) * rows)

        return lax.fori_loop(0, count, apply, rows)


@custom_vmap
def _at_probes(thetas: Float[Array, "probes q"], data: Shuffled) -> Float[Array, " probes"]:
    p = len(data.center)
    gaussian = jax.vmap(lambda theta: unflatten(theta, p))(thetas)
    delta = jax.vmap(inverse_factor)(gaussian.log_diagonal, gaussian.off_diagonal)
    log_diagonal = jnp.log(jnp.diagonal(delta, axis1=1, axis2=2))
    columns = delta.transpose(2, 0, 1)
    with_mean = jnp.concatenate([columns, columns * (data.center - gaussian.mean[:, 0])], axis=2)

    def add_block(block: Array, carry: tuple[Array, _Chains]) -> tuple[Array, _Chains]:
        values, weights, observed, missing = (row_of(jnp.asarray(part), block) for part in data[:4])
        present = jnp.broadcast_to(observed[:, None], values.shape).astype(float)
        widest = jnp.sum(missing[:, 0] < p)
        chains, scales = _clear_rows(columns, missing, widest, carry[1])
        # Rotating rᵀΔ along with Δ's rows leaves Dᵀr, and D_jj is Δ_jj times the sines of its column.
        images = chains.rotate(_combine(with_mean, jnp.concatenate([values, present])), widest)
        kept = jnp.where(observed[:, None, None], scales, 1)
        logdet = sum(jnp.log(kept[j : j + _SCALES_PER_LOG].prod(0)) for j in range(0, p, _SCALES_PER_LOG))
        terms = add_up(scales * images**2) - logdet - 2 * dot(log_diagonal, present[:, 0])[:, None]
        return carry[0] + jnp.where(weights > 0, weights * terms, 0), chains

    room = jnp.zeros((data.missing.shape[1], p, len(thetas), 1, _LANES))
    start = jnp.zeros((len(thetas), *data.weights.shape[1:])), _Chains(room, room)
    return lax.fori_loop(0, data.used, add_block, start)[0].sum((1, 2))


@_at_probes.def_vmap
def _at_more_probes(size: int, batched: list, thetas: Array, data: Shuffled) -> tuple[Array, bool]:
    """Probes share one axis. Left to `vmap`, each slice would become a slow gather."""
    return _at_probes(thetas.reshape(-1, thetas.shape[-1]), data).reshape(size, -1), True


def _clear_rows(columns: Array, missing: Array, count: Array, room: _Chains) -> tuple[_Chains, Array]:
    """The chains for a block's missing rows, written into `room`, and the columns' squared scales."""
    index = np.arange(len(columns))[:, None, None]

    def clear(k: Array, carry: tuple[_Chains, Array]) -> tuple[_Chains, Array]:
        chains, scales = carry
        column = row_of(missing, k)
        row = chains.rotate(_combine(columns, (index == column).astype(float)), k)
        before = _running_sums(scales * row * row)
        # A rotation that R skips leaves a zero on the diagonal, and so an infinite objective.
        turns = before >= NEGLIGIBLE**2
        sin_squared = jnp.where(turns, before / (before + scales * row * row), (index < column)[:, None])
        chain = _Chains(scales * row, jnp.where(turns, row / before, 0))
        store = partial(lax.dynamic_update_index_in_dim, index=k, axis=0, allow_negative_indices=False)
        return jax.tree.map(store, chains, chain), scales * sin_squared

    return lax.fori_loop(0, count, clear, (room, jnp.ones_like(room.gain[0])))


def _combine(columns: Float[Array, "p probes k"], shares: Float[Array, "k depth lanes"]) -> Array:
    """Combinations of a matrix's rows."""
    flat = dot(columns.reshape(-1, len(shares)), shares.reshape(len(shares), -1))
    return flat.reshape(*columns.shape[:2], *shares.shape[1:])


def _running_sums(terms: Array) -> Array:
    """For each column, the sum over those before it."""
    p = len(terms)
    return dot(np.tri(p, k=-1), terms.reshape(p, -1)).reshape(terms.shape)
