"""Inverting many symmetric matrices on XLA: small ones side by side, and large ones by LAPACK.

The dense form inverts a covariance on a row's observed cells. With P = Σ_OO⁻¹ padded with zeros and u = Pr, its
derivatives are in closed form, and invert nothing again:

    δP = −P δΣ P        δu = P (δr − δΣ u)        δ(rᵀu) = uᵀ(2 δr − δΣ u)        δ log|Σ_OO| = tr P δΣ

The filled row Σu moves by δΣ u + Σ δu, and the conditional covariance by Eᵀ δΣ E, where E = I − PΣ.
"""

import operator
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from mvnjax.engines.interface import Dense, Inverted
from mvnjax.engines.modes import numpy_rules, varying
from mvnjax.engines.packing import SAFE_PRODUCT, packing
from mvnjax.engines.preferences import each_matrix, preferences, singly_on_a_cpu
from mvnjax.engines.types import Array, Bool, Float

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_SHORT_SUM = 24
_dot = partial(jnp.matmul, precision="highest")


def take(array: Array, index: Array | tuple[Array, ...]) -> Array:
    return jnp.asarray(array).at[index].get(**IN_BOUNDS)  # bounds checks keep XLA from vectorising


def add_up(array: Array) -> Array:
    """A short sum is written out, so that XLA fuses it with the work around it."""
    return reduce(operator.add, lax.split(array, [1] * len(array)))[0] if len(array) <= _SHORT_SUM else array.sum(0)


def row_of(array: Array, j: Any) -> Array:
    return lax.dynamic_index_in_dim(array, jnp.asarray(j), keepdims=False, allow_negative_indices=False)


def _factor(cov: Any) -> Array:
    return lax.linalg.cholesky(cov, symmetrize_input=False)


def factor_and_inverse(cov: Array) -> tuple[Array, Array]:
    identity = varying(jnp.eye(len(cov), dtype=cov.dtype), cov)
    lower = _factor(cov)
    return lower, lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def _inverse_and_logdet(matrix: Array) -> tuple[Array, Array]:
    """Of any square matrix with a positive determinant."""
    factors, _, order = lax.linalg.lu(matrix)
    solve = partial(lax.linalg.triangular_solve, factors, left_side=True)
    half = solve(take(jnp.eye(len(matrix), dtype=matrix.dtype), order), lower=True, unit_diagonal=True)
    return solve(half, lower=False), jnp.log(abs(jnp.diagonal(factors))).sum()


inverse_by_lapack = jax.jit(singly_on_a_cpu(_inverse_and_logdet))
lapack_cholesky = jax.jit(singly_on_a_cpu(_factor))
by_lapack = jax.jit(singly_on_a_cpu(factor_and_inverse))


def in_lanes(
    triangle: Float[Array, "entries lanes"],
    rows: Float[Array, "depth size lanes"],
    pivots: Bool[Array, "size #lanes"],
    reach: Array | int,
    is_standardised: bool = True,
) -> Inverted:
    """The sweep operator on each lane's packed A, bordered by rows r. No lane has a pivot from column `reach` on.

    With 1 for the pivots and 2 for the rest, it gives A₁₁⁻¹, minus the Schur complement A₂₂ − A₂₁A₁₁⁻¹A₁₂, r₁A₁₁⁻¹
    and r₂ − r₁A₁₁⁻¹A₁₂. Each step is one vectorised rank-one update.
    """
    depth, size, lanes = rows.shape
    row, column, place = packing(size, depth)
    index = np.arange(size + depth, dtype=np.int32)[:, None]
    multiplies = is_standardised and size <= SAFE_PRODUCT and triangle.dtype == np.float64

    # A step applies the previous pivot and then reads the next one, which lets XLA update in place.
    # So the first step has none to apply, and the last none to read.
    def step(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        packed, vector, scales = carry
        previous = jnp.maximum(j - 1, 0)
        current = jnp.minimum(j, size - 1)
        replaced = ((row == j - 1) | (column == j - 1))[:, None] & row_of(pivots, previous)
        packed = jnp.where(replaced, 0, packed) - take(vector, row) * take(vector, column)
        vector = take(packed, row_of(place.T, current))
        active = row_of(pivots, current) & (j < size)
        scale = 1 / jnp.sqrt(jnp.where(active, row_of(vector, current), 1))
        scales = scales * scale if multiplies else scales + jnp.log(scale)
        return packed, jnp.where(index == j, -1, vector) * jnp.where(active, scale, 0), scales

    packed = jnp.concatenate([triangle, rows.reshape(depth * size, lanes)])
    start = packed, jnp.zeros((size + depth, lanes), packed.dtype), jnp.full(lanes, multiplies, packed.dtype)
    steps = np.int32(reach + 1) if isinstance(reach, int) else reach + 1
    packed, _, scales = lax.fori_loop(np.int32(0), steps, step, varying(start, pivots))
    logdet = -2 * (jnp.log(scales) if multiplies else scales)
    return Inverted(-packed[: len(triangle)], packed[len(triangle) :].reshape(rows.shape), logdet)


def solve_observed(
    covs: Float[Array, "B p p"],
    rows: Float[Array, "n depth p"],
    observed: Bool[Array, "n p"],
    weights: Float[Array, " n"] | None = None,
) -> Dense:
    return _solve_observed(*varying((covs, rows, observed, weights)))


@jax.custom_jvp
@numpy_rules()
def _solve_observed(covs: Array, rows: Array, observed: Array, weights: Array | None) -> Dense:
    work = _dense_in_lanes if covs.shape[-1] <= preferences().most_in_lanes else _dense_by_lapack
    return work(covs, rows, observed, weights)


@partial(_solve_observed.defjvp, symbolic_zeros=True)
@numpy_rules()
def _solve_observed_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Dense, Dense]:
    found = solve_observed(*primals)
    precision = found.precision
    solved = found.solved
    covs, _, observed, weights = primals
    n, _, p = solved.shape
    by_cov, by_rows, _, by_weights = (None if isinstance(part, SymbolicZero) else part for part in tangents)
    by_rows = jnp.zeros_like(solved) if by_rows is None else by_rows
    change = jax.tree.map(jnp.zeros_like, found)
    moved: Any = 0
    if by_cov is not None:
        moved = _times(solved, by_cov)
        if by_cov.shape[0] == 1:
            by_logdet = _dot(precision.reshape(n, p * p), by_cov.ravel())
            half = _dot(precision.reshape(n * p, p), by_cov[0]).reshape(precision.shape)
        else:
            by_logdet = (precision * by_cov).sum((1, 2))
            half = _dot(precision, by_cov)
        by_diagonal = -(half * precision).sum(2)
        change = change._replace(precision=-_dot(half, precision), logdet=by_logdet, diagonal=by_diagonal)
    if weights is not None and not (by_cov is None and by_weights is None):
        errors = (jnp.eye(p, dtype=solved.dtype) - _dot(precision, covs[0])) * ~observed[:, None]
        by_unknown: Any = 0 if by_cov is None else _sum_of_products(errors, weights, by_cov[0])
        if by_weights is not None:
            by_unknown += _dot(by_weights, _dot(errors.mT, _dot(covs[0], errors)).reshape(n, p * p)).reshape(p, p)
        change = change._replace(unknown=by_unknown[None])
    by_distance = (solved * (2 * by_rows - moved)).sum(-1)
    by_solved = _times(by_rows - moved, precision)
    return found, change._replace(solved=by_solved, expected=moved + _times(by_solved, covs), distance=by_distance)


def conditional_covs(covs: Float[Array, "B p p"], observed: Bool[Array, "n p"]) -> Float[Array, "n p p"]:
    return _conditional_covs(*varying((covs, observed)))


@jax.custom_jvp
@numpy_rules()
def _conditional_covs(covs: Array, observed: Array) -> Array:
    n, p = observed.shape
    if p <= preferences().most_in_lanes:
        swept = in_lanes(_triangles(covs, n), jnp.zeros((0, p, n), covs.dtype), observed.T, p, is_standardised=False)
        whole = -take(swept.triangle, packing(p).place).transpose(2, 0, 1)
        return jnp.where(observed[:, None] | observed[..., None], 0, whole)

    def one(observed: Array, own: Array | None) -> Array:
        cov = covs[0] if own is None else own
        return _complement(cov, observed, lapack_cholesky(_observed_part(cov, observed)))

    return each_matrix(one, observed, None if covs.shape[0] == 1 else covs)


@_conditional_covs.defjvp
@numpy_rules()
def _conditional_covs_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    covs, observed = primals
    n, p = observed.shape
    precision = solve_observed(covs, jnp.zeros((n, 0, p), covs.dtype), observed).precision
    errors = (jnp.eye(p, dtype=covs.dtype) - _dot(precision, covs)) * ~observed[:, None]
    return conditional_covs(covs, observed), _dot(errors.mT, _dot(tangents[0], errors))


def _triangles(covs: Array, n: int) -> Float[Array, "entries n"]:
    p = covs.shape[-1]
    row, column, _ = packing(p)
    return jnp.broadcast_to(take(covs.reshape(-1, p * p).T, row * p + column), (len(row), n))


def _observed_part(cov: Array, observed: Array) -> Array:
    return jnp.where(observed[:, None] & observed, cov, jnp.eye(len(cov), dtype=cov.dtype))


def _complement(cov: Array, observed: Array, lower: Array) -> Array:
    """Σ_MM − BᵀB, with B = L_OO⁻¹ Σ_OM by substitution."""
    across = jnp.where(observed[:, None] & ~observed, cov, 0)
    known = singly_on_a_cpu(lambda both: lax.linalg.triangular_solve(*both, left_side=True, lower=True))(
        (lower, across)
    )
    return jnp.where(observed[:, None] | observed, 0, cov - _dot(known.T, known))


def _sum_of_products(errors: Array, weights: Array, move: Array) -> Float[Array, "p p"]:
    """Σ w EᵀBE, as two large products."""
    n, p, _ = errors.shape
    half = _dot(errors.mT.reshape(n * p, p), move).reshape(n, p, p)
    return jnp.einsum("nij,njk->ik", half, errors * weights[:, None, None], precision="highest")


def _times(rows: Float[Array, "n depth p"], matrices: Float[Array, "#n p p"]) -> Float[Array, "n depth p"]:
    """A single row's product with its own matrix is a sum, which XLA fuses with the work around it."""
    n, depth, p = rows.shape
    if len(matrices) == 1:
        return _dot(rows.reshape(n * depth, p), matrices[0]).reshape(rows.shape)
    return (rows.mT * matrices).sum(1)[:, None] if rows.shape[1] == 1 else _dot(rows, matrices)


def _dense_in_lanes(covs: Array, rows: Array, observed: Array, weights: Array | None) -> Dense:
    n, p = observed.shape
    row, column, place = packing(p)
    rows = rows.transpose(1, 2, 0)
    found = in_lanes(_triangles(covs, n), rows, observed.T, p, is_standardised=weights is not None)
    seen = take(observed.T, row), take(observed.T, column)
    precision = take(jnp.where(seen[0] & seen[1], found.triangle, 0), place).transpose(2, 0, 1)
    unknown = None
    if weights is not None:
        unknown = take(_dot(jnp.where(seen[0] | seen[1], 0, -found.triangle), weights), place)[None]
    distance = add_up((rows * found.rows).swapaxes(0, 1))
    solved = jnp.where(observed.T, found.rows, 0).transpose(2, 0, 1)
    # The product Σu would lose the digits that the sweep keeps.
    expected = jnp.where(observed.T, rows, -found.rows).transpose(2, 0, 1)
    return Dense(precision, solved, expected, distance.T, found.logdet, unknown, precision.diagonal(0, 1, 2))


def _dense_by_lapack(covs: Array, rows: Array, observed: Array, weights: Array | None) -> Dense:
    n, p = observed.shape

    def one(rows: Array, observed: Array, own: Array | None) -> tuple[Any, ...]:
        cov = covs[0] if own is None else own
        lower, whiten = by_lapack(_observed_part(cov, observed))
        whiten = whiten * observed
        unknown = None if weights is None else _complement(cov, observed, lower)
        logdet = 2 * jnp.log(jnp.diagonal(lower)).sum()
        solved = _dot(_dot(rows, whiten.T), whiten)
        expected = _dot(solved, cov)
        expected += _dot(_dot(_dot(rows - expected, whiten.T), whiten), cov)  # refined, it is as near as substitution
        return _dot(whiten.T, whiten), solved, expected, logdet, unknown, (whiten**2).sum(0)

    own = None if covs.shape[0] == 1 else covs
    precision, solved, expected, logdet, unknown, diagonal = each_matrix(one, rows, observed, own)
    unknown = None if weights is None else _dot(weights, unknown.reshape(n, p * p)).reshape(1, p, p)
    return Dense(precision, solved, expected, (rows * solved).sum(-1), logdet, unknown, diagonal)
