"""A normal distribution, factored once for a whole pass."""

from typing import NamedTuple

import numpy as np

from mvnjax.engines import engine_of
from mvnjax.engines.arrays import constant, diagonal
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
        return constant(self.inflation) > np.finfo(self.cov.dtype).eps ** -0.4


def factor(mean: Float[Array, "*B G p"], cov: Float[Array, "*B p p"]) -> Normal:
    engine = engine_of(cov)
    lower, whiten = engine.cholesky(cov)
    precision = engine.dot(whiten.mT, whiten)
    logdet = 2 * engine.xp.log(diagonal(lower)).sum(-1)
    return Normal(mean, cov, lower, whiten, precision, logdet, (diagonal(cov) * diagonal(precision)).max(-1))


def standardised_normal(mean: Array, cov: Array, columns: Columns) -> Normal:
    """A mean and covariance in the data's own units, on the scale of the blocks."""
    mean, cov = columns.standardise(mean, (cov + cov.mT) / 2)
    return factor(mean.astype(columns.center.dtype), cov.astype(columns.center.dtype))
