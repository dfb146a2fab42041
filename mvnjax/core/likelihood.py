"""The likelihood pass: −2 log likelihood and the expected sums, which give EM and the gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from mvnjax.core.arrays import TINY, dot, one_hot, symmetric
from mvnjax.core.blocks import EMPTY, Block, PatternBlocks
from mvnjax.core.conditioning import Normal, condition, factor
from mvnjax.core.kernels import packing, take
from mvnjax.core.prepare import make_blocks
from mvnjax.core.sharding import summed_over
from mvnjax.errors import ValidationError

Total = TypeVar("Total")


class Sums(NamedTuple):
    """Weighted sums over the rows, with r = y − μ and expectations given the observed cells."""

    deviance: Float[Array, ""]  # −2 log likelihood, without the 2π term
    residual: Float[Array, "G p"]  # E[r], by class
    scatter: Float[Array, "p p"]  # E[rrᵀ]


def sum_blocks(term: Callable[[Any, Block], Total], shared: Any, like: Any, blocks: PatternBlocks) -> Total:
    """Add `term(shared, block)` over the blocks, one at a time, also when differentiated.

    `like` has the shapes of a term.
    """

    def local_sum(shared: Any, stack: Block) -> Total:
        zero = jax.tree.map(lambda array: jnp.zeros(array.shape, blocks.dtype), like)

        @jax.checkpoint
        def guarded(block: Block) -> Total:
            return lax.cond(block.kernel == EMPTY, lambda: zero, lambda: term(shared, block))

        if len(stack.kernel) == 1:
            return term(shared, jax.tree.map(lambda array: array[0], stack))
        return lax.scan(lambda total, block: (jax.tree.map(jnp.add, total, guarded(block)), None), zero, stack)[0]

    return (local_sum if blocks.mesh is None else summed_over(blocks.mesh, local_sum))(shared, blocks.stack)


def expected_sums(normal: Normal, blocks: PatternBlocks) -> Sums:
    """One pass over the data, on the standardised scale."""

    def term(normal: Normal, block: Block) -> Sums:
        given = condition(normal, block, blocks.layout.widths)
        residual, weights = given.residual.reshape(blocks.p, -1), block.weights.ravel()
        membership = one_hot(block.classes.ravel(), len(normal.mean)) * weights
        deviances = (given.logdet + given.distance).reshape(1, -1)
        if blocks.p <= TINY:  # one product with the weights is quicker than so small a matrix product
            row, column, place = packing(blocks.p)
            sums = dot(jnp.concatenate([take(residual, row) * take(residual, column), deviances]), weights)
            deviance, scatter = sums[-1], take(sums, place)
        else:
            deviance, scatter = dot(deviances, weights)[0], dot(residual * weights, residual.T)
        return Sums(deviance, dot(residual, membership.T).T, scatter + given.cov_sum)

    sums = sum_blocks(term, normal, Sums(normal.logdet, normal.mean, normal.cov), blocks)
    return sums._replace(scatter=symmetric(sums.scatter))


def check_moments(mean: Any, cov: Any, blocks: PatternBlocks) -> tuple[Array, Array]:
    """A mean and covariance as arrays, once their shapes are known to fit the data."""
    mean, cov = (value if hasattr(value, "shape") else jnp.asarray(value) for value in (mean, cov))
    shape = blocks.columns.means.shape if blocks.grouped else (blocks.p,)
    if mean.shape != shape or cov.shape != (blocks.p, blocks.p):
        raise ValidationError(
            f"These data need a mean of shape {shape} and a covariance of shape {(blocks.p, blocks.p)}, "
            f"but got {mean.shape} and {cov.shape}."
        )
    return mean, cov


def standardised_normal(mean: Array, cov: Array, blocks: PatternBlocks) -> Normal:
    """A caller's mean and covariance on the scale of the blocks."""
    mean, cov = blocks.columns.standardise(mean, (cov + cov.T) / 2)
    return factor(mean.astype(blocks.dtype), cov.astype(blocks.dtype))


def neg2_loglik(mean: ArrayLike, cov: ArrayLike, x: ArrayLike | PatternBlocks) -> Float[Array, ""]:
    """−2 log likelihood of the observed cells, without the 2π term.

    The sum over rows of log|Σ_OO| + r_Oᵀ Σ_OO⁻¹ r_O. It is differentiable in `mean`, `cov` and `x`,
    and NaN if `cov` is not positive definite or a cell is infinite.

    Args:
        mean: (p,), or (G, p) for blocks with groups.
        cov: (p, p).
        x: An (n, p) array with NaN for missing cells, or blocks from `prepare`.
    """
    blocks = x if isinstance(x, PatternBlocks) else make_blocks(x)
    return _neg2_loglik(*check_moments(mean, cov, blocks), blocks)


@jax.jit
def _neg2_loglik(mean: Array, cov: Array, blocks: PatternBlocks) -> Array:
    normal = standardised_normal(mean, cov, blocks)
    value = expected_sums(normal, blocks).deviance + 2 * blocks.columns.log_jacobian()
    return jnp.where(blocks.columns.valid & jnp.isfinite(normal.logdet), value, jnp.nan)
