"""A given normal distribution at rows with missing cells: densities, expectations, draws and classes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvnjax.engines import xla_engine
from mvnjax.engines.arrays import on_host
from mvnjax.engines.types import Array, ArrayLike, Float
from mvnjax.errors import ValidationError
from mvnjax.functional.prepare import as_table, check_moments, make_blocks, placement_of
from mvnjax.inference.classes import log_probabilities
from mvnjax.likelihood.normal import standardised_normal
from mvnjax.likelihood.rows import Conditioner
from mvnjax.likelihood.sums import expected_sums
from mvnjax.patterns.prepared import PatternBlocks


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
    normal = standardised_normal(mean, cov, blocks.columns)
    value = expected_sums(normal, blocks.stack).deviance + 2 * blocks.columns.log_jacobian()
    return jnp.where(blocks.columns.valid & jnp.isfinite(normal.logdet), value, jnp.nan)


def conditional_mean(mean: ArrayLike, cov: ArrayLike, x: ArrayLike) -> Float[Array, "n p"]:
    """`x` with each missing cell replaced by its expectation given the row's observed cells.

    Observed cells are returned as they are, and a row with no value gets the mean.

    Args:
        mean: (p,).
        cov: (p, p), positive definite.
        x: An (n, p) array with NaN for missing cells.
    """
    conditioner, values = _conditioner(x)
    mean, cov = _as_arrays(conditioner, mean, cov)
    _check_shapes(mean.shape, cov.shape, values.shape[1])
    return jnp.asarray(conditioner.terms(mean, cov, values).filled)


def class_log_probabilities(mean: ArrayLike, cov: ArrayLike, priors: ArrayLike, x: ArrayLike) -> Float[Array, "n G"]:
    """The log probability of each class for each row, given the row's observed cells.

    A row with no value gets the priors. Safe under `jit`, `vmap` and `grad`.

    Args:
        mean: (G, p).
        cov: Positive definite: (p, p) for the linear rule, or (G, p, p) for the quadratic one.
        priors: (G,) shares of the classes.
        x: An (n, p) array with NaN for missing cells.
    """
    conditioner, values = _conditioner(x)
    means, covs, shares = _as_arrays(conditioner, mean, cov, priors)
    square = means.shape[-1:] * 2
    if means.ndim != 2 or covs.shape not in (square, means.shape[:1] + square) or shares.shape != means.shape[:1]:
        raise ValidationError(
            "Need a (G, p) mean, a (p, p) or (G, p, p) cov and (G,) priors, "
            f"but got {means.shape}, {covs.shape} and {shares.shape}."
        )
    _check_shapes(means.shape[1:], square, values.shape[1])
    return jnp.asarray(log_probabilities(conditioner, means, covs, shares, values))


def _conditioner(x: Any) -> tuple[Conditioner, Array]:
    table, observed, dtype = as_table(x)
    return Conditioner(xla_engine(), observed, placement_of(observed), dtype), table.values


def _as_arrays(conditioner: Conditioner, *arrays: Any) -> list[Array]:
    return [(np if on_host(*jax.tree.leaves(array)) else jnp).asarray(array, conditioner.dtype) for array in arrays]


def _check_shapes(mean: tuple[int, ...], cov: tuple[int, ...], p: int) -> None:
    if mean != (p,) or cov != (p, p):
        raise ValidationError(
            f"These data need a mean of shape {(p,)} and a covariance of shape {(p, p)}, but got {mean} and {cov}."
        )
