"""Information matrices, in whitened coordinates.

There each pattern has a projector Π = I − L⁻¹ Cov[y | observed] L⁻ᵀ and each row a vector
u = L⁻¹ E[y − μ | observed]. The parameters are each class's mean, then the lower triangle of Σ by
rows, scaled so that complete data have information n · I. The matrices therefore stay well
conditioned however correlated the columns are, and a zero eigenvalue means what it says.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mvnjax.core.arrays import dot, one_hot
from mvnjax.core.blocks import Block, PatternBlocks
from mvnjax.core.conditioning import Normal, condition_with_covariances
from mvnjax.core.kernels import packing, take
from mvnjax.core.likelihood import standardised_normal, sum_blocks
from mvnjax.core.problem import Problem


def basis_scale(p: int) -> np.ndarray:
    """The parameter of the entry (i, j) moves the whitened Σ by this times e_i e_jᵀ + e_j e_iᵀ."""
    row, column, _ = packing(p)
    return np.where(row == column, 0.5**0.5, 1.0)


def _whitened(normal: Normal, block: Block) -> tuple[Array, Array, Array]:
    """u as (p, depth, lanes), the packed Π as (entries, lanes), and the (G, depth, lanes) classes."""
    p = len(normal.cov)
    row, column, place = packing(p)
    residual, cov = condition_with_covariances(normal, block)
    whiten = partial(jnp.tensordot, normal.whiten, axes=1, precision="highest")
    projector = (row == column)[:, None] - take(whiten(whiten(take(cov, place)).swapaxes(0, 1)), (row, column))
    membership = one_hot(block.classes.ravel(), len(normal.mean)).reshape(-1, *block.classes.shape)
    return whiten(residual), projector, membership


@partial(jax.jit, static_argnames="expected")
def information(problem: Problem, mean: Array, cov: Array, expected: bool) -> Float[Array, "q q"]:
    """The Hessian of minus the penalised log likelihood, or its expectation under MCAR."""
    blocks, normal = problem.blocks, standardised_normal(mean, cov, problem.blocks)
    p, n_classes = blocks.p, len(normal.mean)
    row, column, place = packing(p)

    # Every second derivative is a sum over patterns of an entry of Π times something, so one matrix
    # product per block collects them all.
    def term(normal: Normal, block: Block) -> Array:
        u, projector, membership = _whitened(normal, block)
        weights = membership * block.weights
        counts, sums = weights.sum(1), (weights[:, None] * u).sum(2).reshape(n_classes * p, -1)
        half = counts.sum(0) * projector / 2
        curvature = half if expected else (block.weights * take(u, row) * take(u, column)).sum(1) - half
        return dot(projector, jnp.concatenate([counts, 0 * sums if expected else sums, curvature]).T)

    like = jax.ShapeDtypeStruct((len(row), n_classes * (p + 1) + len(row)), blocks.dtype)
    counts, sums, curvature = jnp.split(sum_blocks(term, normal, like, blocks), [n_classes, n_classes * (p + 1)], 1)
    identity = (row == column).astype(float)
    prior = dot(normal.whiten * blocks.columns.variances, normal.whiten.T)[row, column]
    curvature += problem.ridge * jnp.outer(identity, identity / 2 if expected else prior - identity / 2)

    scale, classes = basis_scale(p), np.eye(n_classes)
    means = jnp.einsum("abg,gh->gahb", counts[place], classes, precision="highest").reshape(n_classes * p, -1)
    sums = sums.reshape(-1, n_classes, p)[place].transpose(2, 0, 1, 3)
    cross = ((sums[:, :, row, column] + sums[:, :, column, row]) * scale).reshape(n_classes * p, -1)
    at, orders = jnp.asarray(place), ((row, column), (column, row))
    covs = sum(curvature[at[i][:, k], at[j][:, m]] for i, j in orders for k, m in orders)
    return jnp.block([[means, cross], [cross.T, covs * scale * jnp.asarray(scale)[:, None]]])


@jax.jit
def score_products(blocks: PatternBlocks, mean: Array, cov: Array) -> Float[Array, "q q"]:
    """The weighted sum of the outer products of the rows' scores. The blocks must hold every row."""
    normal = standardised_normal(mean, cov, blocks)
    row, column, _ = packing(blocks.p)
    size = normal.mean.size + len(row)

    def term(normal: Normal, block: Block) -> Array:
        u, projector, membership = _whitened(normal, block)
        by_mean = (membership[:, None] * u).reshape(-1, *u.shape[1:])
        by_cov = (take(u, row) * take(u, column) - projector[:, None]) * basis_scale(blocks.p)[:, None, None]
        scores = jnp.concatenate([by_mean, by_cov]).reshape(size, -1)
        return dot(scores * block.weights.ravel(), scores.T)

    return sum_blocks(term, normal, jax.ShapeDtypeStruct((size, size), blocks.dtype), blocks)
