"""From the whitened parameters of the information to means, covariances and correlations.

The parameters are each class's mean, then the lower triangle of Σ by rows, scaled so that complete data have
information n · I. The information therefore stays well conditioned however correlated the columns are, and a zero
eigenvalue means what it says. A matrix of `moves` has one change of all the parameters in each column.
"""

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import dot, standard_deviations
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float, Number
from mvnjax.likelihood.whitened import basis_scale
from mvnjax.patterns.pattern_blocks import PatternBlocks


def class_scale(blocks: PatternBlocks, ridge: Number) -> Float[Array, " q"]:
    """Factors that give a small class's mean as much information as the other parameters: √(n / n_class)."""
    xp = engine_of(blocks.columns.center).xp
    weights = blocks.columns.class_weights
    of_classes = ((weights.sum() + ridge) / weights) ** 0.5
    of_cov = xp.ones(blocks.p * (blocks.p + 1) // 2, blocks.dtype)
    return xp.concatenate([xp.repeat(of_classes, blocks.p), of_cov])


def unwhiten(moves: Float[Array, "q k"], lower: Float[Array, "p p"]) -> Float[Array, "q k"]:
    """With Σ = LLᵀ, the whitened changes a of a mean and A of Σ are La and LALᵀ."""
    xp = engine_of(moves, lower).xp
    p = len(lower)
    row, column, place = packing(p)
    whitened_means = moves[: -len(row)]
    by_class = whitened_means.reshape(len(whitened_means) // p, p, moves.shape[1])
    means = dot(lower, by_class).reshape(whitened_means.shape)

    entry_scale = (basis_scale(p) * (1 + (row == column))).astype(moves.dtype)
    whitened_covs = (moves[-len(row) :] * entry_scale[:, None])[place]
    one_side = dot(lower, whitened_covs)
    covs = dot(lower, one_side.swapaxes(0, 1))
    return xp.concatenate([means, covs[row, column]])


def with_correlations(moves: Float[Array, "q k"], rho: Float[Array, "p p"]) -> Float[Array, "q+entries k"]:
    """Changes of μ and Σ in standard deviations, and below them dρ_ij = dΣ_ij − ρ_ij (dΣ_ii + dΣ_jj) / 2."""
    row, column, place = packing(len(rho))
    covs = moves[-len(row) :]
    variances = covs[np.diagonal(place)]
    correlations = covs - rho[row, column, None] * (variances[row] + variances[column]) / 2
    return engine_of(moves, rho).xp.concatenate([moves, correlations])


def in_units(errors: Array, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Numbers in the order of `with_correlations`, shaped and scaled like μ, Σ and the correlations."""
    row, _, place = packing(len(cov))
    sd = standard_deviations(cov)
    of_mean, of_cov, of_rho = engine_of(errors).xp.split(errors, [mean.size, mean.size + len(row)])
    return of_mean.reshape(mean.shape) * sd, of_cov[place] * (sd[:, None] * sd), of_rho[place]
