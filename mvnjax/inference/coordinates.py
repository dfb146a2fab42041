"""From the whitened parameters of the information to means, covariances and correlations.

The parameters are each class's mean, then the lower triangle of Σ by rows, scaled so that complete data have
information n · I. The information therefore stays well conditioned however correlated the columns are, and a zero
eigenvalue means what it says. A matrix of `moves` has one change of all the parameters in each column.
"""

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import dot, lifted, outer, standard_deviations
from mvnjax.engines.packed import congruent, packed, picked
from mvnjax.engines.packing import packing
from mvnjax.engines.types import Array, Float, Number
from mvnjax.likelihood.whitened import basis_scale
from mvnjax.patterns.pattern_blocks import PatternBlocks


def class_scale(blocks: PatternBlocks, ridge: Number, size: int) -> Float[Array, "*B q"]:
    """Factors that give a small class's mean as much information as the other parameters: √(n / n_class)."""
    xp = engine_of(blocks.columns.center).xp
    weights = blocks.columns.class_weights
    of_means = xp.repeat((lifted(weights.sum(-1) + ridge) / weights) ** 0.5, blocks.p, -1)
    of_others = xp.ones((*weights.shape[:-1], size - of_means.shape[-1]), blocks.dtype)
    return xp.concatenate([of_means, of_others], -1)


def unwhiten(moves: Float[Array, "*B q k"], lower: Float[Array, "*B p p"]) -> Float[Array, "*B q k"]:
    """With Σ = LLᵀ, the whitened changes a of a mean and A of Σ are La and LALᵀ."""
    *problems, p, _ = lower.shape
    row, column, _ = packing(p)
    of_means, of_cov = moves[..., : -len(row), :], moves[..., -len(row) :, :]
    by_class = of_means.reshape(*problems, of_means.shape[-2] // p, p, moves.shape[-1])
    means = dot(lower[..., None, :, :] if problems else lower, by_class).reshape(of_means.shape)
    entry_scale = (basis_scale(p) * (1 + (row == column))).astype(moves.dtype)
    return engine_of(moves, lower).xp.concatenate([means, congruent(lower, of_cov * entry_scale[:, None])], -2)


def of_correlations(moves: Float[Array, "*B q k"], rho: Float[Array, "*B p p"]) -> Float[Array, "*B entries k"]:
    """dρ_ij = dΣ_ij − ρ_ij (dΣ_ii + dΣ_jj) / 2, from changes of μ and Σ in standard deviations."""
    row, column, place = packing(rho.shape[-1])
    covs = moves[..., -len(row) :, :]
    variances = np.diagonal(place)
    growth = picked(covs, variances[row], -2) + picked(covs, variances[column], -2)
    return covs - packed(rho)[..., None] / 2 * growth


def in_units(of_moments: Array, of_rho: Array, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Numbers in the order of the parameters and of `of_correlations`, shaped and scaled like μ, Σ and ρ."""
    row, _, place = packing(cov.shape[-1])
    sd = standard_deviations(cov)
    of_mean = of_moments[..., : -len(row)].reshape(mean.shape) * (sd if mean.ndim == sd.ndim else sd[..., None, :])
    return of_mean, picked(of_moments[..., -len(row) :], place, -1) * outer(sd), picked(of_rho, place, -1)
