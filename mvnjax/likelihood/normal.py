"""A normal distribution, factored once for a whole pass."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import constant
from mvnjax.engines.types import Array, Float, Truth
from mvnjax.patterns.columns import Columns


class Normal(NamedTuple):
    mean: Float[Array, "G p"]  # one for each class
    cov: Float[Array, "p p"]
    lower: Float[Array, "p p"]  # L, with Σ = LLᵀ
    whiten: Float[Array, "p p"]  # L⁻¹
    precision: Float[Array, "p p"]  # Ω
    logdet: Float[Array, ""]
    inflation: Float[Array, ""]  # the largest variance inflation factor, Σ_jj Ω_jj

    def is_nearly_singular(self) -> Truth:
        """Whether only the full sweep keeps enough digits. The other kernels start from an inverse."""
        return constant(self.inflation) > np.finfo(self.cov.dtype).eps ** -0.4


def factor(mean: Float[Array, "G p"], cov: Float[Array, "p p"]) -> Normal:
    engine = engine_of(cov)
    lower, whiten = engine.cholesky(cov)
    precision = engine.dot(whiten.T, whiten)
    logdet = 2 * engine.xp.log(lower.diagonal()).sum()
    return Normal(mean, cov, lower, whiten, precision, logdet, (cov * precision).diagonal().max())


def standardised_normal(mean: Array, cov: Array, columns: Columns) -> Normal:
    """A mean and covariance in the data's own units, on the scale of the blocks."""
    mean, cov = columns.standardise(mean, (cov + cov.T) / 2)
    return factor(mean.astype(columns.center.dtype), cov.astype(columns.center.dtype))
