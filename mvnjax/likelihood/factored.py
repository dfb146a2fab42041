"""A normal distribution, factored once for a whole pass."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import choose, constant, diagonal, diagonal_matrix
from mvnjax.engines.precision import precision_of
from mvnjax.engines.types import Array, Float, Truth
from mvnjax.patterns.columns import Columns


class Normal(NamedTuple):
    mean: Float[Array, "*B G p"]  # one for each class
    cov: Float[Array, "*B p p"]
    lower: Float[Array, "*B p p"]  # L, with Σ = LLᵀ
    whiten: Float[Array, "*B p p"]  # L⁻¹
    precision: Float[Array, "*B p p"]  # Ω
    logdet: Float[Array, "*B"]
    inflation: Float[Array, "*B"]  # the largest variance inflation factor, Σ_jj Ω_jj

    def is_nearly_singular(self) -> Truth:
        """Whether only the dense form keeps enough digits. The other kernels start from an inverse."""
        return is_thin(self.inflation)


def is_thin(inflation: Array) -> Truth:
    """Whether a matrix's explicit inverse has lost more than two fifths of the digits."""
    return inflation > precision_of(inflation.dtype).thin


def factor(mean: Float[Array, "*B G p"], cov: Float[Array, "*B p p"]) -> Normal:
    engine = engine_of(cov)
    lower, whiten = engine.cholesky(cov)
    precision = engine.dot(whiten.mT, whiten)
    logdet = 2 * engine.xp.log(diagonal(lower)).sum(-1)
    return Normal(mean, cov, lower, whiten, precision, logdet, (diagonal(cov) * diagonal(precision)).max(-1))


def is_faint(noise: Array, signal: Array) -> Array:
    """Whether a noise variance is so far below its cell's signal that dividing by it would lose the slopes' digits."""
    return constant(noise) <= constant(signal) * np.finfo(noise.dtype).eps ** 0.6


def factor_any(mean: Float[Array, "G p"], cov: Float[Array, "p p"]) -> Normal:
    """For a matrix that need not be definite. One that is not counts as nearly singular, and has harmless factors.

    So a pass takes the dense form, which asks only that each row's observed part be definite.
    """
    engine = engine_of(cov)
    is_definite = engine.xp.isfinite(engine.log_determinants(constant(cov)[None]))[0]
    normal = factor(mean, choose(is_definite, cov, np.eye(len(cov), dtype=cov.dtype)))
    return normal._replace(cov=cov, inflation=choose(is_definite, normal.inflation, np.array(np.inf, cov.dtype)))


def beyond_rounding(cov: Float[Array, "*B p p"]) -> Float[Array, "*B p p"]:
    """With so much more variance that it is definite if it was semidefinite but for rounding."""
    xp = engine_of(cov).xp
    variances = diagonal(constant(cov))
    scale = xp.where(variances > 0, variances, variances.max(-1, keepdims=True))
    limits = np.finfo(cov.dtype)
    return cov + diagonal_matrix(4 * cov.shape[-1] * limits.eps * scale + limits.tiny**0.5 * (scale == 0))


def standardised_normal(mean: Array, cov: Array, columns: Columns) -> Normal:
    """A mean and covariance in the data's own units, on the scale of the blocks."""
    mean, cov = columns.standardise(mean, (cov + cov.mT) / 2)
    return factor(mean.astype(columns.center.dtype), cov.astype(columns.center.dtype))
