"""Small-matrix kernels in plain `jax.numpy`.

No traced one calls LAPACK: jaxlib 0.10.2 deadlocks on a program with several independent batched
LAPACK calls, and a user's `vmap` would batch every one.
"""

from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from mvnjax.core.arrays import AnyArray, dot, namespace

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: Array, index: AnyArray) -> Array:
    """`array[index]` without the bounds checks that keep XLA from vectorising it."""
    return array.at[index].get(**IN_BOUNDS)


def row_of(array: Array, j: Array) -> Array:
    """`array[j]` for a traced j from 0 up."""
    return lax.dynamic_index_in_dim(array, j, keepdims=False, allow_negative_indices=False)


def cholesky(cov: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The lower Cholesky factor L and its inverse; NaN if `cov` is not positive definite."""
    if namespace(cov) is not np:
        return _cholesky(cov)
    p, bordered = len(cov), _border(len(cov)).copy()
    bordered[:p, :p] = cov
    try:
        both = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:
        return cov * np.nan, cov * np.nan
    return both[:p, :p].copy(), both[p:, :p].T.copy()


@lru_cache(maxsize=2)
def _border(p: int) -> np.ndarray:
    """[[·, I], [I, huge]], whose Cholesky factor has L⁻ᵀ below L. One LAPACK call is quicker than two."""
    return np.kron([[0, 1], [1, 1e300]], np.eye(p))


@jax.custom_jvp
def _cholesky(cov: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """Elimination turns [Σ | I] into [Lᵀ | L⁻¹]."""
    p = len(cov)
    index = jnp.arange(p)[:, None]

    def eliminate(j: Array, both: Array) -> Array:
        row = row_of(both, j)
        row = row * lax.rsqrt(row_of(row, j))
        return jnp.where(index == j, row, both - jnp.where(index > j, row[:p, None], 0) * row)

    both = lax.fori_loop(0, p, eliminate, jnp.hstack([cov, jnp.eye(p, dtype=cov.dtype)]))
    return jnp.where(index >= index.T, both[:, :p].T, 0), both[:, p:]


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    lower, inverse = _cholesky(*primals)
    change = dot(dot(inverse, tangents[0]), inverse.T)
    change = change * (np.tri(len(lower)) - np.eye(len(lower)) / 2).astype(lower.dtype)
    return (lower, inverse), (dot(lower, change), -dot(change, inverse))


def invert_lower(lower: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """The inverse of a lower triangular matrix, by forward substitution."""
    identity = jnp.eye(len(lower), dtype=lower.dtype)

    def substitute(j: Array, inverse: Array) -> Array:
        return inverse.at[j].set((identity[j] - dot(lower[j], inverse)) / lower[j, j])

    return lax.fori_loop(0, len(lower), substitute, jnp.zeros_like(lower))


class Packing(NamedTuple):
    """Where the entries of a symmetric (size, size) matrix and of `depth` more rows are stored.

    The lower triangle comes first, by rows, and then the extra rows.
    """

    row: np.ndarray  # of each stored entry
    column: np.ndarray
    place: np.ndarray  # (size + depth, size): the position of each entry of the full matrix


@cache
def packing(size: int, depth: int = 0) -> Packing:
    row, column = (index.astype(np.int32) for index in np.tril_indices(size + depth, m=size))
    place = np.zeros((size + depth, size), np.int32)
    place[row, column] = np.arange(len(row))
    place[:size] = np.maximum(place[:size], place[:size].T)
    return Packing(row, column, place)


class Swept(NamedTuple):
    triangle: Float[Array, "entries lanes"]
    rows: Float[Array, "depth size lanes"]
    logdet: Float[Array, " lanes"]


@jax.custom_jvp
def sweep(
    triangle: Float[Array, "entries lanes"],
    rows: Float[Array, "depth size lanes"],
    pivots: Bool[Array, "size lanes"],
) -> Swept:
    """Sweep one packed symmetric matrix A per lane, bordered by rows r, on that lane's pivots.

    With 1 for the pivots and 2 for the rest, A becomes [[−A₁₁⁻¹, A₁₁⁻¹A₁₂], [·, A₂₂ − A₂₁A₁₁⁻¹A₁₂]]
    and r becomes [r₁A₁₁⁻¹, r₂ − r₁A₁₁⁻¹A₁₂]; `logdet` is log|A₁₁|. Lanes lie on the last axis, so
    each step is one vectorised rank-one update.
    """
    depth, size, lanes = rows.shape
    row, column, place = packing(size, depth)
    index = jnp.arange(size + depth)[:, None]

    # A float64 logarithm is not vectorised, so one is taken for all pivots if their product is safe.
    multiply = size <= 12 and triangle.dtype == np.float64

    # A step applies the previous pivot and then reads the next one, which lets XLA update in place.
    def step(j: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        packed, vector, scales = carry
        replaced = ((row == j - 1) | (column == j - 1))[:, None] & row_of(pivots, j - 1)
        packed = jnp.where(replaced, 0, packed) - take(vector, row) * take(vector, column)
        vector = take(packed, row_of(jnp.asarray(place.T), j))
        scale = jnp.where(row_of(pivots, j) & (j < size), lax.rsqrt(row_of(vector, j)), 0)
        counted = jnp.where(scale == 0, 1, scale)
        scales = scales * counted if multiply else scales + jnp.log(counted)
        return packed, jnp.where(index == j, -1, vector) * scale, scales

    packed = jnp.concatenate([triangle, rows.reshape(-1, lanes)])
    start = (packed, jnp.zeros((size + depth, lanes), packed.dtype), jnp.full(lanes, multiply, packed.dtype))
    packed, _, scales = lax.fori_loop(0, size + 1, step, start)
    logdet = -2 * (jnp.log(scales) if multiply else scales)
    return Swept(packed[: len(triangle)], packed[len(triangle) :].reshape(rows.shape), logdet)


@sweep.defjvp
def _sweep_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Swept, Swept]:
    """The swept matrix S moves by Tᵀ dA T, where T has the rows of −S at pivots and of I elsewhere."""
    swept, pivots = sweep(*primals), primals[2]
    size = len(pivots)
    row, column, place = packing(size)
    product = partial(jnp.einsum, "abk,bck->ack", precision="highest")
    transform = jnp.where(pivots[:, None], -take(swept.triangle, place), np.eye(size, dtype=bool)[..., None])
    half = product(take(tangents[0], place), transform)
    triangle = take(product(transform.swapaxes(0, 1), half), (row, column))
    rows = product(tangents[1], transform) - product(jnp.where(pivots, swept.rows, 0), half)
    logdet = jnp.where(pivots, take(half, (np.arange(size), np.arange(size))), 0).sum(0)
    return swept, Swept(triangle, rows, logdet)
